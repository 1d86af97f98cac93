//! Honest bundles: what they hold, what they hide, and what they fall short of.

use drp_ledger::bundle::Subject;
use drp_ledger::bundle::verify::{Caveat, Kind, Trust};
use drp_protocol::acta::keys::{Algorithm, SecretKey};
use drp_protocol::acta::manifest;
use drp_protocol::log::Acknowledgement;
use drp_protocol::reason::Reason;
use drp_protocol::receipt::MAX_INSTRUCTIONS;
use drp_testkit::Tsa;
use jiff::SignedDuration;

use crate::scene::{Scene, TSA, assert_fault, audit, audit_of, caveats, host};

#[test]
fn a_receipts_bundle_verifies_across_three_algorithms() {
    let scene = Scene::new();
    let audit = audit(&scene.bundle(), &scene.host.trust());
    assert_eq!(caveats(&audit), "simulated");
    assert_eq!((audit.entries, audit.acta_receipts, audit.acta_keys.len()), (14, 15, 3));
    assert_eq!((audit.checkpoints, audit.time.stamps, audit.scope().granted), (3, 5, 4));
    assert_eq!((audit.refused_launches, audit.revocation.unwrap().reason.as_str()), (1, "done"));
    let totals = audit
        .sessions
        .iter()
        .map(|session| (&session.session_id, session.allowed, session.denials));
    assert_eq!(Vec::from_iter(totals), [(&scene.sessions[0], 6, 3), (&scene.sessions[1], 2, 0)]);
}

#[test]
fn a_sessions_bundle_has_that_session_and_the_revocation_alone() {
    let scene = Scene::new();
    let lines =
        scene.host.export(Subject::Session(scene.sessions[1].clone()), &[], Some(1000)).unwrap();
    let audit = audit(&lines, &scene.host.trust());
    assert_eq!(
        (caveats(&audit).as_str(), audit.entries, audit.revocation.is_some()),
        ("simulated", 7, true)
    );
    assert!(!lines.concat().contains(&scene.sessions[0]));
}

#[test]
fn only_the_chosen_fields_are_in_clear() {
    let scene = Scene::new();
    let secrets = [
        "secret-name",
        "secret.granted",
        "/usr/bin/git",
        "secret-command",
        "was refused",
        "stranger",
    ];
    for (disclose, expected) in [
        (&[][..], &[][..]),
        (&["pid"], &[]),
        (&["resource"], &secrets[..3]),
        (&["command"], &secrets[3..4]),
        (&["message"], &secrets[4..5]),
    ] {
        let lines =
            scene.host.export(Subject::Receipt(scene.receipt.id()), disclose, None).unwrap();
        let shown = secrets.into_iter().filter(|secret| lines.concat().contains(secret));
        assert_eq!(Vec::from_iter(shown), expected);
        assert_eq!(caveats(&audit(&lines, &scene.host.trust())), "simulated");
    }
}

#[test]
fn users_export_only_what_is_theirs() {
    let (_directory, mut host) = host();
    let receipt = host.issue("");
    let (whole, own) =
        (Subject::Receipt(receipt.id()), Subject::Session(host.launch(&receipt, "agent").id));
    host.uid = 1001;
    host.refuse(Some(receipt.id()), "their-command");
    let export = |subject: &Subject, reader| {
        host.export(subject.clone(), &["command"], reader)
            .map_or_else(|error| error.to_string(), |lines| lines.concat())
    };
    assert!(export(&whole, Some(1001)).starts_with("you have not launched"));
    assert!(export(&own, Some(1001)).starts_with("you have no session"));
    assert!(export(&whole, None).contains("their-command"));
    let mine = export(&whole, Some(1000));
    assert!(mine.contains("UNTRUSTED_SIGNER") && !mine.contains("their-command"));

    host.launch(&receipt, "their-agent");
    assert!(export(&whole, Some(1000)).starts_with("another user has launched"));
    assert!(export(&own, Some(1000)).contains("\"agent\""));
}

#[test]
fn any_interleaving_of_sessions_stamps_and_pages_verifies() {
    for seed in 0..3 {
        let (mut random, (_directory, host)) = (fastrand::Rng::with_seed(seed), host());
        let receipts = [host.issue("One."), host.issue("Two.")];
        let mut runs = [0, 0, 1].map(|which| host.launch(&receipts[which], "agent"));
        for step in 0..16 {
            // With the first seed, a stamp falls just where a page ends.
            let (which, length) = if (seed, step) == (0, 0) {
                (0, 998)
            } else {
                (random.usize(..3), random.usize(1..200))
            };
            host.allow(
                &mut runs[which],
                (0..length).map(|number| format!("file:///work/{number}:write")),
            );
            if step == 0 || random.bool() {
                host.stamp();
            }
        }
        runs.iter().for_each(|run| host.end(run));
        let whole = audit_of(&host, &receipts[0]);
        assert_eq!(
            (caveats(&whole).as_str(), whole.entries),
            ("simulated", 5 + runs[0].ending.allowed + runs[1].ending.allowed)
        );
        let one = audit(
            &host.export(Subject::Session(runs[0].id.clone()), &[], None).unwrap(),
            &host.trust(),
        );
        assert_eq!(
            (caveats(&one).as_str(), one.entries),
            ("simulated", 3 + runs[0].ending.allowed)
        );
    }
}

#[test]
fn each_caveat_is_raised_by_its_own_cause() {
    let (_directory, mut host) = host();
    let receipt = host.issue("");
    let mut run = host.launch(&receipt, "agent");
    let running = audit_of(&host, &receipt);
    assert_eq!(caveats(&running), "simulated unfinished");
    assert!(
        running.caveats[&Caveat::Unfinished]
            .contains(&format!("no signed end for session {}", run.id))
    );

    let (since, until) = (host.now(), host.now() + SignedDuration::from_hours(1));
    host.acknowledgement = Some(Acknowledgement { reason: "outage".into(), since, until });
    assert!(
        audit_of(&host, &receipt).caveats[&Caveat::Degraded]
            .contains("exported in degraded operation")
    );
    host.deny(&mut run, "file:///a:read", Reason::ActionNotInScope, 1);
    host.acknowledgement = None;
    run.ending.unitemized = 2;
    host.end(&run);
    let subject = Subject::Receipt(receipt.id());
    let unstamped = audit(&host.export(subject.clone(), &[], None).unwrap(), &host.trust());
    assert!(unstamped.caveats[&Caveat::Untimestamped].starts_with("2 of 4 entries"));
    let stamped = audit_of(&host, &receipt);
    assert_eq!(caveats(&stamped), "simulated degraded incomplete");
    assert_eq!(
        stamped.caveats[&Caveat::Degraded],
        "1 of 4 entries were made in degraded operation: \"outage\""
    );

    let without_roots = Trust { authorities: None, ..host.trust() };
    let unchecked = audit(&host.export(subject, &[], None).unwrap(), &without_roots);
    assert!(unchecked.caveats[&Caveat::Untimestamped].contains("--tsa-roots"));
}

#[test]
fn a_launch_on_the_hosts_own_clock_stays_untimestamped_when_the_log_is_stamped_later() {
    let (_directory, mut host) = host();
    host.tsa = None;
    let receipt = host.issue("");
    host.end(&host.launch(&receipt, "agent"));
    host.tsa = Some(TSA.clone());
    assert!(
        audit_of(&host, &receipt).caveats[&Caveat::Untimestamped]
            .contains("judged without a timestamp")
    );
}

#[test]
fn every_key_must_be_the_one_that_the_auditor_was_given() {
    let (scene, (_directory, other)) = (Scene::new(), host());
    let (lines, theirs) = (scene.bundle(), other.trust());
    let with = |change: &dyn Fn(&mut Trust)| {
        let mut trust = scene.host.trust();
        change(&mut trust);
        audit(&lines, &trust)
    };
    assert_fault(
        with(&|trust| trust.signer = theirs.signer.clone()),
        Kind::ReceiptInvalid,
        "UNTRUSTED_SIGNER",
    );
    assert_fault(
        with(&|trust| trust.host.daemon_key = theirs.host.daemon_key.clone()),
        Kind::ContentsInvalid,
        "another host",
    );
    assert_fault(
        with(&|trust| trust.host.log_key = theirs.host.log_key.clone()),
        Kind::CheckpointInvalid,
        "not signed by the log",
    );
    assert_fault(
        with(&|trust| trust.host.simulator_key = theirs.host.simulator_key.clone()),
        Kind::QuoteInvalid,
        "entry 2 has a quote",
    );
    assert_fault(
        with(&|trust| drop(trust.host.acta.keys.pop())),
        Kind::Unverifiable,
        "entry 11 has an Acta receipt",
    );
    assert_fault(
        with(&|trust| trust.authorities = Some(Tsa::new(Tsa::P256).trusted())),
        Kind::TimestampInvalid,
        "of the receipt",
    );
    assert_fault(
        with(&|trust| trust.mrenclave = Some("2".repeat(64))),
        Kind::MeasurementMismatch,
        "entry 2",
    );
    assert_eq!(with(&|trust| trust.mrenclave = Some(scene.host.mrenclave())).fault, None);
}

#[test]
fn a_manifest_names_the_agent_and_cannot_be_swapped() {
    let (_directory, mut host) = host();
    let key = SecretKey::from_seed(Algorithm::EdDsa, &[1; 32]).unwrap();
    let first = manifest::sign(&key, "1.0.0", None, &[], host.now()).unwrap();
    host.manifests =
        vec![first.clone(), manifest::sign(&key, "1.1.0", Some(&first), &[], host.now()).unwrap()];
    let receipt = host.issue("");
    host.launch(&receipt, "agent");
    let agent = audit_of(&host, &receipt).sessions.remove(0).agent.unwrap();
    assert_eq!((agent.id, agent.version.as_str()), (key.public().id("agent"), "1.1.0"));

    let mut lines = host.export(Subject::Receipt(receipt.id()), &[], None).unwrap();
    assert!(lines[3].contains(r#""agent_manifest_version":"1.1.0","agent_tier":"signed-known""#));
    let mut deep = first["payload"].clone();
    deep["more"] = (0..15).fold(serde_json::Value::Null, |inner, _| vec![inner].into());
    let deep = drp_protocol::acta::sign(deep, &key, &key.public().id("agent")).unwrap();
    assert!(manifest::identify(&[deep]).unwrap_err().message.contains("16 levels"));
    lines[3] = lines[3].replace(&format!(",{}", host.manifests[1]), "");
    assert_fault(audit(&lines, &host.trust()), Kind::EntryEdited, "another token or manifest");
}

#[test]
fn a_log_that_holds_instructions_past_the_limit_still_verifies() {
    let (_directory, host) = host();
    let receipt = host.issue(&"x".repeat(MAX_INSTRUCTIONS + 1));
    let run = host.launch(&receipt, "agent");
    host.revoke(&receipt, "done");
    host.end(&run);
    host.log.verify().unwrap();
    assert_eq!(caveats(&audit_of(&host, &receipt)), "simulated");
}
