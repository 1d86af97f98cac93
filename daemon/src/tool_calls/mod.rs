//! Deciding what applications ask about, such as tool calls (sections 6 and 9).
//!
//! A session's [`ToolCalls`] is kept beside its pending, so a decision takes only the desk's lock, and
//! never waits for the disk. The production profile waits for it before it answers.

pub mod answers;
pub mod clients;
mod quorum;
mod state;

use std::sync::Arc;

use drp_protocol::api::{Behalf, Inquiry, Listing, Submission, Verdict};
use drp_protocol::digest::Digest;
use drp_protocol::gate::identity::Standing;
use drp_protocol::gate::risk::Status;
use drp_protocol::gate::{CompiledToolPolicy, Tier};
use drp_protocol::reason::{Reason, Refused};

use self::answers::with_tool_calls;
pub use self::state::ToolCalls;
use self::state::{Stage, Subject};
use crate::approvals::ApprovalContext;
use crate::daemon::Daemon;
use crate::degraded;
use crate::evidence::{Decision, PendingEvents, SessionQueues, writer};

pub fn decide(daemon: &Daemon, cgroup: u64, submission: &Submission) -> Result<Verdict, Refused> {
    let Submission { action, payload, destinations, instructions, shadow, behalf, .. } = submission;
    let subject = subject(daemon, cgroup)?;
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

    if let SessionQueues { rehearsals, gates, .. } = &mut *daemon.evidence.desk()
        && let (Some(notes), Some(gate)) = (rehearsals.get_mut(&cgroup), gates.get(&cgroup))
    {
        let verdict = gate.rehearse(&examined);
        let reason = verdict.refusal.as_ref().map(|refused| refused.reason);
        notes.add(Decision::just_now(cgroup, examined.action.entry().to_string(), reason, 1));
        return Ok(verdict);
    }
    let further = mismatch.or(standing.err());
    let gates = subject.approval_rules.as_ref().map(|approval_rules| &approval_rules.gates);
    let verdict = match gates.and_then(|gates| gates.gate(&examined.action, Some(payload))) {
        Some(gated) => quorum::decide(daemon, cgroup, (examined, further), gated, submission)?,
        None => {
            at_gate(daemon, cgroup, |gate, pending| gate.decide(pending, examined, further, None))?
        }
    };
    see_to_log(daemon, cgroup, verdict)
}

/// Says what has become of an action that is held.
pub fn inquire(
    daemon: &Daemon,
    cgroup: u64,
    id: &str,
    inquiry: &Inquiry,
) -> Result<Verdict, Refused> {
    let verdict = {
        let state = &mut *daemon.lock();
        let mut context = ApprovalContext::of(daemon, state, cgroup)
            .filter(|context| context.attempt(id).is_ok());
        let held = with_tool_calls(daemon, cgroup, |gate| gate.stage(id, inquiry))?;
        if let (Err(_), Some(context)) = (&held, &context) {
            context.attempt(id)?.check_not_terminal()?;
        }
        let (mut stage, waiting) = held?;
        match &mut context {
            Some(context) => stage = quorum::settle(context, id, stage)?,
            None if with_tool_calls(daemon, cgroup, |gate| gate.awaits_approvers(id))? => {
                return Err(ended());
            }
            None => {}
        }
        let cause = match stage {
            Stage::Waiting => return Ok(waiting),
            Stage::Ready => None,
            Stage::Refused(cause) => Some(cause),
        };
        at_gate(daemon, cgroup, |gate, pending| gate.release(pending, (id, inquiry), cause))?
    };
    see_to_log(daemon, cgroup, verdict)
}

/// Whether the receipt allows each action at all, to whoever asks.
pub fn permits(daemon: &Daemon, cgroup: u64, listing: &Listing) -> Result<Vec<bool>, Refused> {
    let subject = subject(daemon, cgroup)?;
    let (tool_policy, tier) =
        (&subject.tool_policy, standing(daemon, &subject, &listing.behalf)?.tier);
    let is_rehearsal = daemon.evidence.desk().rehearsals.contains_key(&cgroup);
    let permits = |action: &String| {
        CompiledToolPolicy::action(action).is_ok_and(|action| {
            is_rehearsal
                || (tool_policy.check_scope(&action).is_ok()
                    && tool_policy.required_tier(&action) <= tier)
        })
    };
    Ok(listing.actions.iter().map(permits).collect())
}

fn subject(daemon: &Daemon, cgroup: u64) -> Result<Arc<Subject>, Refused> {
    daemon
        .evidence
        .desk()
        .gates
        .get(&cgroup)
        .map(|gate| Arc::clone(&gate.subject))
        .ok_or_else(ended)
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

/// Lets `work` rule and file. [`see_to_log`] must follow.
fn at_gate(
    daemon: &Daemon,
    cgroup: u64,
    work: impl FnOnce(&mut ToolCalls, &mut PendingEvents) -> Result<Verdict, Refused>,
) -> Result<Verdict, Refused> {
    let SessionQueues { gates, dockets, .. } = &mut *daemon.evidence.desk();
    let pending =
        dockets.get_mut(&cgroup).map(|(_, pending)| pending).filter(|pending| !pending.is_closed());
    let (gate, pending) = gates.get_mut(&cgroup).zip(pending).ok_or_else(ended)?;
    if !pending.has_room_for_call() {
        return Err(Reason::ResourcesExhausted.because("the log has no room for more of this session's decisions; see `drpctl doctor`, or launch again"));
    }
    work(gate, pending)
}

/// A session that a verdict suspends is frozen before it has the answer.
fn see_to_log(daemon: &Daemon, cgroup: u64, verdict: Verdict) -> Result<Verdict, Refused> {
    daemon.evidence.write_soon();
    let is_strict = daemon.config.is_production() && degraded::in_force(daemon).is_none();
    if is_strict || verdict.status == Status::Suspended {
        let state = &mut *daemon.lock();
        let written = writer::write_prompt(daemon, state, cgroup);
        degraded::enforce(daemon, state);
        written.or_else(|failure| if is_strict { Err(failure) } else { Ok(()) })?;
    }
    Ok(verdict)
}

fn ended() -> Refused {
    Reason::SessionStopped.because("the session has ended")
}
