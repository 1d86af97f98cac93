//! Test data from outside the project, in the directory that `DRP_VECTORS` names.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::fs;
use std::path::PathBuf;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::keys::PublicKey;
use drp_protocol::log::Head;
use drp_protocol::merkle;
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::Rules;
use drp_protocol::verify::{Facts, verify};
use drp_tee::binding::Measurement;
use drp_testkit::vectors;
use serde_json::Value;

fn read(path: PathBuf) -> String {
    fs::read_to_string(path).unwrap()
}

fn read_json(path: PathBuf) -> Value {
    serde_json::from_str(&read(path)).unwrap()
}

#[test]
fn canonical_json_matches_rfc_8785() {
    let Some(jcs) = vectors("jcs") else { return };
    let names: Vec<_> =
        fs::read_dir(jcs.join("input")).unwrap().map(|file| file.unwrap().file_name()).collect();
    assert_eq!(names.len(), 6);
    for name in names {
        let parsed = json::parse(&read(jcs.join("input").join(&name))).unwrap();
        assert_eq!(json::canonical(&parsed), read(jcs.join("output").join(&name)), "{name:?}");
    }
}

#[test]
fn a_receipt_from_another_implementation_verifies_and_decides() {
    let Some(drp) = vectors("drp") else { return };
    let receipt = Receipt::parse(&read(drp.join("receipt.json"))).unwrap();
    let trusted = [PublicKey::parse(&read(drp.join("signer.pub"))).unwrap()];
    let facts =
        Facts { revocation: None, trusted: &trusted, now: "2030-01-01T00:00:00Z".parse().unwrap() };
    verify(&receipt, &facts).unwrap().authorize(None).unwrap();

    let terms = receipt.terms();
    let scope = Compiled::new(Rules::parse(&terms.scope, &terms.boundaries).unwrap()).unwrap();
    for (action, allowed) in [
        ("file:///srv/app/main.py:write", true),
        ("file:///srv/app/.env:read", false),
        ("file:///usr/bin/x:write", false),
        ("tcp://api.example.com:443:connect", true),
        ("email:read", true),
        (&terms.scope.executes[0], true),
    ] {
        assert_eq!(scope.decide(&action.parse().unwrap(), None).is_ok(), allowed, "{action}");
    }
}

#[test]
fn mrenclave_matches_the_reference_sdk() {
    let Some(drp) = vectors("drp") else { return };
    let cases = read_json(drp.join("mrenclave.json"))["cases"].take();
    assert_eq!(cases.as_array().unwrap().len(), 3);
    for case in cases.as_array().unwrap() {
        let text = |name: &str| case[name].as_str().unwrap();
        // That SDK takes `auto` to mean TDX.
        let platform = &text("platform").replace("auto", "intel-tdx");
        let measurement = Measurement {
            platform,
            verifier_hash: text("verifierHash"),
            model_hash: text("modelHash"),
        };
        assert_eq!(measurement.mrenclave(), text("mrenclave"));
    }
}

fn hash(value: &Value) -> Option<Digest> {
    STANDARD.decode(value.as_str().unwrap_or_default()).unwrap().try_into().ok().map(Digest)
}

fn head(size: &Value, root: &Value) -> Option<Head> {
    Some(Head { tree_size: size.as_u64().unwrap(), root_hash: hash(root)? })
}

/// `proves` answers `None` where a hash is not 32 bytes long, which no proof of ours can hold.
fn assert_proofs(file: &str, proves: impl Fn(&Value, &[Digest]) -> Option<bool>) {
    let Some(merkle) = vectors("merkle") else { return };
    let cases = read_json(merkle.join(file));
    assert_eq!(cases.as_array().unwrap().len(), 98);
    for case in cases.as_array().unwrap() {
        let proof: Option<Vec<Digest>> =
            case["proof"].as_array().into_iter().flatten().map(hash).collect();
        let accepted = proof.and_then(|proof| proves(case, &proof)).unwrap_or(false);
        assert_eq!(accepted, case["wantErr"] == false, "{}", case["source"]);
    }
}

#[test]
fn inclusion_proofs_match_rfc_6962() {
    assert_proofs("inclusion.json", |case, proof| {
        let (tree, index) =
            (head(&case["treeSize"], &case["root"])?, case["leafIdx"].as_u64().unwrap());
        Some(merkle::proves_inclusion(proof, tree, index, hash(&case["leafHash"])?))
    });
}

#[test]
fn consistency_proofs_match_rfc_6962() {
    assert_proofs("consistency.json", |case, proof| {
        let tree = |size: &str, root: &str| {
            // Some cases use short placeholders for roots. Hashing keeps equal ones equal.
            let placeholder = Head {
                tree_size: case[size].as_u64().unwrap(),
                root_hash: Digest::of(case[root].to_string()),
            };
            head(&case[size], &case[root]).unwrap_or(placeholder)
        };
        Some(merkle::proves_consistency(proof, tree("size1", "root1"), tree("size2", "root2")))
    });
}
