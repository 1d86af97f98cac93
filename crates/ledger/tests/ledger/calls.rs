//! An audit holds a host to a session's suspensions, approvals and data flow.

use drp_ledger::bundle::verify::{Audit, Kind};
use drp_protocol::digest::Digest;
use drp_protocol::keys::SigningKey;
use drp_protocol::log::{Allowed, Event};
use drp_protocol::micro::MicroReceipt;
use drp_protocol::signed::Signed;
use drp_protocol::tool_calls::scan::Sensitivity;
use drp_protocol::tool_calls::{Call, DataFlow, Flow, Mark, Resumption, Thousandths, Tier};
use drp_protocol::version::V1;

use crate::scene::{assert_fault, audit_of, host};

/// The audit of a session in which the host logs these steps.
fn after(steps: &str) -> Audit {
    let (_directory, host) = host();
    let receipt = host.issue_with(|terms| terms.scope.writes.push("email:send".into()));
    let (mut run, stranger) = (host.launch(&receipt, "agent"), SigningKey::generate().unwrap());
    let (mark, sensitivity) = (Mark { step: 1, trust: Thousandths(0) }, Sensitivity::Restricted);
    for step in steps.split(' ') {
        let (step, is_false) = step.strip_suffix('!').map_or((step, false), |step| (step, true));
        let action =
            if step == "call" && is_false { "email:delete" } else { "email:send" }.to_owned();
        let event = match step {
            "call" | "release" => {
                run.ending.allowed += 1;
                let call = Call {
                    approval_id: None,
                    mark,
                    payload_hash: Digest::of(""),
                    sensitivity,
                    domains: [].into(),
                    score: None,
                    signals: Vec::new(),
                    anomalies: Vec::new(),
                    agent: None,
                    tier: Tier::Unknown,
                    required_tier: Tier::Unknown,
                    shadow: false,
                    gateway: false,
                    request_id: (step == "release").then(|| "a".to_owned()),
                };
                Event::Allowed(Allowed {
                    action,
                    pid: 0,
                    at: host.now(),
                    call: Some(Box::new(call)),
                })
            }
            "approve" => {
                let payload_hash = Some(Digest::of(if is_false { "other" } else { "" }));
                let body = MicroReceipt {
                    version: V1,
                    parent_receipt_hash: receipt.id(),
                    session_id: run.id.clone(),
                    request_id: "a".into(),
                    action,
                    payload_hash,
                    not_after: host.now(),
                };
                Event::MicroReceipt { micro_receipt: Signed::new(body, &host.user).unwrap() }
            }
            "suspend" => Event::Suspension(mark),
            "resume" => {
                let body = Resumption {
                    version: V1,
                    session_id: run.id.clone(),
                    resumes: mark.step,
                    resumed_at: host.now(),
                };
                Event::Resumption {
                    resumption: Signed::new(body, if is_false { &stranger } else { &host.user })
                        .unwrap(),
                }
            }
            "flow" => {
                let flows = (!is_false).then(|| Flow {
                    sensitivity,
                    destination: "email".into(),
                    count: 1,
                });
                Event::DataFlow(DataFlow {
                    seen: [sensitivity].into(),
                    flows: Vec::from_iter(flows),
                })
            }
            _ => Event::End(run.ending),
        };
        host.append(run.signer.entry(event));
    }
    audit_of(&host, &receipt)
}

#[test]
fn what_the_user_signed_and_the_host_summed_up_must_agree_with_the_calls() {
    let audit = after("call suspend resume approve release flow end");
    assert_eq!(
        (&audit.fault, audit.sessions[0].calls.decided, audit.scope().granted),
        (&None, 2, 2)
    );
    for (steps, words) in [
        ("call!", "which the receipt does not"),
        ("suspend call", "while its session is suspended"),
        ("suspend resume!", "only the user's key"),
        ("suspend resume resume", "is not suspended"),
        ("release", "did not approve"),
        ("approve! release", "did not approve"),
        ("approve release release", "did not approve"),
        ("call flow!", "other levels"),
    ] {
        assert_fault(after(steps), Kind::Unauthorized, words);
    }
    for steps in ["call end", "call flow call end"] {
        assert_fault(after(steps), Kind::EntryMissing, "no Data Flow Receipt");
    }
}
