//! The chain from a root to the decisions, on a chip in software whose root the tests trust.

use std::sync::{Arc, LazyLock};

use drp_ledger::Attestation;
use drp_ledger::bundle::Subject;
use drp_ledger::bundle::verify::{Audit, Kind, Trust};
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::keys::SigningKey;
use drp_protocol::log::Event;
use drp_protocol::model::{Reauthorization, Requirement, State};
use drp_protocol::receipt::{Receipt, TeeMeasurement};
use drp_protocol::signed::Signed;
use drp_protocol::token::Token;
use drp_protocol::version::V1;
use drp_tee::Verifier;
use drp_tee::binding::NO_MODEL;
use drp_testkit::{Chip, Host, Patches};
use serde_json::json;
use tempfile::TempDir;

use crate::scene::{assert_fault, audit, audit_of, caveats, host};

static CHIP: LazyLock<Arc<Chip>> = LazyLock::new(|| Arc::new(Chip::generate()));

fn confidential() -> (TempDir, Host) {
    let (directory, mut host) = host();
    host.chip = Some(CHIP.clone());
    (directory, host)
}

fn pin(host: &Host, model_hash: &str) -> TeeMeasurement {
    let attestation = host.attest(b"nonce");
    attestation.pin(
        &attestation.verify(&host.trust().quotes, Some(b"nonce"), host.now()).unwrap(),
        model_hash,
    )
}

fn run(host: &Host, receipt: &Receipt) -> Audit {
    host.end(&host.launch(receipt, "agent"));
    audit_of(host, receipt)
}

fn backed(audit: &Audit) -> Vec<&str> {
    audit.links.iter().filter(|link| link.hardware_backed).map(|link| link.link).collect()
}

fn model() -> State {
    let hash = Digest::of("");
    State {
        model_id: "m".into(),
        model_version: "1".into(),
        system_prompt_hash: hash,
        runtime_config_hash: hash,
        weights_hash: Some(hash),
    }
}

#[test]
fn hardware_backs_the_decisions_only_if_the_software_is_pinned() {
    let (_directory, host) = confidential();
    let receipt = host.issue("Unpinned.");
    assert_eq!(caveats(&audit_of(&host, &receipt)), "simulated");
    let unpinned = run(&host, &receipt);
    assert_eq!(
        (caveats(&unpinned).as_str(), backed(&unpinned)),
        ("unpinned", vec!["quote", "keys"])
    );

    let bundle = host.export(Subject::Receipt(receipt.id()), &[], None).unwrap();
    let with = |measurement: [u8; 48]| {
        let mut trust = host.trust();
        trust
            .quotes
            .policy
            .launch_measurement
            .insert("measurement".into(), hex::encode(measurement));
        audit(&bundle, &trust)
    };
    assert_eq!(caveats(&with(Chip::MEASUREMENT)), "");
    assert_fault(with([0; 48]), Kind::MeasurementMismatch, "the quote's measurement is aaaa");
    assert_fault(
        audit(&bundle, &Trust { quotes: Verifier::default(), ..host.trust() }),
        Kind::QuoteInvalid,
        "root of AMD's",
    );

    let pinned = run(&host, &host.issue_with(|terms| terms.tee = Some(pin(&host, NO_MODEL))));
    assert_eq!(
        (caveats(&pinned).as_str(), backed(&pinned)),
        ("", vec!["quote", "keys", "software", "decisions"])
    );
}

#[test]
fn the_simulator_backs_nothing_and_satisfies_no_receipt_for_hardware() {
    let (_directory, mut host) = confidential();
    let for_hardware = host.issue_with(|terms| terms.tee = Some(pin(&host, NO_MODEL)));
    host.chip = None;
    assert_fault(
        run(&host, &for_hardware),
        Kind::MeasurementMismatch,
        "pins the platform `amd-sev-snp`",
    );
    let simulated = run(&host, &host.issue_with(|terms| terms.tee = Some(pin(&host, NO_MODEL))));
    assert_eq!(
        (caveats(&simulated).as_str(), backed(&simulated), simulated.links.len()),
        ("simulated", vec![], 4)
    );
}

#[test]
fn a_launch_that_the_host_should_have_refused_is_found() {
    let cases: [(Patches, _, _); _] = [
        (&[(0x90, &[0])], Kind::MeasurementMismatch, "pins the launchMeasurement.measurement"),
        (&[(0x30, &[1])], Kind::MeasurementMismatch, "pins the launchMeasurement.vmpl"),
        (&[(0x0a, &[0x0b])], Kind::QuoteInvalid, "DEBUG_ALLOWED"),
        (&[(0x50, &[0; 64])], Kind::QuoteInvalid, "REPORT_DATA_MISMATCH"),
    ];
    for (changes, kind, words) in cases {
        let (_directory, mut host) = confidential();
        let receipt = host.issue_with(|terms| terms.tee = Some(pin(&host, NO_MODEL)));
        host.report_changes = changes;
        assert_fault(run(&host, &receipt), kind, words);
    }
    let ((_one, host), (_other, twin)) = (confidential(), confidential());
    let for_twin = host.issue_with(|terms| terms.tee = Some(pin(&twin, NO_MODEL)));
    assert_fault(run(&host, &for_twin), Kind::MeasurementMismatch, "pins the daemonKey");
    let falsified = |name: &str, change: fn(&mut Token)| {
        let receipt = host.issue(name);
        host.launch_with(&receipt, "agent", change);
        audit_of(&host, &receipt)
    };
    assert_fault(
        falsified("Other.", |token| token.verifier_hash = Some("22".repeat(32))),
        Kind::TokenInvalid,
        "not of its platform, daemon and model",
    );
    assert_fault(
        falsified("None.", |token| token.verifier_hash = None),
        Kind::QuoteInvalid,
        "REPORT_DATA_MISMATCH",
    );
}

#[test]
fn a_measurement_does_not_cover_another_vmpl_or_another_daemon() {
    let (_directory, mut host) = confidential();
    let caveats_with = |host: &Host, name: &str, registers: &[(&str, &str)], resumed_by: String| {
        let receipt = host.issue(name);
        let run = host.launch(&receipt, "agent");
        host.append(run.signer.entry(Event::Resumed { mrenclave: resumed_by, after_crash: false }));
        host.end(&run);
        host.stamp();
        let (mut trust, measurement) = (host.trust(), hex::encode(Chip::MEASUREMENT));
        let registers = registers.iter().copied().chain([("measurement", measurement.as_str())]);
        trust
            .quotes
            .policy
            .launch_measurement
            .extend(registers.map(|(name, value)| (name.into(), value.into())));
        caveats(&audit(&host.export(Subject::Receipt(receipt.id()), &[], None).unwrap(), &trust))
    };
    assert_eq!(caveats_with(&host, "Restarted.", &[], host.mrenclave()), "");
    assert_eq!(caveats_with(&host, "Replaced.", &[], "2".repeat(64)), "unpinned");
    host.report_changes = &[(0x30, &[1])];
    assert_eq!(caveats_with(&host, "Any VMPL.", &[], host.mrenclave()), "unpinned");
    assert_eq!(caveats_with(&host, "That VMPL.", &[("vmpl", "1")], host.mrenclave()), "");
}

#[test]
fn an_attestation_binds_each_of_its_members() {
    for (_directory, host) in [confidential(), host()] {
        let (original, other) =
            (json::value(host.attest(b"nonce")), json::value(confidential().1.attest(b"other")));
        let verify = |value, nonce| {
            serde_json::from_value::<Attestation>(value).unwrap().verify(
                &host.trust().quotes,
                nonce,
                host.now(),
            )
        };
        assert_eq!(verify(original.clone(), Some(b"nonce")).unwrap().platform, host.platform());
        assert!(
            verify(original.clone(), Some(b"other")).unwrap_err().message.contains("another nonce")
        );
        let taken = ["daemonKey", "logKey", "simulatorKey", "keys", "nonce", "quote"]
            .map(|name| (name, other[name].clone()));
        let made_up = ["platform", "verifierHash", "mrenclave"].map(|name| (name, json!("0")));
        for (name, value) in taken.into_iter().chain(made_up) {
            let mut changed = original.clone();
            changed[name] = value;
            assert!(verify(changed, None).is_err(), "{name}");
        }
    }
}

#[test]
fn a_model_is_the_one_that_the_operator_and_the_user_signed_for() {
    let (operator, stranger) = (SigningKey::generate().unwrap(), SigningKey::generate().unwrap());
    let launch = |lie: &str| {
        let (_directory, mut host) = confidential();
        let receipt = host.issue_with(|terms| {
            terms.tee = Some(pin(&host, &model().hash().hex()));
            terms.model =
                Some(Requirement { operator_key: operator.public(), expected: Some(model()) });
        });
        let mut evidence = match lie {
            "operator" => host.commit(&receipt, model(), &stranger),
            "receipt" => host.commit(&host.issue("Another."), model(), &operator),
            "weights" => host.commit(&receipt, State { weights_hash: None, ..model() }, &operator),
            "host" => confidential().1.commit(&receipt, model(), &operator),
            _ => host.commit(&receipt, model(), &operator),
        };
        let body = Reauthorization {
            version: V1,
            reauthorizes: if lie == "commitment" {
                Digest::of("")
            } else {
                evidence.committed.commitment.digest()
            },
            drift: 1,
            model_version: "2".into(),
            reauthorized_at: host.now(),
        };
        evidence.reauthorization =
            Signed::new(body, if lie == "user" { &operator } else { &host.user }).ok();
        host.model = (lie != "none").then_some(evidence);
        host.end(&host.launch_with(&receipt, "agent", |token| {
            token.model_evidence_hash.take_if(|_| lie == "token");
        }));
        audit_of(&host, &receipt)
    };
    let honest = launch("");
    assert_eq!((caveats(&honest).as_str(), backed(&honest)[3]), ("", "model"));
    assert!(honest.links[3].detail.contains(r#""m" version "2" as reauthorized"#));
    for (lie, kind, words) in [
        ("none", Kind::Unauthorized, "no commitment"),
        ("operator", Kind::Unauthorized, "only the receipt's operator"),
        ("receipt", Kind::Unauthorized, "another receipt"),
        ("weights", Kind::Unauthorized, "differs in its weights"),
        ("user", Kind::Unauthorized, "can reauthorize"),
        ("commitment", Kind::Unauthorized, "another commitment"),
        ("host", Kind::QuoteInvalid, "REPORT_DATA_MISMATCH"),
        ("token", Kind::TokenInvalid, "than its token names"),
    ] {
        assert_fault(launch(lie), kind, words);
    }
}
