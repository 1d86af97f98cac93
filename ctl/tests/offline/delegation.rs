//! `drpctl delegate`, with no daemon.

use crate::home::{Home, ISSUE};

const DELEGATE: &str = "drpctl delegate --yes --key agent --instructions ~/task.md";
const GRANTS: &str = "--write . --run /usr/bin --connect '*.example.com:443'";

fn with_parent() -> Home {
    let home = Home::new();
    home.expect(0, &format!("mkdir src; drpctl key new agent; {ISSUE} --yes {GRANTS} --deny '*.pem' --memory 1G --delegatee agent.pub"));
    home
}

#[test]
fn a_child_is_narrower_keeps_the_boundaries_and_verifies_from_the_root() {
    let home = with_parent();
    home.says(
        0,
        &format!("{DELEGATE} --read src --exec cat --connect api.example.com:443"),
        "it is not anchored",
    );
    home.says(
        0,
        "drpctl verify drp-child.json --signer ~/.config/drp/key.pub",
        "Delegated at depth 1",
    );
    home.says(1, "drpctl verify drp-child.json --signer agent.pub", "UNTRUSTED_SIGNER");
    for (action, status, words) in [
        ("file://$PWD/src/a:read", 0, "Allowed"),
        ("file:///usr/bin/cat:run", 0, "Allowed"),
        ("file://$PWD/src/a:write", 1, "ACTION_NOT_IN_SCOPE"),
        ("file://$PWD/src/a.pem:read", 1, "ACTION_EXPLICITLY_DENIED"),
        ("tcp://www.example.com:443:connect", 1, "ACTION_NOT_IN_SCOPE"),
    ] {
        home.says(status, &format!("drpctl check --receipt drp-child.json {action}"), words);
    }
    let (child, parent) = (home.json(0, "cat drp-child.json"), home.receipt());
    assert_eq!(
        (&child["parentReceiptId"], &child["limits"]),
        (&parent["delegationId"], &parent["limits"])
    );
    assert_eq!(child["timeWindow"]["notAfter"], parent["timeWindow"]["notAfter"]);
}

#[test]
fn nothing_is_signed_that_would_not_verify() {
    let home = with_parent();
    for (flags, words) in [
        (GRANTS, "SCOPE_NOT_STRICT_SUBSET"),
        ("--read ~/task.md", "task.md:read, which the parent does not"),
        ("--connect example.com:443", "tcp://example.com:443:connect, which the parent does not"),
        ("--read src --for 3h", "inside the parent's"),
        ("--read src --memory 2G", "no higher"),
        ("--read src --lift 'deny:*:file:///**/.env'", "cannot be lifted"),
        ("--read src --out drp-receipt.json", "would replace the parent"),
    ] {
        home.says(1, &format!("{DELEGATE} {flags}"), words);
    }
    home.says(1, "drpctl delegate --yes --instructions ~/task.md --read src", "lets only the key");
    home.expect(
        0,
        &format!(
            "test ! -e drp-child.json; {DELEGATE} --write src --delegatee agent.pub --out one"
        ),
    );
    home.expect(0, &format!("{DELEGATE} --parent one --read src --delegatee agent.pub --out two"));
    home.says(1, &format!("{DELEGATE} --parent two --read src/a"), "MAX_DEPTH_EXCEEDED");
    home.says(
        1,
        &format!("{DELEGATE} --read src; {DELEGATE} --parent drp-child.json --out three"),
        "lets nobody delegate",
    );
}
