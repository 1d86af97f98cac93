//! The enforcer that tokens, entries and bundles name.

use drp_ledger::bundle::Subject;
use drp_ledger::bundle::verify::{Caveat, Kind};
use drp_protocol::enforcer::EnforcerKind::{self, Bpf, Landlock};
use drp_protocol::enforcer::Enforcers;
use drp_protocol::receipt::Receipt;
use drp_testkit::Host;
use serde_json::Value;

use crate::scene::{Scene, assert_fault, audit_of, caveats, host};

fn accepting(host: &Host, kinds: &[EnforcerKind]) -> Receipt {
    host.issue_with(|terms| terms.scope.enforcers = Enforcers::of(kinds))
}

#[test]
fn evidence_of_bpf_has_no_member_that_a_released_verifier_lacks() {
    assert!(!Scene::new().bundle().concat().contains("enforcer"));
}

#[test]
fn evidence_of_landlock_names_it_throughout_and_is_rootless() {
    let (_directory, mut host) = host();
    host.enforcer = Landlock;
    let receipt = accepting(&host, &[Landlock]);
    let mut run = host.launch(&receipt, "agent");
    host.allow(&mut run, ["file:///work/a:write"]);
    host.end(&run);
    let audit = audit_of(&host, &receipt);
    assert_eq!((&*caveats(&audit), audit.sessions[0].enforcer), ("simulated rootless", Landlock));
    assert!(audit.caveats[&Caveat::Rootless].starts_with(&format!("session {}", run.id)));

    let lines = host.export(Subject::Receipt(receipt.id()), &[], None).unwrap();
    let line = |index: usize| serde_json::from_str::<Value>(&lines[index]).unwrap();
    assert_eq!(line(0)["contents"]["enforcer"], "landlock");
    let launch = &line(3)["record"];
    for labelled in [&launch["entry"], &launch["launch"]["token"], &launch["acta"][0]["payload"]] {
        assert_eq!(labelled["enforcer"], "landlock", "{launch}");
    }
}

#[test]
fn the_caveat_follows_what_ran_and_not_what_the_receipt_accepts() {
    let (_directory, mut host) = host();
    let receipt = accepting(&host, &[Bpf, Landlock]);
    host.end(&host.launch(&receipt, "agent"));
    assert_eq!(caveats(&audit_of(&host, &receipt)), "simulated");

    // A user's daemon that only exports the log, or adds one entry to it, has held the keys too.
    host.enforcer = Landlock;
    assert_eq!(caveats(&audit_of(&host, &receipt)), "simulated rootless");
    host.refuse(Some(receipt.id()), "agent");
    host.enforcer = Bpf;
    assert_eq!(caveats(&audit_of(&host, &receipt)), "simulated rootless");
}

#[test]
fn a_launch_with_an_enforcer_that_the_receipt_does_not_accept_is_unauthorized() {
    for (accepted, used) in [(&[][..], Landlock), (&[Bpf], Landlock), (&[Landlock], Bpf)] {
        let (_directory, mut host) = host();
        host.enforcer = used;
        let receipt = accepting(&host, accepted);
        host.launch(&receipt, "agent");
        let words = format!("entry 1 is a launch with the {used} enforcer, which the receipt");
        assert_fault(audit_of(&host, &receipt), Kind::Unauthorized, &words);
    }
}

#[test]
fn each_entry_of_a_session_names_the_enforcer_of_its_token() {
    for (of_token, of_entry) in [(Bpf, Landlock), (Landlock, Bpf)] {
        for sequence in [1, 2] {
            let (_directory, mut host) = host();
            let receipt = accepting(&host, &[Bpf, Landlock]);
            host.enforcer = if sequence == 1 { of_entry } else { of_token };
            let run = host.launch_with(&receipt, "agent", |token| token.enforcer = of_token);
            host.enforcer = of_entry;
            host.end(&run);
            let words = format!("entry {sequence} names the {of_entry} enforcer, but");
            assert_fault(audit_of(&host, &receipt), Kind::TokenInvalid, &words);
        }
    }
}
