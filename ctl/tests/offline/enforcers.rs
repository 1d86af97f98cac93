//! `--enforcer`, and how evidence of a landlock run is labelled.

use drp_protocol::enforcer::{EnforcerKind, Enforcers};
use drp_testkit::Host;
use serde_json::json;

use crate::home::{Home, ISSUE};

const DELEGATE: &str = "drpctl delegate --yes --key agent --instructions ~/task.md --read src";

#[test]
fn issue_writes_the_enforcers_that_are_named_and_warns_of_landlock() {
    let home = Home::new();
    for (flags, written, is_weaker) in [
        ("", None, false),
        ("--enforcer bpf", Some(json!(["bpf"])), false),
        ("--enforcer landlock", Some(json!(["landlock"])), true),
        ("--enforcer landlock,bpf", Some(json!(["bpf", "landlock"])), true),
        ("--enforcer bpf --enforcer 'landlock, bpf'", Some(json!(["bpf", "landlock"])), true),
    ] {
        let review = home.expect(0, &format!("{ISSUE} --yes --read . {flags} 2>&1"));
        assert_eq!(home.receipt()["scope"].get("enforcers"), written.as_ref());
        assert_eq!(review.contains("rootless, and weaker than bpf"), is_weaker, "{review}");
    }
    let verify = "drpctl verify drp-receipt.json --signer ~/.config/drp/key.pub";
    home.says(0, verify, "It accepts the enforcers bpf and landlock");
    assert_eq!(home.json(0, &format!("{verify} --json"))["enforcers"], json!(["bpf", "landlock"]));
    for command in [ISSUE, "drpctl discover"] {
        home.says(2, &format!("{command} --enforcer ptrace"), "choose bpf or landlock");
    }
}

#[test]
fn a_child_inherits_its_parents_enforcers_and_cannot_add_one() {
    let home = Home::new();
    let issue = format!("{ISSUE} --yes --write . --delegatee agent.pub");
    let of_child = |flags: &str| {
        home.expect(0, &format!("{DELEGATE} {flags}"));
        home.json(0, "cat drp-child.json")["scope"].get("enforcers").cloned()
    };
    home.expect(0, &format!("mkdir src; drpctl key new agent; {issue}"));
    assert_eq!(of_child(""), None);
    home.says(
        1,
        &format!("{DELEGATE} --enforcer landlock"),
        "PARENT_SCOPE_VIOLATION: it accepts the landlock enforcer, which the parent does not",
    );

    home.expect(0, &format!("{issue} --enforcer bpf,landlock"));
    assert_eq!(of_child(""), Some(json!(["bpf", "landlock"])));
    assert_eq!(of_child("--enforcer landlock"), Some(json!(["landlock"])));
}

#[test]
fn an_audit_of_a_landlock_run_names_it_and_passes_only_with_rootless_accepted() {
    let home = Home::new();
    let mut host = Host::new(&home.path("project"), None);
    host.enforcer = EnforcerKind::Landlock;
    let receipt = host.issue_with(|terms| terms.scope.enforcers = Enforcers::of(&[host.enforcer]));
    let run = host.launch(&receipt, "agent");
    host.end(&run);
    let export = format!("drpctl audit export --state-dir . --session {} --out bundle", run.id);
    home.says(0, &export, "platform simulated, enforcer landlock");

    let given = "bundle --signer signer.pub --host host.json --accept simulated,untimestamped";
    home.says(1, &format!("drpctl audit verify {given}"), "add --accept rootless");
    for words in ["Enforcer   landlock", "ROOTLESS (accepted)", "nothing against that user"] {
        home.says(0, &format!("drpctl audit verify {given},rootless"), words);
    }
    let answer = home.json(1, &format!("drpctl audit verify --json {given}"));
    assert_eq!(
        json!([answer["notAccepted"], answer["enforcers"], answer["sessions"][0]["enforcer"]]),
        json!([["rootless"], ["landlock"], "landlock"])
    );
    let report = format!("drpctl audit report {given},rootless --out page.html; cat page.html");
    for words in ["simulated, landlock</small>", ">rootless</b>", "accepted</dt><dd>landlock"] {
        home.says(0, &report, words);
    }

    let launch = host.log.launch(Some(&run.id), 0).unwrap().unwrap();
    home.write("acta.json", &launch.acta[0]);
    home.write("jwks.json", json!(host.keyring.public()));
    home.says(0, "drpctl acta verify acta.json --jwks jwks.json", "enforcer is landlock");
}
