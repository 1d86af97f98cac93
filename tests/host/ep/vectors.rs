//! EP's own test data. That for Trust Receipts goes through `drpctl ep verify`, in its tests.

use std::collections::BTreeMap;

use drp_protocol::digest::Digest;
use drp_protocol::ep::verify::{self, Context, Known};
use drp_protocol::ep::{Enrolment, Policy, Signoff, profile};
use drp_protocol::json;
use drp_protocol::webauthn::Audience;
use serde_json::{Value, from_value, json};

fn cases(file: &str, count: usize) -> Vec<Value> {
    let Some(set) = drp_testkit::vectors("ep") else { return Vec::new() };
    let all: Value = serde_json::from_slice(&std::fs::read(set.join(file)).unwrap()).unwrap();
    assert_eq!(all["vectors"].as_array().unwrap().len(), count);
    from_value(all["vectors"].clone()).unwrap()
}

/// A signoff of the vectors' container, which holds its context, as one of section 5.3.
fn unpacked(signed: &Value, key: &Value, roles: Value) -> (Context, Signoff, Enrolment) {
    let context = Context::read(&signed["context"]).unwrap();
    let signoff = json!({
        "context_hash": context.hash, "approver_key_id": context.hash, "signed_at": context.issued_at, "webauthn": signed["webauthn"],
    });
    let key = json!({"approver_id": context.approver, "public_key": key, "key_class": "A", "roles": roles});
    (context, from_value(signoff).unwrap(), from_value(key).unwrap())
}

#[test]
fn canonicalization() {
    for case in cases("canonicalization.v1.json", 35) {
        let given = &case["canonicalization"];
        let digest = profile::parse(given["input_json"].as_str().unwrap())
            .map(|value| json::digest(&value).hex());
        let expected =
            given["expected_digest"].as_str().filter(|_| case["expect"]["valid"] == true);
        assert_eq!(digest.as_deref().ok(), expected, "{}", case["id"]);
    }
}

#[test]
fn signoffs() {
    for case in cases("signoffs.v1.json", 13) {
        let (_, signoff, key) = unpacked(&case["signoff"], &case["approver_public_key"], json!([]));
        let outcome = signoff.verify(&key, &from_value(case.clone()).unwrap());
        assert_eq!(outcome.is_ok(), case["expect"]["valid"], "{}: {outcome:?}", case["id"]);
    }
}

/// The draft has no order among approvers, so an ordered quorum is held to its threshold alone.
fn quorum(quorum: &Value) -> Result<(), String> {
    let given = &quorum["policy"];
    let seats = given["approvers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|seat| format!("{} {}", seat["role"], seat["approver"]));
    let mut policy = json!({
        "version": "1", "policy_id": "vector@1", "rules": [], "roles": Vec::from_iter(seats),
        "required_approvals": given["required"], "window_seconds": given["window_sec"],
    });
    if given["mode"] != "threshold" && given["mode"] != "ordered" {
        policy["mode"] = given["mode"].clone();
    }
    let policy: Policy = from_value(policy).map_err(|error| error.to_string())?;

    let (mut contexts, mut signoffs, mut keys) = (Vec::new(), Vec::new(), BTreeMap::new());
    for member in quorum["members"].as_array().unwrap() {
        let seat = format!("{} {}", member["role"], member["signoff"]["context"]["approver"]);
        let (context, signoff, key) =
            unpacked(&member["signoff"], &member["approver_public_key"], json!([seat]));
        keys.insert(signoff.approver_key_id.clone(), key);
        contexts.push(context);
        signoffs.push(signoff);
    }
    let audience = Audience {
        rp_id: Some("emiliaprotocol.ai".into()),
        allowed_origins: Some(vec!["https://www.emiliaprotocol.ai".into()]),
    };
    let known = Known { keys: &keys, audience: &audience, mandates: &[] };
    verify::check_contexts(
        &contexts,
        Digest::from_hex(quorum["action_hash"].as_str().unwrap()).unwrap(),
    )?;
    let approvals =
        contexts.iter().zip(&signoffs).map(|(context, signoff)| known.approval(context, signoff));
    let approvals = approvals.collect::<Result<Vec<_>, _>>()?;
    verify::check_separation(
        &approvals,
        &Vec::from_iter(contexts.iter().filter_map(|one| one.initiator.as_deref())),
    )?;
    verify::check_policy(
        &policy,
        &contexts,
        &approvals,
        contexts.iter().map(|one| one.issued_at).max().unwrap(),
    )
}

#[test]
fn quorums() {
    let causes = [
        "accepted",
        "unknown field `mode`",
        "a frame of another origin",
        "2 of 3",
        "two contexts",
        "another action",
        "longer than the policy's window",
        "does not hold",
        "lacks the role",
        "one key",
        "is the initiator",
        "one key",
    ];
    for (case, cause) in cases("quorum.v1.subset.json", 12).iter().zip(causes) {
        let outcome = quorum(&case["quorum"]);
        assert_eq!(outcome.is_ok(), case["expect"]["valid"], "{}: {outcome:?}", case["id"]);
        assert!(
            outcome.as_ref().err().map_or("accepted", String::as_str).contains(cause),
            "{}: {outcome:?}",
            case["id"]
        );
    }
}
