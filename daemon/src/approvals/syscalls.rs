//! Gates on what the kernel and the relay see. A gated system call is refused, which opens a
//! request. Once that is approved, a permit lifts the gate for one use.

use std::time::Duration;

use drp_protocol::api::{Request, RequestState};
use drp_protocol::ep::{self, Attempt, Attestation, Enforcement};
use drp_protocol::micro::{self, Target};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::scope::{Action, Resource, Verb};

use super::{ApprovalContext, ApprovalRules, Wanted};
use crate::daemon::{Daemon, State, internal};
use crate::kernel::boot_clock;

/// The kernel knows files here by a second name too, whose boundaries a permit would lift unseen.
const ALIASED: [&[u8]; 2] = [b"/proc/", b"/dev/pts/"];

impl ApprovalRules {
    /// Whether a gate is all that denies `action`.
    pub fn only_gates(&self, action: &Action) -> bool {
        matches!(action.entry().verb, Verb::Kernel(_))
            && self.gates.gate(action, None).is_some()
            && self.rules.boundary_for(action).is_none()
    }

    fn target(&self, action: &Action) -> Result<Target, Refused> {
        // The relay takes a permit for a grant.
        if matches!(action.entry().resource, Resource::Network(_))
            && self.rules.grant_for(action).is_none()
        {
            return Err(Reason::ActionNotInScope
                .because("the receipt does not grant it, and no approval does"));
        }
        let is_liftable = |target: &Target| !matches!(target, Target::Kernel(_, name) if ALIASED.iter().any(|top| name.starts_with(top)));
        micro::target(action, &self.rules).ok().filter(is_liftable).ok_or_else(|| {
            Reason::ApprovalRefused.because(
                "it needs approval, which cannot be had for a path of over 1024 bytes, one in /proc \
                 or /dev/pts, or a DNS server",
            )
        })
    }
}

/// Opens a request for each refusal that has come in, and lets through what has been approved.
pub fn advance(daemon: &Daemon, state: &mut State) {
    let refused =
        Vec::from_iter(daemon.evidence.desk().gates.iter_mut().filter_map(|(&cgroup, gate)| {
            gate.subject
                .approval_rules
                .is_some()
                .then(|| (cgroup, std::mem::take(&mut gate.refused)))
        }));
    for (cgroup, refused) in refused {
        let Some(mut context) = ApprovalContext::of(daemon, state, cgroup) else { continue };
        // What fails here stays refused, and `drpctl request` says why.
        for (action, at) in refused {
            drop(context.after_refusal(&action, at));
        }
        drop(context.expire_overdue().and_then(|()| context.release_waiting()));
    }
}

/// `drpctl request`, for an action that a policy gates.
pub fn ask(
    context: &mut ApprovalContext<'_>,
    action: &Action,
    statement: &str,
) -> Option<Result<Request, Refused>> {
    let statement = Some(statement.to_owned()).filter(|words| !words.is_empty());
    context.approval_rules.only_gates(action).then(|| {
        let id = match context.in_force(action)? {
            Some(id) => id,
            None => context.request(action, Attestation { statement, ..Attestation::default() })?,
        };
        as_request(context, &id)
    })
}

pub fn as_request(context: &ApprovalContext<'_>, id: &str) -> Result<Request, Refused> {
    let attempt = context.attempt(id)?;
    let ep::Request { request_id, action, initiator_attestation, .. } = attempt.request();
    Ok(Request {
        request_id: request_id.clone(),
        session_id: action.provenance.session_id.clone(),
        action: action.target.resource.clone(),
        reason: initiator_attestation.statement.clone().unwrap_or_default(),
        state: match attempt.state() {
            ep::State::Denied | ep::State::Expired => RequestState::Declined,
            ep::State::Committed => RequestState::Approved,
            _ if context.is_ready(attempt) => RequestState::Approved,
            _ => RequestState::Waiting,
        },
    })
}

impl ApprovalContext<'_> {
    fn request(&mut self, action: &Action, attestation: Attestation) -> Result<String, Refused> {
        let approval_rules = self.approval_rules.clone();
        approval_rules.target(action)?;
        let gated = approval_rules
            .gates
            .gate(action, None)
            .ok_or_else(|| internal("the action has no gate"))?;
        let (id, opening) = self.prepare(Wanted {
            action,
            payload: None,
            gated,
            attestation,
            enforcement: Enforcement::Standard,
        })?;
        opening.map_or(Ok(()), |step| self.record(step)).map(|()| id)
    }

    fn after_refusal(&mut self, action: &Action, at: Duration) -> Result<(), Refused> {
        let released =
            self.state.sessions.get(&self.cgroup).and_then(|session| session.released.as_ref());
        let was_before_release =
            released.is_some_and(|(last, since)| last == action && at < *since);
        if was_before_release || self.in_force(action)?.is_some() {
            return Ok(());
        }
        let id = self.request(action, Attestation::default())?;
        // It may have waited behind a permit that the agent has not used, and takes the place of that.
        if self.is_ready(self.attempt(&id)?) { self.release(&id, action) } else { Ok(()) }
    }

    /// The request whose permit for `action` is in the kernel, and unspent.
    fn in_force(&self, action: &Action) -> Result<Option<String>, Refused> {
        let unspent = self.state.kernel.unspent_permit(self.cgroup).map_err(internal)?;
        let is_for_this =
            unspent.is_some_and(|target| self.approval_rules.target(action) == Ok(target));
        let resource = action.entry().to_string();
        let last = self.attempts().iter().rfind(|one| {
            one.state() == ep::State::Committed && one.request().action.target.resource == resource
        });
        Ok(last.filter(|_| is_for_this).map(|one| one.request().request_id.clone()))
    }

    /// The kernel holds one permit for a session, so others that are approved wait until that is spent.
    pub(super) fn release_waiting(&mut self) -> Result<(), Refused> {
        let approved = self.attempts().iter().filter(|one| self.is_ready(one));
        let of_syscalls =
            approved.map(Attempt::request).filter(|one| one.action.payload_hash.is_none());
        for (id, action) in Vec::from_iter(
            of_syscalls
                .map(|one| (one.request_id.clone(), micro::parse(&one.action.target.resource))),
        ) {
            let action = action?;
            let has_room = match self.approval_rules.target(&action)? {
                Target::Kernel(..) => {
                    self.state.kernel.unspent_permit(self.cgroup).map_err(internal)?.is_none()
                }
                _ => self.daemon.relay.is_running(),
            };
            if has_room {
                self.release(&id, &action)?;
            }
        }
        Ok(())
    }

    fn release(&mut self, id: &str, action: &Action) -> Result<(), Refused> {
        let (target, expires_at) =
            (self.approval_rules.target(action)?, self.attempt(id)?.request().expires_at);
        if !self.commit(id)? {
            return Ok(());
        }
        let left = Duration::try_from(expires_at.duration_since(self.daemon.clock.read().now))
            .unwrap_or_default();
        match target {
            Target::Kernel(operation, name) => {
                self.state
                    .kernel
                    .lift(self.cgroup, operation, &name, boot_clock() + left)
                    .map_err(internal)?;
            }
            Target::Relay(peer) => drop(self.daemon.relay.permit(self.cgroup, &peer, left)),
            Target::Gate => {}
        }
        if let Some(session) = self.state.sessions.get_mut(&self.cgroup) {
            session.released = Some((action.clone(), boot_clock()));
        }
        Ok(())
    }
}
