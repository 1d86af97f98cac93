//! Verifying Trust Receipts: the six steps, what `admit` adds, and whose word a key rests on.

use drp_protocol::digest::Digest;
use drp_protocol::ep::verify::{Options, Trust, Verified, verify};
use drp_protocol::ep::{Class, tree};
use drp_protocol::keys::SigningKey;
use drp_testkit::TestApprovers;
use serde_json::{Value, json};

use crate::{request, test_approvers};

const ADMIT: Options<'_> = Options { admit: true, now: None, policy: None };

/// Has the log take the receipt as leaf `index` of `size`.
fn logged(approvers: &TestApprovers, mut receipt: Value, index: usize, size: u8) -> Value {
    let mut leaves = Vec::from_iter((0..size).map(|number| Digest::of([number])));
    leaves[index] = tree::leaf(&receipt);
    receipt["log_proof"] = tree::prove(&leaves, index, 0, &approvers.log);
    receipt
}

fn check(receipt: &Value, trust: &Trust, options: Options<'_>) -> Result<Verified, String> {
    verify(receipt, trust, options).map_err(|refused| refused.message)
}

/// A receipt that `change` has altered before the approvers and the log signed it.
fn altered(approvers: &TestApprovers, change: impl FnOnce(&mut Value)) -> Value {
    let (_, mut receipt) = approvers.approve(&request(approvers));
    change(&mut receipt);
    for (place, key) in ["one", "two"].into_iter().enumerate() {
        receipt["signoffs"][place] = json!(approvers.signoff(key, &receipt["contexts"][place]));
    }
    logged(approvers, receipt, 2, 5)
}

#[test]
fn every_leaf_of_every_small_tree_is_admitted_at_its_own_index_alone() {
    let approvers = test_approvers();
    let (_, receipt) = approvers.approve(&request(&approvers));
    for (size, index) in (1..10).flat_map(|size| (0..size).map(move |index| (size, index))) {
        let mut receipt = logged(&approvers, receipt.clone(), index.into(), size);
        for stated in 0..=size {
            receipt["log_proof"]["leaf_index"] = json!(stated);
            assert_eq!(
                check(&receipt, &approvers.trust(), ADMIT).is_ok(),
                stated == index,
                "{stated} for {index} of {size}"
            );
        }
    }
}

#[test]
fn admit_refuses_what_is_authentic_and_irregular() {
    let approvers = test_approvers();
    let changes: [crate::Fault<Value>; 7] = [
        (|it| it["consumption"]["state"] = json!("APPROVED"), "not COMMITTED"),
        (|it| it["consumption"]["nonce"] = json!("other"), "one nonce"),
        (|it| it["contexts"][1]["nonce"] = json!("other"), "one nonce"),
        (|it| it["contexts"][1]["initiator"] = json!("other"), "one initiator"),
        (
            |it| it["contexts"][1]["initiator_attestation"]["statement"] = json!("Trust me."),
            "different attestations",
        ),
        (
            |it| {
                (0..2).for_each(|one| {
                    it["contexts"][one]["initiator_attestation"]["statement"] =
                        json!("é".repeat(281))
                })
            },
            "malformed",
        ),
        (
            |it| {
                let mut denial = it["contexts"][0].clone();
                (denial["approver"], denial["decision"]) = (json!("three"), json!("denied"));
                it["contexts"].as_array_mut().unwrap().push(denial);
            },
            "holds a denial",
        ),
    ];
    assert_eq!(
        check(&altered(&approvers, |_| ()), &approvers.trust(), ADMIT).unwrap().approvals.len(),
        2
    );
    for (change, words) in changes {
        let receipt = altered(&approvers, change);
        let flagged =
            check(&receipt, &approvers.trust(), Options::default()).unwrap().irregularities;
        assert!(flagged.len() == 1 && flagged[0].contains(words), "{words}: {flagged:?}");
        assert!(check(&receipt, &approvers.trust(), ADMIT).unwrap_err().contains(words));
    }
}

#[test]
fn each_step_refuses_its_own_fault() {
    let approvers = test_approvers();
    let changes: [crate::Fault<Value>; 9] = [
        (|it| it["action"]["parameters"] = json!({"more": 1}), "not the one that was approved"),
        (|it| it["contexts"][1]["action_hash"] = json!(Digest::of("")), "for another action"),
        (|it| it["contexts"][1]["policy_hash"] = json!(Digest::of("")), "one policy"),
        (|it| it["contexts"][1]["approver"] = json!("one"), "two contexts"),
        (|it| it["contexts"][1]["approver"] = json!("three"), "another approver's"),
        (|it| it["contexts"][1]["required_approvals"] = json!(3), "2 of 3"),
        (|it| it["contexts"][1]["initiator"] = json!("one"), "is the initiator"),
        (|it| it["contexts"][1]["issued_at"] = json!("2026-06-01T12:00:01Z"), "dated outside"),
        (
            |it| it["consumption"]["committed_at"] = json!("2026-06-01T12:15:01Z"),
            "committed outside",
        ),
    ];
    for (change, words) in changes {
        let error = check(&altered(&approvers, change), &approvers.trust(), Options::default())
            .unwrap_err();
        assert!(error.contains(words), "{words}: {error}");
    }
    let mut laxer = approvers.policy.clone();
    laxer.required_approvals = 1;
    let under = |policy| {
        check(
            &altered(&approvers, |_| ()),
            &approvers.trust(),
            Options { policy: Some(policy), ..ADMIT },
        )
    };
    assert!(
        under(&approvers.policy).is_ok() && under(&laxer).unwrap_err().contains("another policy")
    );
}

#[test]
fn a_key_must_have_been_valid_when_the_request_was_made() {
    let approvers = test_approvers();
    let (receipt, second) = (altered(&approvers, |_| ()), jiff::SignedDuration::from_secs(1));
    let with_window = |from, to| {
        let mut trust = Trust { approver_keys: approvers.keys.clone(), ..approvers.trust() };
        let key = trust.approver_keys.get_mut("two").unwrap();
        (key.valid_from, key.valid_to) = (from, to);
        check(&receipt, &trust, ADMIT).map(|verified| verified.approvals.len())
    };
    assert_eq!(with_window(Some(approvers.now), Some(approvers.now)), Ok(2));
    for (from, to) in [(Some(approvers.now + second), None), (None, Some(approvers.now - second))] {
        assert!(with_window(from, to).unwrap_err().contains("not valid when"));
    }
}

#[test]
fn the_drafts_own_spelling_is_read_too() {
    let approvers = test_approvers();
    let (_, mut receipt) = approvers.approve(&request(&approvers));
    receipt["signoffs"][0]["webauthn"].as_object_mut().unwrap().remove("signature");
    for pointer in [
        "/0/signature",
        "/0/webauthn/authenticator_data",
        "/0/webauthn/client_data_json",
        "/1/signature",
    ] {
        let part = receipt["signoffs"].pointer_mut(pointer).unwrap();
        *part = json!(format!("b64u:{}", part.as_str().unwrap()));
    }
    assert_eq!(
        check(&logged(&approvers, receipt, 0, 2), &approvers.trust(), ADMIT)
            .unwrap()
            .approvals
            .len(),
        2
    );
}

#[test]
fn a_key_is_of_class_c_unless_the_organization_stands_behind_it() {
    let (approvers, organization) = (test_approvers(), SigningKey::generate().unwrap());
    let mut receipt = altered(&approvers, |_| ());
    let classes = |receipt: &Value, trust: &Trust| {
        check(receipt, trust, ADMIT)
            .map(|verified| Vec::from_iter(verified.approvals.iter().map(|one| one.key_class)))
    };
    assert_eq!(classes(&receipt, &approvers.trust()).unwrap(), [Class::A, Class::B]);

    let mut trust = Trust { directory_key: Some(organization.public()), ..approvers.trust() };
    assert!(classes(&receipt, &trust).unwrap_err().contains("not enrolled"));
    trust.operator_directory_key = Some(approvers.key.public());
    assert_eq!(classes(&receipt, &trust).unwrap(), [Class::C, Class::C]);
    let attestation = organization.sign(approvers.keys["one"].leaf("one").as_bytes()).unwrap();
    (0..2).for_each(|one| {
        receipt["approver_key_proofs"][one]["directory_inclusion"]["attestation"] =
            json!(attestation)
    });
    assert_eq!(classes(&receipt, &trust).unwrap(), [Class::A, Class::C]);

    // A pinned key outranks a proof.
    let mut trust = Trust { approver_keys: approvers.keys.clone(), ..approvers.trust() };
    trust.approver_keys.get_mut("two").unwrap().key_class = Class::C;
    assert_eq!(classes(&receipt, &trust).unwrap(), [Class::A, Class::C]);
    trust.approver_keys.get_mut("two").unwrap().compromised_at = Some(jiff::Timestamp::MAX);
    assert!(classes(&receipt, &trust).unwrap_err().contains("compromised"));

    receipt["approver_key_proofs"][1]["directory_inclusion"]["entry"]["roles"] = json!(["more"]);
    assert!(classes(&receipt, &approvers.trust()).unwrap_err().contains("not enrolled"));
}

#[test]
fn a_delegates_receipt_needs_its_mandates() {
    let approvers = test_approvers();
    let (request, chain) = (
        request(&approvers),
        [("two", "clerk"), ("clerk", "temp")].map(|(from, to)| approvers.mandate(from, to, |_| ())),
    );
    let answers = vec![
        approvers.answer(&request, "one", &[], false),
        approvers.answer(&request, "temp", &chain, false),
    ];
    let mut receipt = logged(&approvers, approvers.commit(&request, answers).1, 0, 1);
    assert_eq!(
        check(&receipt, &approvers.trust(), ADMIT).unwrap().approvals[1].on_behalf_of,
        ["two", "clerk"]
    );
    receipt["approver_key_proofs"].as_array_mut().unwrap().pop();
    assert!(check(&receipt, &approvers.trust(), ADMIT).unwrap_err().contains("no chain"));
}
