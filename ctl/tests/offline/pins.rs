//! Holding a receipt to a host and a model, away from that host.

use std::sync::Arc;

use drp_protocol::json;
use drp_tee::binding::Measurement;
use drp_testkit::{Chip, Host};
use serde_json::json;

use crate::home::{Home, ISSUE};

const NONCE: &str = "0102030405060708";

fn attested() -> (Home, Host) {
    let home = Home::new();
    let host = Host::new(&home.path("project"), None);
    home.write("attestation", json::value(host.attest(&hex::decode(NONCE).unwrap())));
    home.write("model", "id = 'm'\nversion = '1'");
    (home, host)
}

#[test]
fn what_is_pinned_is_shown_and_signed() {
    let (home, host) = attested();
    let review = home.expect(
        0,
        &format!("{ISSUE} --yes --details --pin attestation --nonce {NONCE} --model model"),
    );
    let (receipt, measured) = (home.receipt(), home.json(0, "drpctl model measure model --json"));
    let (model_hash, key) =
        (measured["modelHash"].as_str().unwrap(), host.trust().host.daemon_key.thumbprint());
    let mrenclave =
        Measurement { platform: "simulated", verifier_hash: Host::VERIFIER_HASH, model_hash }
            .mrenclave();
    assert_eq!(
        receipt["teeMeasurement"],
        json!({"platform": "simulated", "verifierHash": Host::VERIFIER_HASH, "modelHash": model_hash, "daemonKey": key, "expectedMrenclave": mrenclave})
    );
    assert_eq!(
        receipt["modelState"],
        json!({"operatorKey": receipt["signerPublicKey"], "expected": measured["model"]})
    );
    for words in ["SIMULATED", &mrenclave, &key.to_string(), "has committed to this model"] {
        assert!(review.contains(words), "{words}: {review}");
    }
    home.says(0, "drpctl verify drp-receipt.json --signer ~/.config/drp/key.pub", "");
    home.says(0, &format!("{ISSUE} --yes --pin attestation"), "Without --nonce");
    home.says(0, &format!("{ISSUE} --yes --pin attestation"), "quotes are SIMULATED");
    home.says(
        0,
        &format!("{ISSUE} --yes --details --operator signer.pub"),
        "a model of their choice",
    );
}

#[test]
fn nothing_is_pinned_that_does_not_verify() {
    let (home, mut host) = attested();
    host.chip = Some(Arc::new(Chip::generate()));
    home.write("counterfeit", json::value(host.attest(b"12345678")));
    home.expect(0, "sed 's/\"verifierHash\":\"1/\"verifierHash\":\"2/' attestation >edited");
    for (flags, words) in [
        ("--pin attestation --nonce 0000000000000000", "another nonce"),
        ("--pin edited", "is not over this attestation's"),
        ("--pin counterfeit", "does not lead to a root of AMD's"),
        ("--pin attestation --register vmpl=0", "vmpl is missing"),
        ("--pin attestation --operator signer.pub", "add --model"),
        ("--min-tcb snp=1", "add --pin"),
    ] {
        home.says(1, &format!("{ISSUE} --yes {flags}"), words);
    }
    home.expect(0, "test ! -e drp-receipt.json");
}

#[test]
fn a_simulated_quote_passes_only_when_asked_for_and_by_the_same_policy() {
    let (home, _) = attested();
    let verify = "drpctl tee verify attestation";
    home.says(1, verify, "the quote is SIMULATED");
    let answer = home.json(0, &format!("{verify} --simulator host.json --nonce {NONCE} --json"));
    assert_eq!(answer["verdict"], "simulated");
    home.says(
        1,
        &format!("{verify} --simulator host.json --report-data 01"),
        "REPORT_DATA_MISMATCH",
    );
    home.says(
        1,
        &format!("{verify} --simulator host.json --measurement {}", "0".repeat(96)),
        "MEASUREMENT_MISMATCH",
    );
    home.says(1, "drpctl tee collateral attestation", "is simulated");
}
