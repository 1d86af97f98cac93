//! Receipts and other records that are signed with a passkey.

use crate::harness::approvers::BROWSER;
use crate::harness::{Case, OTHER, ROOT, eventually};

/// `tests/browser` has left these, from Chromium's virtual authenticator.
#[needs(one_kernel, bpf, smoke)]
fn a_receipt_that_was_signed_in_chromium_launches() {
    let case = Case::new();
    case.write("secret", "");
    let launch = "drpctl launch --receipt /opt/from-chromium/drp-receipt.json --";
    case.sh(&format!("{launch} true")).fails(125, "UNTRUSTED_SIGNER");
    case.sh_as(ROOT, "drpctl trust add /opt/from-chromium/passkey.pub --user dev").ok();
    case.sh(&format!("cat secret; {launch} true; {launch} cat secret"))
        .fails(1, "this is not granted");
}

#[needs(one_kernel)]
fn a_passkey_signs_a_receipt_a_micro_receipt_and_a_revocation() {
    let case = Case::new();
    case.install_browser();
    case.write("../outside/secret", "");
    let sign =
        |command: &str| case.sh(&format!("{BROWSER} drpctl {command} --passkey </dev/null")).ok();
    sign("key new");
    case.trust("~/.config/drp/passkey.pub");
    sign("issue $ENFORCER --instructions ../task.md --for 1h --run /usr/bin/python3");
    assert!(case.receipt()["signature"].as_str().unwrap().starts_with("webauthn."));

    let (mut agent, read) = (case.launch(), ["read('../outside/secret')"]);
    case.assert_denied(&mut agent, "EACCES", &read);
    let ask = format!(
        "drpctl request --session {} --no-wait --json file://{}/outside/secret:read",
        agent.session(),
        case.root
    );
    sign(&format!("approve {}", case.sh(&ask).json()["requestId"]));
    agent.does(&read);
    sign("revoke drp-receipt.json --reason done");
    assert!(agent.finish().err.contains("RECEIPT_REVOKED"));
    let audit = "drpctl audit keys >../host; drpctl audit export --disclose all --out ../bundle
        drpctl audit verify ../bundle --signer ~/.config/drp/passkey.pub --host ../host $ACCEPT_ENFORCER --accept simulated,untimestamped";
    case.sh(audit).succeeds("1 micro-receipt");
}

#[needs(one_kernel)]
fn another_user_who_has_the_pages_address_is_not_served() {
    let case = Case::new();
    let command = ["bash", "-c", "BROWSER=true exec drpctl key new --passkey 2>../said"];
    let mut enrolling = case.command(case.user, &command).spawn().unwrap();
    let address = || case.sh("grep -o 'http://[^ ]*' ../said").out;
    eventually(|| !address().is_empty());
    let url = address().trim().to_owned();
    for (user, family, words) in [
        (OTHER, 4, "for another user"),
        (OTHER, 6, "for another user"),
        (case.user, 4, "Make a passkey"),
        (case.user, 6, "Make a passkey"),
    ] {
        case.sh_as(user, &format!("curl -sS -{family} {url}")).succeeds(words);
    }
    let cancel =
        format!("curl -sS -X DELETE -H 'Origin: {}' {url}", url.rsplit_once('/').unwrap().0);
    case.sh_as(OTHER, &cancel).succeeds("for another user");
    case.sh(&cancel).succeeds("Nothing was signed");
    assert_eq!(enrolling.wait().unwrap().code(), Some(1));
}
