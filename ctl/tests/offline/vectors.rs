//! The verifiers, on test data from outside the project.

use std::fs;
use std::path::Path;

use drp_protocol::acta::keys::{Algorithm, Jwk, PublicKey, SecretKey, Window};
use drp_protocol::acta::sign;
use drp_testkit::vectors;
use serde_json::{Value, json};

use crate::home::Home;

fn read(path: impl AsRef<Path>) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

#[test]
fn acta_signatures_windows_and_chains() {
    let Some(set) = vectors("acta/receipt-signature") else { return };
    let (home, index) = (Home::new(), read(set.join("index.json")));
    let cases = index.as_object().unwrap().values().find_map(Value::as_array).unwrap();
    assert_eq!(cases.len(), 22);
    for case in cases {
        let files =
            case["context"]["chain"].as_array().into_iter().flatten().chain([&case["file"]]);
        let lines = files.map(|file| format!("{}\n", read(set.join(file.as_str().unwrap()))));
        home.write("chain", lines.collect::<String>());
        for (keys, expected) in
            [("jwks", &case["expected"]), ("jwks-no-window", &case["expectedWithoutWindows"])]
        {
            let verify = format!(
                "drpctl acta verify --json chain --jwks {}/keys/{keys}.json",
                set.display()
            );
            let answer = home.json(i32::from(expected["verdict"] != "valid"), &verify);
            assert_eq!(
                json!({"verdict": answer["verdict"], "code": answer["code"]}),
                *expected,
                "{case}"
            );
            assert_eq!(answer["keySource"], "jwks");
        }
    }
}

#[test]
fn acta_forms_of_a_link() {
    let Some(set) = vectors("acta/chain-link") else { return };
    let (home, index) = (Home::new(), read(set.join("index.json")));
    let bytes = hex::decode(index["public_key_hex"].as_str().unwrap()).unwrap();
    let (kid, key) =
        (index["kid"].as_str().unwrap().into(), PublicKey { algorithm: Algorithm::EdDsa, bytes });
    home.write("keys", json!({"keys": [Jwk { kid, key, window: Window::default() }]}));
    assert_eq!(index["cases"].as_array().unwrap().len(), 6);
    for case in index["cases"].as_array().unwrap() {
        let file = set.join(case["file"].as_str().unwrap());
        let verify = format!("drpctl acta verify --json --jwks keys {}", file.display());
        assert_eq!(home.json(case["exit"].as_i64().unwrap() as i32, &verify)["code"], case["code"]);
    }
}

#[test]
fn acta_embedded_keys_are_never_used() {
    let Some(set) = vectors("acta/embedded-key") else { return };
    let (home, files) = (Home::new(), Vec::from_iter(fs::read_dir(set).unwrap()));
    home.write("keys", json!({"keys": []}));
    assert_eq!(files.len(), 4);
    for file in files.into_iter().map(|file| file.unwrap().path()) {
        for keys in ["", "--jwks keys"] {
            let answer =
                home.json(2, &format!("drpctl acta verify --json {keys} {}", file.display()));
            assert_eq!(answer["code"], "embedded_key_rejected");
        }
    }
}

#[test]
fn acta_algorithms_mixed_chains_and_disclosures() {
    let Some(set) = vectors("acta/self-made") else { return };
    let (home, all) = (Home::new(), read(set.join("receipts.json")));
    home.write("keys", &all["jwks"]);
    let verify = |status: i32, names: &[&str], flags: &str| {
        home.write(
            "chain",
            names.iter().map(|&name| format!("{}\n", all["receipts"][name])).collect::<String>(),
        );
        home.json(status, &format!("drpctl acta verify --json chain --jwks keys {flags}"))["code"]
            .take()
    };
    assert_eq!(all["receipts"].as_object().unwrap().len(), 15);
    for name in all["receipts"].as_object().unwrap().keys() {
        verify(i32::from(matches!(name.as_str(), "prehashed" | "tampered")), &[name], "");
    }
    verify(0, &["plain", "chain_bare_2", "chain_bare_3"], "");
    verify(0, &["plain", "chain_prefixed_2", "chain_prefixed_3"], "");
    verify(0, &["plain", "mldsa65"], "");
    assert_eq!(verify(1, &["plain", "chain_prefixed_3"], ""), "chain_link_mismatch");
    for (name, other) in [("committed_4", "committed_5"), ("committed_5", "plain")] {
        home.write("fields", &all["disclosures"][name]);
        verify(0, &[name], "--disclosures fields");
        assert_eq!(verify(1, &[other], "--disclosures fields"), "disclosure_invalid");
    }

    // Ed25519 is deterministic, so the same key must make the same receipt.
    let seed = hex::decode(all["ed25519_test_seed_hex"].as_str().unwrap()).unwrap();
    let (key, plain) = (
        SecretKey::from_seed(Algorithm::EdDsa, &seed.try_into().unwrap()).unwrap(),
        &all["receipts"]["plain"],
    );
    assert_eq!(sign(plain["payload"].clone(), &key, &key.public().id("issuer")).unwrap(), *plain);
}

#[test]
fn timestamps_of_real_authorities() {
    let Some(set) = vectors("tsa") else { return };
    let home = Home::new();
    for (authority, response, second, has_certificate) in [
        ("sigstore-staging", "response-sha256", 1_746_791_935, true),
        ("sigstore-staging", "response-sha384", 1_746_791_935, true),
        ("sigstore-staging", "response-sha512", 1_746_791_936, true),
        ("sigstore-staging", "response-no-embedded-cert", 1_750_234_382, false),
        ("github", "response", 1_772_445_135, false),
        ("digicert-2018", "response", 1_525_891_698, true),
    ] {
        let verify = format!(
            "cd {}/{authority}; drpctl timestamp verify --json {response}.tsr",
            set.display()
        );
        let certs = "--certs <(cat signer.pem intermediates.pem 2>/dev/null)";
        let stamp = home.json(0, &format!("{verify} --data message.bin --roots root.pem {certs}"));
        assert_eq!(stamp["time"], json!(jiff::Timestamp::from_second(second).unwrap()));
        home.expect(
            if has_certificate { 0 } else { 2 },
            &format!("{verify} --data message.bin --roots root.pem"),
        );
        home.says(
            1,
            &format!("{verify} --data root.pem --roots root.pem {certs}"),
            "of other data",
        );
        let other = if authority == "github" { "digicert-2018" } else { "github" };
        home.says(
            1,
            &format!("{verify} --data message.bin --roots ../{other}/root.pem {certs}"),
            "UnknownIssuer",
        );
    }
}

#[test]
fn ep_trust_receipts() {
    let Some(set) = vectors("ep") else { return };
    let (home, all) = (Home::new(), read(set.join("trust-receipt.exec.v1.json")));
    let causes = [
        "authentic at commit time",
        "is compromised",
        "in the future",
        "0 of 1 approvals",
        "a frame of another origin",
        "not the one that was approved",
        "not signed by the log",
        "not in the tree",
        "authentic at commit time",
        "EP-MERKLE-v2",
        "EP-MERKLE-v2",
        "not a safe integer",
        "not the only leaf",
        "not the only leaf",
        "no WebAuthn assertion",
        "must be Ed25519",
    ];
    assert_eq!(all["vectors"].as_array().unwrap().len(), causes.len());
    for (case, cause) in all["vectors"].as_array().unwrap().iter().zip(causes) {
        home.write("receipt", &case["trust_receipt"]);
        home.write("trust", &case["verification"]);
        let at = case["verify_opts"]["now"].as_str().unwrap_or("2026-06-14T00:00:00Z");
        let verify = format!("drpctl ep verify receipt --trust trust --at {at} # {}", case["id"]);
        // There is no way to opt in to the legacy tree.
        let is_valid =
            case["expect"]["valid"] == true && case["verify_opts"]["allowLegacyMerkle"] != true;
        home.says(i32::from(!is_valid), &verify, cause);
        if is_valid {
            home.says(1, &verify.replace(" #", " --admit #"), "one nonce throughout");
        }
    }
}
