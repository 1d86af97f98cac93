//! What a session's signed entries say that it did, held against what it was authorized to do.

use std::collections::BTreeMap;

use drp_protocol::attempt::{Attempt, Tool};
use drp_protocol::log::{Entry, TimeStatus};
use drp_protocol::statement::{Body, Decision, LAUNCH, Lifecycle, Outcome};
use drp_protocol::text::excerpt;
use jiff::Timestamp;
use serde_json::Value;

use super::approvals::Disclosed;
use super::authority::{Authority, Standing};
use super::context::Context;
use super::fault::{Fault, Kind};
use super::findings::Session;
use super::time::is_after;

const UNAPPROVED: &str = "allows an action that needs approval, with none to account for it";

/// The window was judged by the token's time, which must be the one that timestamps vouch for. A
/// launch on the host's own clock has a caveat instead, since that clock can be set.
pub fn check_launch_time(
    session: &Session,
    entry: &Entry,
    context: &Context<'_>,
) -> Result<(), Fault> {
    let stated = session.started_at;
    let conflict = match context.anchored_at {
        _ if session.time_status != TimeStatus::VerifiedTimestamp => return Ok(()),
        _ if is_after(stated, entry.timestamp) || is_after(entry.timestamp, stated) => {
            entry.timestamp
        }
        Some(anchored_at) if is_after(anchored_at, stated) => anchored_at,
        _ => return Ok(()),
    };
    let predicate =
        format!("has a token dated {stated:.0}, where the log before it has {conflict:.0}");
    Err(Kind::TimestampInvalid.of_entry(entry.sequence, predicate))
}

/// Adds what a receipt says to a running session.
pub fn account(
    session: &mut Session,
    body: &Body,
    entry: &Entry,
    disclosed: &BTreeMap<String, Value>,
    context: &Context<'_>,
) -> Result<(), Fault> {
    let unauthorized = |what: &str| Kind::Unauthorized.of_entry(entry.sequence, what);
    let check_time = |session: &Session, at: Timestamp| match out_of_time(session, at, context) {
        Some(when) => Err(unauthorized(&format!("allows an action {when}"))),
        None => Ok(()),
    };
    let add = |total: &mut u64, count: u64| *total = total.saturating_add(count);
    let resource = disclosed.get("resource").and_then(Value::as_str);
    if let Body::Decision(decision @ Decision { risk: Some(risk), .. }) = body {
        session.calls.add(decision, risk).map_err(unauthorized)?;
        let payload = disclosed.get("payload").and_then(|payload| payload["hash"].as_str());
        if let (Some(request), Outcome::Allow) = (&risk.request_id, decision.decision)
            && !session.micro_receipts.release(request, resource, payload, decision.decided_at)
        {
            return Err(unauthorized("releases an action that the user did not approve"));
        }
        if let (Some(request), Outcome::Allow) = (&risk.approval_id, decision.decision)
            && !session.approvals.release(request, resource, payload)
        {
            return Err(unauthorized(UNAPPROVED));
        }
    }
    match body {
        _ if session.ending.is_some() => return Err(unauthorized("comes after its session's end")),
        Body::Decision(Decision { tool_name, .. }) if tool_name == LAUNCH => {
            return Err(unauthorized("launches its session again"));
        }
        Body::Decision(Decision {
            decision: Outcome::Deny | Outcome::RateLimit, count, ..
        }) => add(&mut session.denials, *count),
        Body::Decision(Decision { tool_name, decided_at, count, risk, .. }) => {
            check_time(session, *decided_at)?;
            let attempt = resource.map(|resource| match risk {
                Some(_) => resource.into(),
                None => Tool { name: tool_name.clone(), resource }.attempt(),
            });
            if let Some(Attempt::Action(action)) = &attempt
                && context.authority.gates.gate(action, None).is_some()
                && !match risk {
                    Some(risk) => risk.approval_id.is_some(),
                    None => {
                        *count == 1
                            && session.approvals.spend(action.entry().to_string(), entry.sequence)
                    }
                }
            {
                return Err(unauthorized(UNAPPROVED));
            }
            match attempt.map(|attempt| (context.authority.standing(&attempt), attempt)) {
                None => session.scope.undisclosed += 1,
                Some((Standing::Granted, _)) => session.scope.granted += 1,
                Some((Standing::Possible, _)) => session.scope.on_trust += 1,
                Some((Standing::Refused, attempt))
                    if *count == 1
                        && session.micro_receipts.spend(&attempt, entry.sequence, *decided_at) =>
                {
                    session.scope.granted += 1
                }
                Some((Standing::Refused, attempt)) => {
                    let attempt = excerpt(&attempt.to_string());
                    return Err(unauthorized(&format!(
                        "allows {attempt}, which the receipt does not"
                    )));
                }
            }
            add(&mut session.allowed, *count);
        }
        Body::Repeats { repeats, until } => {
            check_time(session, *until)?;
            if !repeats
                .iter()
                .all(|repeat| session.micro_receipts.repeat(repeat.sequence, repeat.count))
            {
                return Err(unauthorized(
                    "allows an action again that a micro-receipt allowed once",
                ));
            }
            if !repeats.iter().all(|repeat| session.approvals.repeat(repeat.sequence, repeat.count))
            {
                return Err(unauthorized(UNAPPROVED));
            }
            repeats.iter().for_each(|repeat| add(&mut session.allowed, repeat.count));
        }
        Body::Lifecycle(Lifecycle::ConfigChange { mrenclave, after_crash }) => {
            session.saw_crash |= after_crash;
            context.authority.check_measurement(mrenclave, entry, context.trust)?;
            if !session.mrenclaves.contains(mrenclave) {
                session.mrenclaves.push(mrenclave.clone());
                // No quote is over this one.
                session.attested.is_pinned = false;
            }
        }
        Body::Lifecycle(Lifecycle::SessionEnd(ending)) => {
            if (ending.allowed, ending.denials) != (session.allowed, session.denials) {
                let predicate = "ends its session with other totals than its entries have";
                return Err(Kind::EntryMissing.of_entry(entry.sequence, predicate));
            }
            if session.calls.lacks_data_flow() {
                return Err(Kind::EntryMissing
                    .of_entry(entry.sequence, "ends its session with no Data Flow Receipt"));
            }
            session.ending = Some(*ending);
        }
        Body::Approval { request_id, state, .. } => {
            let step = Disclosed {
                request_id,
                state: *state,
                action: resource,
                change: disclosed.get("payload"),
            };
            let Authority { receipt, gates, .. } = context.authority;
            session
                .approvals
                .add(step, receipt, gates, &session.session_id)
                .map_err(|fault| unauthorized(&fault))?;
        }
        Body::Suspension { step } => {
            session.calls.suspension = Some(*step);
            add(&mut session.calls.suspensions, 1);
        }
        Body::Resumption { .. } => session.calls.suspension = None,
        Body::DataFlow { seen, sent, .. } => {
            session.calls.sum_up([seen, sent], disclosed.get("resource")).map_err(unauthorized)?
        }
        Body::Restraint { .. }
        | Body::MicroReceipt { .. }
        | Body::Lifecycle(Lifecycle::SessionStart { .. }) => {}
    }
    Ok(())
}

fn out_of_time(session: &Session, at: Timestamp, context: &Context<'_>) -> Option<&'static str> {
    if is_after(at, context.authority.receipt.terms().window.not_after) {
        Some("after the receipt had expired")
    } else if session.time_status != TimeStatus::VerifiedTimestamp {
        // The host's clock may have been set since the launch, which its times are counted from.
        None
    } else if is_after(session.started_at, at) {
        Some("before its session was launched")
    } else {
        context
            .revoked_at
            .filter(|&revoked_at| is_after(at, revoked_at))
            .and(Some("after the receipt was revoked"))
    }
}
