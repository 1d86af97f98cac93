//! `acta verify`, `acta manifest` and `timestamp verify`.

use drp_protocol::acta::keyring::Keyring;
use drp_protocol::acta::keys::Algorithm;
use drp_protocol::json;
use drp_testkit::Tsa;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::home::Home;

const VERIFY: &str = "drpctl acta verify --json chain --jwks keys";

fn decision() -> Value {
    json!({"type": "protectmcp:decision", "tool_name": "deploy", "decision": "allow"})
}

fn lines(receipts: &[&Value]) -> String {
    receipts.iter().map(|receipt| format!("{receipt}\n")).collect()
}

fn issuer(home: &Home) -> Keyring {
    let keyring = Keyring::generate(Algorithm::EdDsa).unwrap();
    home.write("keys", json!(keyring.public()));
    keyring
}

#[test]
fn every_type_of_the_draft_is_taken_and_held_to_its_members() {
    let home = Home::new();
    let (keyring, agent) =
        (issuer(&home), json!({"id": "sb:agent:1", "manifest_version": "1.0.0"}));
    for (payload, wrong) in [
        (decision(), "decision"),
        (
            json!({"type": "protectmcp:restraint", "agent_id": "a", "tool_name": "rm", "decision": "deny", "denial_type": "agent-refusal"}),
            "denial_type",
        ),
        (
            json!({"type": "protectmcp:lifecycle", "lifecycle_event": "subagent_start"}),
            "lifecycle_event",
        ),
        (
            json!({"type": "blindllm:arena-battle", "battle_id": "b", "agent_a": agent, "agent_b": agent, "winner": "tie"}),
            "winner",
        ),
        (
            json!({"type": "blindllm:formal-debate", "debate_id": "d", "pro": agent, "con": agent}),
            "con",
        ),
        (json!({"type": "example:anything", "sandbox_state": "unavailable"}), "sandbox_state"),
    ] {
        home.write("chain", keyring.issue(payload.clone(), None, Timestamp::now()).unwrap());
        assert_eq!(home.json(0, VERIFY)["types"], json!({payload["type"].as_str().unwrap(): 1}));
        let mut payload = payload;
        payload[wrong] = json!("perhaps");
        home.write("chain", keyring.issue(payload, None, Timestamp::now()).unwrap());
        home.says(1, VERIFY, &format!("`{wrong}` must be"));
    }
}

#[test]
fn a_chain_holds_across_rotations_and_each_key_only_inside_its_window() {
    let (home, now) = (Home::new(), Timestamp::now());
    let first = issuer(&home);
    let second = first.rotated(Algorithm::MlDsa65, now).unwrap();
    // The clock is set back, which must put no receipt outside its key's window.
    let earlier = now - SignedDuration::from_hours(1);
    let third = second.rotated(Algorithm::Es256, earlier).unwrap();
    let a = first.issue(decision(), None, now).unwrap();
    let b = second.issue(decision(), Some(json::digest(&a)), earlier).unwrap();
    let c = third.issue(decision(), Some(json::digest(&b)), now).unwrap();
    let code = |status: i32, receipts: &[&Value]| {
        home.write("chain", lines(receipts));
        let answer = home.json(status, VERIFY);
        (answer["code"].as_str().unwrap_or_default().to_owned(), answer["receipt"].as_u64())
    };
    assert_eq!(code(2, &[&a, &b, &c]), ("unknown_kid".into(), Some(2)));
    home.write("keys", json!(third.public()));
    code(0, &[&a, &b, &c]);
    assert_eq!(home.json(0, VERIFY)["keys"].as_object().unwrap().len(), 3);
    code(0, &[&b, &c]);
    assert_eq!(home.json(0, VERIFY)["startsChain"], false);
    for broken in [&[&a, &c][..], &[&b, &a], &[&a, &a]] {
        assert_eq!(code(1, broken), ("chain_link_mismatch".into(), Some(2)));
    }
    let late = first.issue(decision(), None, now + SignedDuration::from_millis(1)).unwrap();
    assert_eq!(code(1, &[&late]).0, "key_outside_validity_window");
    for (receipt, other) in [(&a, "ES256"), (&b, "EdDSA"), (&c, "ML-DSA-65")] {
        let (mut confused, mut edited) = (receipt.clone(), receipt.clone());
        (confused["signature"]["alg"], edited["payload"]["decision"]) =
            (json!(other), json!("deny"));
        assert_eq!([code(1, &[&confused]).0, code(1, &[&edited]).0], ["signature_invalid"; 2]);
        confused["signature"]["alg"] = json!("none");
        assert_eq!(code(2, &[&confused]).0, "unsupported_algorithm");
    }
    let mut keys = json!(third.public());
    keys["keys"][0]["revoked_at"] = json!(earlier);
    home.write("keys", keys);
    assert_eq!(code(1, &[&a]).0, "key_revoked");
}

#[test]
fn age_counts_only_when_asked_and_an_embedded_key_never() {
    let home = Home::new();
    let (keyring, stranger) = (issuer(&home), Keyring::generate(Algorithm::EdDsa).unwrap());
    home.write(
        "chain",
        keyring.issue(decision(), None, Timestamp::now() - SignedDuration::from_hours(48)).unwrap(),
    );
    home.expect(0, &format!("{VERIFY}; {VERIFY} --max-age 3d"));
    assert_eq!(home.json(1, &format!("{VERIFY} --max-age 24h"))["code"], "receipt_too_old");

    let mut payload = decision();
    payload["verification_jwk"] = json!(stranger.current());
    let mut forged = stranger.issue(payload, None, Timestamp::now()).unwrap();
    home.write("chain", &forged);
    assert_eq!(home.json(2, VERIFY)["code"], "embedded_key_rejected");
    forged["signature"]["kid"] = json!(keyring.current().kid);
    home.write("chain", &forged);
    assert_eq!(home.json(1, VERIFY)["code"], "signature_invalid");

    let claim = json!({"type": "x:y", "issued_at": Timestamp::now(), "issuer_id": "another"});
    home.write(
        "chain",
        drp_protocol::acta::sign(claim, keyring.secret(), &keyring.current().kid).unwrap(),
    );
    assert_eq!(home.json(1, VERIFY)["code"], "issuer_mismatch");
}

#[test]
fn a_time_with_no_offset_is_refused() {
    let home = Home::new();
    let keyring = issuer(&home);
    let mut payload = keyring.issue(decision(), None, Timestamp::now()).unwrap()["payload"].take();
    payload["issued_at"] = json!(payload["issued_at"].as_str().unwrap().strip_suffix('Z').unwrap());
    let kid = &keyring.current().kid;
    home.write("chain", drp_protocol::acta::sign(payload, keyring.secret(), kid).unwrap());
    assert!(home.json(1, VERIFY)["message"].as_str().unwrap().contains("with an offset"));
}

#[test]
fn a_long_chain_is_judged_in_order_however_it_is_shared_out() {
    let home = Home::new();
    let (keyring, mut chain, mut previous) = (issuer(&home), Vec::new(), None);
    for _ in 0..2500 {
        let receipt = keyring.issue(decision(), previous, Timestamp::now()).unwrap();
        previous = Some(drp_protocol::json::digest(&receipt));
        chain.push(receipt.to_string());
    }
    home.write("chain", chain.join("\n"));
    assert_eq!(home.json(0, VERIFY)["receipts"], 2500);

    // The first fault is the one that is named.
    chain[2400] = "{".into();
    chain.remove(2300);
    home.write("chain", chain.join("\n"));
    let report = home.json(1, VERIFY);
    assert_eq!(
        (&report["code"], &report["receipt"]),
        (&json!("chain_link_mismatch"), &json!(2301))
    );
}

#[test]
fn files_that_are_not_what_they_should_be_are_named() {
    let home = Home::new();
    let receipt = issuer(&home).issue(decision(), None, Timestamp::now()).unwrap();
    home.write("chain", format!("{receipt:#}"));
    home.expect(
        0,
        &format!("{VERIFY}; iconv -t utf-16 chain >wide; drpctl acta verify wide --jwks keys"),
    );
    for (text, words) in [
        (String::new(), "holds no receipt"),
        (format!("{receipt}\n{{\"payload\":"), "value 2 of chain"),
        (
            receipt.to_string().replace("\"decision\":", "\"decision\":\"deny\",\"decision\":"),
            "appears twice",
        ),
        ("{}".to_owned(), "not_envelope_shape"),
    ] {
        home.write("chain", text);
        home.says(2, VERIFY, words);
    }
    home.says(2, "drpctl acta verify chain --jwks chain", "not a JWK Set");
    home.says(
        2,
        "sed 's/\"use\"/\"d\":\"\",&/' keys >private; drpctl acta verify chain --jwks private",
        "is private",
    );
}

#[test]
fn manifests_form_a_chain_of_versions_under_one_key() {
    let home = Home::new();
    let sign = "drpctl acta manifest agent.jsonl --key agent.key --version";
    home.expect(0, &format!("{sign} 1.0.0; cp agent.jsonl fork; {sign} 1.1.0; {sign} 2.0.0"));
    let verify = "drpctl acta verify --json --jwks agent.key.pub";
    assert_eq!(
        home.json(0, &format!("{verify} agent.jsonl"))["types"],
        json!({"scopeblind:agent-manifest": 3})
    );
    assert_eq!(
        home.json(2, "drpctl acta verify --json agent.jsonl")["code"],
        "embedded_key_rejected"
    );
    assert_eq!(
        home.json(1, &format!("{verify} <(sed 2d agent.jsonl)"))["code"],
        "version_chain_broken"
    );
    // Another 1.1.0, which 2.0.0 does not follow.
    home.expect(
        0,
        "drpctl acta manifest fork --key agent.key --version 1.1.0; tail -n1 agent.jsonl >>fork",
    );
    assert_eq!(home.json(1, &format!("{verify} fork"))["code"], "chain_link_mismatch");

    home.says(1, &format!("{sign} 1.0.0"), "has been used");
    home.says(1, &format!("{sign} '2 <b>'"), "must be a version");
    home.says(1, "drpctl acta manifest other --key other.key --version 1; drpctl acta manifest agent.jsonl --key other.key --version 3", "is not the key of");
    assert_eq!(home.expect(0, "wc -l <agent.jsonl; stat -c %a agent.key"), "3\n600\n");
}

#[test]
fn a_timestamp_is_read_as_a_response_a_token_or_base64() {
    let (home, tsa) = (Home::new(), Tsa::new(Tsa::RSA));
    home.write("data", "data");
    home.write("token.txt", String::from(tsa.stamp("data")));
    let verify = format!("drpctl timestamp verify --roots {}", tsa.path("root.pem").display());
    home.expect(
        0,
        "base64 -d token.txt >token; openssl ts -reply -token_in -in token -out response",
    );
    for file in ["token.txt", "token", "response"] {
        home.says(0, &format!("{verify} {file} --data data"), "Stamped by CN=Test-signer");
        home.says(1, &format!("{verify} {file} --data token"), "of other data");
    }
    home.says(2, &format!("{verify} data --data data"), "not an RFC 3161 response");
    home.says(
        2,
        "drpctl timestamp verify token --data data --roots token.txt",
        "holds no `-----BEGIN CERTIFICATE",
    );
}
