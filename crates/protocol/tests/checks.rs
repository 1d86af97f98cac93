//! Receipts through the seven checks.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use drp_protocol::digest::Digest;
use drp_protocol::keys::SigningKey;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::{MAX_INSTRUCTIONS, Receipt, Scope, Terms, TimeWindow, sign_body};
use drp_protocol::revocation::{self, Revocation};
use drp_protocol::signed::Signed;
use drp_protocol::verify::{Facts, verify, verify_logged};
use drp_protocol::version::V1;
use jiff::Timestamp;
use serde_json::{Value, json};

fn at(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap()
}

fn issue(key: &SigningKey) -> Value {
    let terms = Terms {
        limits: Default::default(),
        temporary_directory: None,
        tee: None,
        model: None,
        delegatee: None,
        tools: None,
        scope: Scope { reads: vec!["file:///usr/**:read".into()], ..Scope::default() },
        boundaries: vec!["deny:*:file:///**/.env".into()],
        window: TimeWindow { not_before: at(100), not_after: at(200) },
        instructions: "one\ntwo\n".into(),
    };
    terms.sign(key).unwrap()
}

fn reissue(key: &SigningKey, change: impl FnOnce(&mut Value)) -> Value {
    let mut body = issue(key);
    body.as_object_mut().unwrap().retain(|name, _| name != "signature" && name != "delegationId");
    change(&mut body);
    sign_body(body, key).unwrap()
}

fn parse(receipt: &Value) -> Receipt {
    Receipt::parse(&format!("{receipt:#}")).unwrap()
}

fn revocation_of(receipt: &Receipt) -> Revocation {
    Revocation {
        version: V1,
        revokes: receipt.id(),
        reason: "done".into(),
        cascade: false,
        revoked_at: at(150),
    }
}

fn authorize(receipt: &Value, key: &SigningKey, instructions: Option<&str>) -> Result<(), Refused> {
    let facts = Facts { revocation: None, trusted: &[key.public()], now: at(150) };
    verify(&parse(receipt), &facts)?.authorize(instructions).map(drop)
}

#[test]
fn the_first_failing_check_is_the_one_reported() {
    let key = SigningKey::generate().unwrap();
    let good = parse(&issue(&key));
    let mut altered = good.to_json();
    altered["operatorInstructions"] = "other".into();
    let (altered, revoked, trusted) = (parse(&altered), revocation_of(&good), [key.public()]);

    let outcome = |receipt, revocation, trusted, now, instructions| {
        let verified = verify(receipt, &Facts { revocation, trusted, now: at(now) });
        let refused = verified.and_then(|verified| verified.authorize(Some(instructions))).err();
        refused.map(|refused| (refused.reason.to_string(), refused.check.unwrap()))
    };
    let expect = |code: &str, check| Some((code.to_owned(), check));
    assert_eq!(outcome(&altered, Some(&revoked), &[], 200, ""), expect("RECEIPT_REVOKED", 1));
    assert_eq!(outcome(&altered, None, &[], 200, ""), expect("INVALID_SIGNATURE", 2));
    assert_eq!(outcome(&good, None, &[], 200, ""), expect("UNTRUSTED_SIGNER", 2));
    assert_eq!(outcome(&good, None, &trusted, 200, ""), expect("RECEIPT_EXPIRED", 3));
    assert_eq!(outcome(&good, None, &trusted, 99, ""), expect("RECEIPT_NOT_YET_VALID", 3));
    assert_eq!(
        outcome(&good, None, &trusted, 199, ""),
        expect("OPERATOR_INSTRUCTIONS_MISMATCH", 7)
    );
    assert_eq!(outcome(&good, None, &trusted, 100, "one\ntwo\n"), None);
}

#[test]
fn a_widened_receipt_fails_even_with_a_fresh_id() {
    let key = SigningKey::generate().unwrap();
    let mut widened = issue(&key);
    widened["scope"]["reads"] = json!(["file:///**:read"]);
    widened["delegationId"] = parse(&widened).id().to_string().into();
    assert_eq!(authorize(&widened, &key, None).unwrap_err().reason, Reason::InvalidSignature);
}

#[test]
fn unknown_members_are_signed_and_kept() {
    let key = SigningKey::generate().unwrap();
    let mut receipt = reissue(&key, |body| body["note"] = json!({"é": [1.5, null]}));
    assert_eq!(authorize(&receipt, &key, None), Ok(()));
    assert_eq!(parse(&receipt).to_json(), receipt);
    receipt["note"] = Value::Null;
    assert_eq!(authorize(&receipt, &key, None).unwrap_err().reason, Reason::InvalidSignature);
}

#[test]
fn an_instruction_mismatch_says_what_differs() {
    let key = SigningKey::generate().unwrap();
    for (current, expected) in [
        ("one\r\ntwo\r\n", "only in their line endings"),
        ("one\ntwo", "only in the line endings after the last line"),
        ("one\ntwo\u{a0}\n", r#"from line 2 on ("two\u{a0}", where "two" was signed)"#),
    ] {
        let message = authorize(&issue(&key), &key, Some(current)).unwrap_err().message;
        assert!(message.contains(expected), "{message}");
    }
    let misleading =
        reissue(&key, |body| body["instructionHash"] = Digest::of("x").to_string().into());
    assert_eq!(
        authorize(&misleading, &key, None).unwrap_err().reason,
        Reason::OperatorInstructionsMismatch
    );
}

#[test]
fn a_malformed_receipt_is_refused_by_name() {
    let key = SigningKey::generate().unwrap();
    for (member, value, expected) in [
        ("version", json!("2"), r#"version "2" is not supported"#),
        ("boundaries", json!([]), "`boundaries` is empty"),
        ("scope", json!("manage email"), "in `scope`"),
        (
            "timeWindow",
            json!({"notBefore": "2026-01-01T00:00:00", "notAfter": "x"}),
            "in `timeWindow`",
        ),
        ("teeMeasurement", json!({"expectedMrenclave": "0", "mrtd": "0"}), "unknown field `mrtd`"),
    ] {
        let text = reissue(&key, |body| body[member] = value).to_string();
        let refused = Receipt::parse(&text).unwrap_err();
        assert_eq!(refused.reason, Reason::MalformedReceipt);
        assert!(refused.message.contains(expected), "{refused}");
    }
    assert!(
        Receipt::parse(r#"{"delegationId":"a"}"#).unwrap_err().message.contains("another format")
    );
    assert!(Receipt::parse("[]").unwrap_err().message.contains("not a Delegation Receipt"));
}

#[test]
fn no_member_may_be_absent() {
    let whole = issue(&SigningKey::generate().unwrap());
    let required = "delegationId version scope boundaries timeWindow instructionHash \
                    operatorInstructions signerPublicKey signature";
    for member in required.split(' ') {
        let mut receipt = whole.clone();
        receipt.as_object_mut().unwrap().remove(member).unwrap();
        let refused = Receipt::parse(&receipt.to_string()).unwrap_err();
        assert_eq!(refused.reason, Reason::MalformedReceipt, "{member}");
    }
}

#[test]
fn only_the_signer_of_a_receipt_can_revoke_it() {
    let (key, other) = (SigningKey::generate().unwrap(), SigningKey::generate().unwrap());
    let receipt = parse(&issue(&key));
    let by = |key| Signed::new(revocation_of(&receipt), key).unwrap();
    assert_eq!(revocation::verify(&by(&key), &receipt).unwrap().reason, "done");
    assert_eq!(
        revocation::verify(&by(&other), &receipt).unwrap_err().reason,
        Reason::InvalidRevocation
    );

    // The other key signs a receipt of its own, which claims the victim's id.
    let mut forged = issue(&other);
    forged["delegationId"] = receipt.id().to_string().into();
    assert!(revocation::verify(&by(&other), &parse(&forged)).is_err());
    assert!(revocation::verify(&by(&other), &parse(&issue(&other))).is_err());
}

#[test]
fn long_instructions_are_neither_signed_nor_launched_but_can_be_audited_and_revoked() {
    let key = SigningKey::generate().unwrap();
    let mut terms = parse(&issue(&key)).terms().clone();
    terms.instructions = "é".repeat(MAX_INSTRUCTIONS / 2);
    authorize(&terms.sign(&key).unwrap(), &key, None).unwrap();

    terms.instructions.push('x');
    let words = "have 1048577 bytes, and the limit is 1 MiB";
    assert!(terms.sign(&key).unwrap_err().to_string().contains(words));
    let signed = sign_body(terms.body(&key.public()), &key).unwrap();
    let refused = authorize(&signed, &key, None).unwrap_err();
    assert!(refused.reason == Reason::MalformedReceipt && refused.message.contains(words));

    let receipt = parse(&signed);
    let facts = Facts { revocation: None, trusted: &[key.public()], now: at(150) };
    verify_logged(&receipt, &facts).unwrap().authorize(None).unwrap();
    revocation::verify(&Signed::new(revocation_of(&receipt), &key).unwrap(), &receipt).unwrap();
}
