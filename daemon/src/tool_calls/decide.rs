//! What an application may ask: about one call, about one that is held, or about many at once.

use std::sync::Arc;

use drp_enforcer::SandboxId;
use drp_protocol::api::{Behalf, Inquiry, Listing, Submission, Verdict};
use drp_protocol::digest::Digest;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::tool_calls::identity::Standing;
use drp_protocol::tool_calls::{CompiledToolPolicy, Tier};

use super::quorum;
use super::ruling::{log_ruling, rule};
use crate::approvals::ApprovalContext;
use crate::daemon::Daemon;
use crate::sessions::{Decision, Stage, Subject, has_ended};

pub fn decide(
    daemon: &Daemon,
    sandbox: SandboxId,
    submission: &Submission,
) -> Result<Verdict, Refused> {
    let Submission { action, payload, destinations, instructions, shadow, behalf, .. } = submission;
    let subject = subject(daemon, sandbox)?;
    let (action, standing) =
        (CompiledToolPolicy::action(action)?, standing(daemon, &subject, behalf));
    let mut examined = subject.tool_policy.examine(
        action,
        payload,
        destinations,
        standing.clone().unwrap_or_default(),
    )?;
    (examined.shadow, examined.is_from_gateway) = (*shadow, behalf.connection.is_some());
    let differ =
        instructions.as_ref().is_some_and(|current| Digest::of(current) != subject.instructions);
    let mismatch = differ.then(|| {
        Reason::OperatorInstructionsMismatch
            .because("the instructions are not those that the user signed")
    });

    if let Some(rehearsal) = daemon.sessions().rehearsals().get_mut(&sandbox) {
        let verdict = rehearsal.tool_calls.rehearse(&examined);
        let reason = verdict.refusal.as_ref().map(|refused| refused.reason);
        rehearsal.notes.add(Decision::just_now(
            sandbox,
            examined.action.entry().to_string(),
            reason,
            1,
        ));
        return Ok(verdict);
    }
    let further = mismatch.or(standing.err());
    let gates = subject.approval_rules.as_ref().map(|approval_rules| &approval_rules.gates);
    let verdict = match gates.and_then(|gates| gates.gate(&examined.action, Some(payload))) {
        Some(gated) => quorum::decide(daemon, sandbox, (examined, further), gated, submission)?,
        None => {
            rule(daemon, sandbox, |calls, pending| calls.decide(pending, examined, further, None))?
        }
    };
    log_ruling(daemon, sandbox, verdict)
}

/// Says what has become of an action that is held.
pub fn inquire(
    daemon: &Daemon,
    sandbox: SandboxId,
    id: &str,
    inquiry: &Inquiry,
) -> Result<Verdict, Refused> {
    let verdict = {
        let log = &mut daemon.log.lock();
        let mut context =
            ApprovalContext::of(daemon, log, sandbox).filter(|context| context.attempt(id).is_ok());
        let held = daemon.sessions().tool_calls(sandbox)?.stage(id, inquiry);
        if let (Err(_), Some(context)) = (&held, &context) {
            context.attempt(id)?.check_not_terminal()?;
        }
        let (mut stage, waiting) = held?;
        match &mut context {
            Some(context) => stage = quorum::settle(context, id, stage)?,
            None if daemon.sessions().tool_calls(sandbox)?.awaits_approvers(id) => {
                return Err(has_ended());
            }
            None => {}
        }
        let cause = match stage {
            Stage::Waiting => return Ok(waiting),
            Stage::Ready => None,
            Stage::Refused(cause) => Some(cause),
        };
        rule(daemon, sandbox, |calls, pending| calls.release(pending, (id, inquiry), cause))?
    };
    log_ruling(daemon, sandbox, verdict)
}

/// Whether the receipt allows each action at all, to whoever asks.
pub fn permits(
    daemon: &Daemon,
    sandbox: SandboxId,
    listing: &Listing,
) -> Result<Vec<bool>, Refused> {
    let subject = subject(daemon, sandbox)?;
    let (tool_policy, tier) =
        (&subject.tool_policy, standing(daemon, &subject, &listing.behalf)?.tier);
    let is_rehearsal = daemon.sessions().rehearsals().contains_key(&sandbox);
    let permits = |action: &String| {
        CompiledToolPolicy::action(action).is_ok_and(|action| {
            is_rehearsal
                || (tool_policy.check_scope(&action).is_ok()
                    && tool_policy.required_tier(&action) <= tier)
        })
    };
    Ok(listing.actions.iter().map(permits).collect())
}

fn subject(daemon: &Daemon, sandbox: SandboxId) -> Result<Arc<Subject>, Refused> {
    Ok(Arc::clone(&daemon.sessions().tool_calls(sandbox)?.subject))
}

/// A launch shows manifests, which are public, and proves no key. So it gives no higher tier.
fn standing(daemon: &Daemon, subject: &Subject, behalf: &Behalf) -> Result<Standing, Refused> {
    match (&behalf.credentials, subject.agent.clone()) {
        (Some(credentials), _) => {
            credentials.standing(subject.tool_policy.policy(), daemon.clock.read().now)
        }
        (None, None) => Ok(Standing::default()),
        (None, agent) => Ok(Standing { agent, tier: Tier::SignedKnown }),
    }
}
