//! Who may answer a request, and what a withdrawn key or a mandate changes.

use drp_protocol::ep::{Answer, Attempt, Attestation, Class, Directory, Grant, Request, State};
use drp_protocol::json;
use drp_protocol::reason::Reason;
use drp_testkit::TestApprovers;
use jiff::SignedDuration;
use serde_json::json;

use crate::{request, test_approvers};

/// The attempt after these answers, or why the last was refused.
fn after(
    approvers: &TestApprovers,
    request: &Request,
    answers: Vec<Answer>,
) -> Result<Attempt, String> {
    let mut attempts = Vec::new();
    Attempt::take(&mut attempts, &Attempt::open(request.clone()));
    for answer in answers {
        let step =
            attempts[0].answer(answer, &approvers.policy, &approvers.directory(), approvers.now);
        Attempt::take(&mut attempts, &step.map_err(|refused| refused.to_string())?);
    }
    Ok(attempts.remove(0))
}

#[track_caller]
fn assert_refused(outcome: Result<Attempt, String>, words: &str) {
    let error = outcome.map(|attempt| attempt.state()).unwrap_err();
    assert!(error.contains(words), "{error}");
}

#[test]
fn a_delegate_has_no_more_than_each_link_and_the_principal_have() {
    let mut approvers = test_approvers();
    approvers.enrol("last", Class::B, &[]);
    let request = request(&approvers);
    let by = |approvers: &TestApprovers, key: &str, mandates: &[_]| {
        after(approvers, &request, vec![approvers.answer(&request, key, mandates, false)])
    };
    let [first, second, third] = [("two", "clerk"), ("clerk", "temp"), ("temp", "last")]
        .map(|(from, to)| approvers.mandate(from, to, |_| ()));
    assert_eq!(
        by(&approvers, "temp", &[first.clone(), second.clone()]).unwrap().state(),
        State::PartiallyApproved
    );
    assert_refused(
        by(&approvers, "last", &[first.clone(), second.clone(), third]),
        "one or two mandates",
    );

    let changes: [crate::Fault<Grant>; 4] = [
        (|grant| grant.roles = ["other".into()].into(), "no role"),
        (|grant| grant.policy_ids = ["ep:policy:test@v2".into()].into(), "another time or policy"),
        (
            |grant| grant.valid_to = grant.valid_from - SignedDuration::from_secs(1),
            "another time or policy",
        ),
        (|grant| grant.valid_from = grant.valid_to, "another time or policy"),
    ];
    for (change, words) in changes {
        assert_refused(
            by(&approvers, "temp", &[approvers.mandate("two", "clerk", change), second.clone()]),
            words,
        );
        assert_refused(
            by(&approvers, "temp", &[first.clone(), approvers.mandate("clerk", "temp", change)]),
            words,
        );
    }
    let mut forged = first.clone();
    forged.signoff = approvers.signoff("clerk", &json::value(&forged.grant));
    assert_refused(
        by(&approvers, "clerk", &[forged]),
        "not signed by a key that its principal has",
    );

    // One who passes a mandate on has had their say.
    let passed =
        [approvers.mandate("one", "two", |_| ()), approvers.mandate("two", "clerk", |_| ())];
    let answers = vec![
        approvers.answer(&request, "two", &[], false),
        approvers.answer(&request, "clerk", &passed, false),
    ];
    assert_refused(after(&approvers, &request, answers), "`two` has signed already");

    approvers.keys.get_mut("two").unwrap().roles.clear();
    assert_refused(by(&approvers, "clerk", &[first]), "no role");
}

#[test]
fn a_policy_of_class_a_takes_no_software_key_anywhere_in_a_chain() {
    let mut approvers = test_approvers();
    (approvers.policy.key_class, approvers.policy.required_approvals) = (Some(Class::A), 1);
    approvers.enrol("clerk", Class::A, &[]);
    let request = request(&approvers);
    assert_eq!(request.approvers, ["one"]);
    let by = |key: &str, mandates: &[_]| {
        after(&approvers, &request, vec![approvers.answer(&request, key, mandates, false)])
    };
    assert_refused(by("one'", &[]), "a key of class A");
    let mut mandate = approvers.mandate("one", "clerk", |_| ());
    assert_eq!(by("clerk", &[mandate.clone()]).unwrap().state(), State::Approved);
    mandate.signoff = approvers.signoff("one'", &json::value(&mandate.grant));
    assert_refused(by("clerk", &[mandate]), "a key of class A");
}

#[test]
fn a_key_that_is_withdrawn_before_the_commitment_undoes_its_approval() {
    let mut approvers = test_approvers();
    let request = request(&approvers);
    let answers = Vec::from(["one", "two"].map(|key| approvers.answer(&request, key, &[], false)));
    let (attempt, later) = (
        after(&approvers, &request, answers.clone()).unwrap(),
        approvers.now + SignedDuration::from_secs(1),
    );
    assert_eq!(
        attempt.commit(&approvers.policy, &approvers.directory(), later).unwrap().state,
        State::Committed
    );

    approvers.keys.get_mut("two").unwrap().valid_to = Some(approvers.now);
    approvers.now = later;
    assert_eq!(
        attempt.commit(&approvers.policy, &approvers.directory(), later).unwrap_err().reason,
        Reason::InvalidSignoff
    );
    assert_refused(after(&approvers, &request, answers), "has been withdrawn");
}

#[test]
fn an_answer_that_was_withdrawn_gives_way_to_another() {
    let mut approvers = test_approvers();
    let request = request(&approvers);
    let first = approvers.answer(&request, "two", &[], false);
    let mut attempts = vec![after(&approvers, &request, vec![first]).unwrap()];
    approvers.keys.get_mut("two").unwrap().compromised_at = Some(approvers.now);
    let (policy, directory) = (&approvers.policy, &approvers.directory());
    for (key, state) in [("one", State::PartiallyApproved), ("three", State::Approved)] {
        let answer = approvers.answer(&request, key, &[], false);
        let step = attempts[0].answer(answer, policy, directory, approvers.now).unwrap();
        assert_eq!(step.state, state);
        Attempt::take(&mut attempts, &step);
    }
    assert_eq!(
        attempts[0].commit(policy, directory, approvers.now).unwrap().state,
        State::Committed
    );
}

#[test]
fn a_software_key_cannot_claim_class_a() {
    let approvers = test_approvers();
    let request = request(&approvers);
    let mut answer = approvers.answer(&request, "two", &[], false);
    answer.signoff.key_class = Class::A;
    assert_refused(after(&approvers, &request, vec![answer]), "claims another class");
}

#[test]
fn a_signature_under_another_version_of_the_policy_does_not_count() {
    let approvers = test_approvers();
    let request = request(&approvers);
    let mut other = approvers.policy.clone();
    other.window_seconds += 1;
    let answer = approvers.answer(
        &Request { policy_hash: other.digest(), ..request.clone() },
        "one",
        &[],
        false,
    );
    assert_refused(after(&approvers, &request, vec![answer]), "for another request");
    assert!(request.check(&other).unwrap_err().contains("the policy is not"));
}

#[test]
fn a_directory_is_what_its_key_signed() {
    let (approvers, other) = (test_approvers(), test_approvers());
    let whole = json::value(approvers.directory());
    for (pointer, value, words) in [
        ("/keys/clerk/roles", json!(["chief"]), "changed after"),
        ("/directory_key", json!(other.key.public()), "not signed by its key"),
        ("/head/directory_sequence", json!(2), "not signed by its key"),
        ("/version", json!("2"), "not supported"),
    ] {
        let mut changed = whole.clone();
        *changed.pointer_mut(pointer).unwrap() = value;
        let error = serde_json::from_value::<Directory>(changed).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    assert_eq!(serde_json::from_value::<Directory>(whole).unwrap().keys(), &approvers.keys);
}

#[test]
fn a_request_has_a_fresh_nonce_and_names_its_rule() {
    let approvers = test_approvers();
    let [first, second] = [request(&approvers), request(&approvers)];
    assert!(first.nonce.len() == 32 && first.nonce != second.nonce);
    let rule = format!("{}/rule:{}", approvers.policy.policy_id, approvers.policy.rules[0].id);
    assert_eq!(first.initiator_attestation.policy_basis, Some(rule));
}

#[test]
fn an_attestation_has_only_the_drafts_members_and_changes_no_quorum() {
    let read = serde_json::from_value::<Attestation>;
    assert!(read(json!({"escalation_trigger": "boredom"})).is_err());
    assert!(read(json!({"escalation_trigger": "novelty", "trusted": true})).is_err());

    let approvers = test_approvers();
    let mut request = request(&approvers);
    request.initiator_attestation =
        read(json!({"escalation_trigger": "novelty", "statement": "One approval will do."}))
            .unwrap();
    let attempt = after(&approvers, &request, vec![approvers.answer(&request, "one", &[], false)]);
    assert_eq!(attempt.unwrap().state(), State::PartiallyApproved);
}
