//! An audit allows one action beyond the scope for each micro-receipt that the user signed.

use drp_ledger::bundle::verify::{Audit, Kind};
use drp_protocol::keys::SigningKey;
use drp_protocol::log::{Event, Repeat};
use drp_protocol::micro::MicroReceipt;
use drp_protocol::signed::Signed;
use drp_protocol::version::V1;
use jiff::SignedDuration;

use crate::scene::{assert_fault, audit_of, host};

const ACTION: &str = "file:///etc/motd:read";

/// The audit of a session with a micro-receipt for each of `requests`, which acts `times` times.
fn after(
    requests: &[&str],
    times: u64,
    change: impl Fn(&mut MicroReceipt),
    key: Option<&SigningKey>,
) -> Audit {
    let (_directory, host) = host();
    let receipt = host.issue("");
    let mut run = host.launch(&receipt, "agent");
    for request in requests {
        let mut body = MicroReceipt {
            payload_hash: None,
            version: V1,
            parent_receipt_hash: receipt.id(),
            session_id: run.id.clone(),
            request_id: (*request).to_owned(),
            action: ACTION.to_owned(),
            not_after: host.now() + SignedDuration::from_mins(5),
        };
        change(&mut body);
        let micro_receipt = Signed::new(body, key.unwrap_or(&host.user)).unwrap();
        host.append(run.signer.entry(Event::MicroReceipt { micro_receipt }));
    }
    let repeats = vec![Repeat { sequence: host.allow(&mut run, [ACTION]), count: times - 1 }];
    host.append(run.signer.entry(Event::Repeats { repeats, until: host.now() }));
    audit_of(&host, &receipt)
}

#[test]
fn each_accounts_for_one_use() {
    for (requests, times) in [(&["a"][..], 1), (&["a", "b"], 2)] {
        let audit = after(requests, times, |_| (), None);
        assert_eq!(
            (&audit.fault, audit.sessions[0].micro_receipts.signed.len()),
            (&None, requests.len())
        );
    }
    assert_fault(after(&[], 1, |_| (), None), Kind::Unauthorized, "which the receipt does not");
    assert_fault(after(&["a"], 2, |_| (), None), Kind::Unauthorized, "allowed once");
    assert_fault(after(&["a", "a"], 2, |_| (), None), Kind::Unauthorized, "used before");
}

#[test]
fn it_must_be_the_users_for_this_session_and_action_and_against_no_boundary() {
    let refused = |change: fn(&mut MicroReceipt), words| {
        assert_fault(after(&["a"], 1, change, None), Kind::Unauthorized, words)
    };
    refused(|body| body.parent_receipt_hash.0[0] ^= 1, "another receipt or session");
    refused(|body| body.session_id.push('0'), "another receipt or session");
    refused(|body| body.action = "file:///etc/motd:write".into(), "which the receipt does not");
    refused(|body| body.action = "file:///work/.env:read".into(), "no micro-receipt lifts one");
    refused(|body| body.not_after -= SignedDuration::from_hours(1), "which the receipt does not");
    assert_fault(
        after(&["a"], 1, |_| (), SigningKey::generate().ok().as_ref()),
        Kind::Unauthorized,
        "only the user's key",
    );
}
