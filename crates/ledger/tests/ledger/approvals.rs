//! Consumed nonces, the tree of Trust Receipts, and an audit of actions that need approval.

use drp_ledger::bundle::verify::{Audit, Kind};
use drp_protocol::digest::Digest;
use drp_protocol::ep::verify::{Options, verify};
use drp_protocol::ep::{Change, Step, tree};
use drp_protocol::log::{Event, Repeat};
use drp_testkit::{GATED, TestApprovers};
use serde_json::json;

use crate::scene::{assert_fault, audit_of, host};

fn event(step: &Step) -> Event {
    Event::Approval(Box::new(step.clone()))
}

#[test]
fn the_log_takes_one_end_for_each_nonce_and_proves_each_receipt_across_its_trees() {
    let (directory, host) = host();
    let (approvers, receipt) = (TestApprovers::new(host.now()), host.issue(""));
    let run = host.launch(&receipt, "agent");
    // The first tree is all but full.
    let filler = "WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 4093)
                  INSERT INTO outcomes SELECT i, i, 0, i, randomblob(32) FROM n";
    rusqlite::Connection::open(directory.path().join(drp_ledger::LOG_FILE))
        .unwrap()
        .execute_batch(filler)
        .unwrap();

    let requests = [(); 4].map(|()| approvers.request(receipt.id(), &run.id));
    for request in &requests {
        let (steps, receipt) = approvers.approve(request);
        let last = steps.last().unwrap();
        host.append(run.signer.entry(event(last)));
        assert_eq!(host.log.last_trust_receipt().unwrap(), Some(tree::leaf(&receipt)));
        let size = host.log.size().unwrap();
        assert!(
            host.try_append(vec![
                run.signer.entry(event(&Step { request_id: "other".into(), ..last.clone() }))
            ])
            .is_err()
        );
        assert_eq!(host.log.size().unwrap(), size);
    }
    for (request, (index, size)) in
        requests.iter().zip([(4094, 4096), (4095, 4096), (0, 2), (1, 2)])
    {
        let find = |uid| host.log.trust_receipt(&request.request_id, uid, &approvers.log).unwrap();
        let receipt = find(None).unwrap();
        verify(&receipt, &approvers.trust(), Options { admit: true, ..Options::default() })
            .unwrap();
        let proof = &receipt["log_proof"];
        assert_eq!(
            (&proof["leaf_index"], &proof["checkpoint"]["tree_size"]),
            (&json!(index), &json!(size))
        );
        assert_eq!(find(Some(4242)), None);
    }
}

/// The audit of a session that has `approvals`, and does the gated action `times` times.
fn after(
    approvals: usize,
    times: u64,
    approve: impl Fn(&TestApprovers, Digest, &str) -> Vec<Step>,
) -> Audit {
    let (_directory, host) = host();
    let approvers = TestApprovers::new(host.now());
    let receipt = host.issue_with(|terms| terms.scope.approvals = Some(approvers.approvals()));
    let mut run = host.launch(&receipt, "agent");
    for step in (0..approvals).flat_map(|_| approve(&approvers, receipt.id(), &run.id)) {
        host.append(run.signer.entry(event(&step)));
    }
    let repeats = vec![Repeat { sequence: host.allow(&mut run, [GATED]), count: times - 1 }];
    host.append(run.signer.entry(Event::Repeats { repeats, until: host.now() }));
    audit_of(&host, &receipt)
}

fn honestly(approvers: &TestApprovers, receipt: Digest, session: &str) -> Vec<Step> {
    approvers.approve(&approvers.request(receipt, session)).0
}

#[test]
fn each_approval_accounts_for_one_use() {
    let audit = after(2, 2, honestly);
    assert_eq!((&audit.fault, audit.sessions[0].approvals.committed.len()), (&None, 2));
    assert_eq!(
        audit.sessions[0].approvals.committed[0].approvers.as_ref().unwrap(),
        &["one", "two"]
    );
    assert_fault(after(0, 1, honestly), Kind::Unauthorized, "needs approval");
    assert_fault(after(1, 2, honestly), Kind::Unauthorized, "needs approval");
}

#[test]
fn a_host_cannot_make_one_up() {
    let refused = |words, approve: fn(&TestApprovers, Digest, &str) -> Vec<Step>| {
        assert_fault(after(1, 1, approve), Kind::Unauthorized, words)
    };
    refused("another session", |approvers, receipt, _| honestly(approvers, receipt, "other"));
    refused("not enrolled", |approvers, receipt, session| {
        honestly(&TestApprovers::new(approvers.now), receipt, session)
    });
    refused("1 of 2", |approvers, receipt, session| {
        let mut steps = honestly(approvers, receipt, session);
        let Change::Receipt(signed) = &mut steps[3].change else { unreachable!() };
        signed["signoffs"].as_array_mut().unwrap().pop();
        steps
    });
    refused("consumed before", |approvers, receipt, session| {
        let mut steps = honestly(approvers, receipt, session);
        steps.push(Step { request_id: "again".into(), nonce: "again".into(), ..steps[3].clone() });
        steps
    });
}
