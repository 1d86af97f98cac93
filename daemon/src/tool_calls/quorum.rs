//! Tool calls that wait for a policy's approvers.

use std::time::Duration;

use drp_enforcer::SandboxId;
use drp_protocol::api::{Outcome, Submission, Verdict};
use drp_protocol::ep::{Enforcement, Gated, State};
use drp_protocol::reason::Refused;
use drp_protocol::tool_calls::Examined;

use super::ruling::rule;
use crate::approvals::{ApprovalContext, Wanted};
use crate::daemon::Daemon;
use crate::sessions::{Stage, has_ended};

/// Rules on a gated call. If nothing else refuses it, it is held, and its request is in the log.
pub fn decide(
    daemon: &Daemon,
    sandbox: SandboxId,
    (mut examined, further): (Examined, Option<Refused>),
    gated: Gated<'_>,
    submission: &Submission,
) -> Result<Verdict, Refused> {
    let log = &mut daemon.log.lock();
    let mut context = ApprovalContext::of(daemon, log, sandbox).ok_or_else(has_ended)?;
    let prepared = context.prepare(Wanted {
        action: &examined.action,
        payload: Some(&submission.payload),
        gated,
        attestation: submission.attestation.clone().unwrap_or_default(),
        enforcement: if examined.is_from_gateway {
            Enforcement::Standard
        } else {
            Enforcement::Basic
        },
    });
    // Approvers are not tried out: a caller in shadow mode waits for them too.
    examined.shadow = false;
    examined.approval = prepared.as_ref().ok().map(|(id, _)| (id.clone(), gated.refusal()));
    let further = further.or(prepared.as_ref().err().cloned());
    let window = Duration::from_secs(gated.policy.window_seconds.into());
    let verdict = rule(daemon, sandbox, |calls, pending| {
        calls.decide(pending, examined, further, Some(window))
    })?;
    if let (Outcome::RequireApproval, Ok((_, Some(opening)))) = (verdict.decision, prepared) {
        context.record(opening)?;
    }
    Ok(verdict)
}

/// The stage of a held call once its approvers count too. If it is ready, its approval has just
/// been consumed.
pub fn settle(
    context: &mut ApprovalContext<'_, '_>,
    id: &str,
    stage: Stage,
) -> Result<Stage, Refused> {
    context.expire_overdue()?;
    let refused = |cause: &str| Stage::Refused(cause.to_owned());
    Ok(match (context.attempt(id)?.state(), stage) {
        (State::Denied, _) => refused("an approver denied it"),
        (State::Expired | State::Committed, _) => {
            refused("its request lapsed before it was approved and taken up")
        }
        (_, Stage::Refused(cause)) => {
            context.expire(id, &cause)?;
            Stage::Refused(cause)
        }
        (_, Stage::Ready) if context.is_ready(context.attempt(id)?) => match context.commit(id)? {
            true => Stage::Ready,
            false => refused("its approval no longer holds; see `drpctl log`"),
        },
        _ => Stage::Waiting,
    })
}
