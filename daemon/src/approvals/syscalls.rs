//! Gates on what the kernel and the relay see. A gated system call is refused, which opens a
//! request. Once that is approved, a permit lifts the gate for one use.

use std::time::Duration;

use drp_enforcer::{Permit, boot_clock};
use drp_protocol::api::{Request, RequestState};
use drp_protocol::ep::{self, Attempt, Attestation, Enforcement};
use drp_protocol::micro::{self, Target};
use drp_protocol::reason::Refused;
use drp_protocol::scope::Action;

use super::context::{ApprovalContext, Wanted};
use crate::daemon::Daemon;
use crate::errors::internal;
use crate::log::Writer;

/// Opens a request for each refusal that has come in, and lets through what has been approved.
pub fn advance(daemon: &Daemon, log: &mut Writer<'_>) {
    let mut sessions = daemon.sessions();
    let waiting = sessions.all().filter(|session| session.awaits_approval());
    let waiting = Vec::from_iter(
        waiting.map(|one| (one.sandbox.id, std::mem::take(&mut one.tool_calls.refused))),
    );
    drop(sessions);
    for (id, refused) in waiting {
        let Some(mut context) = ApprovalContext::of(daemon, log, id) else { continue };
        // What fails here stays refused, and `drpctl request` says why.
        for (action, at) in refused {
            drop(context.after_refusal(&action, at));
        }
        drop(context.expire_overdue().and_then(|()| context.release_waiting()));
    }
}

/// `drpctl request`, for an action that a policy gates.
pub fn ask(
    context: &mut ApprovalContext<'_, '_>,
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

pub fn as_request(context: &ApprovalContext<'_, '_>, id: &str) -> Result<Request, Refused> {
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

impl ApprovalContext<'_, '_> {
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
        let released = self.daemon.sessions().get(self.session.sandbox)?.released.clone();
        let was_before_release =
            released.is_some_and(|(last, since)| last == *action && at < since);
        if was_before_release || self.in_force(action)?.is_some() {
            return Ok(());
        }
        let id = self.request(action, Attestation::default())?;
        // It may have waited behind a permit that the agent has not used, and takes the place of that.
        if self.is_ready(self.attempt(&id)?) { self.release(&id, action) } else { Ok(()) }
    }

    /// The request whose permit for `action` is in the kernel, and unspent.
    fn in_force(&self, action: &Action) -> Result<Option<String>, Refused> {
        let is_for_this = match (self.unspent_permit()?, self.approval_rules.target(action)) {
            (Some(permit), Ok(Target::Kernel(operation, name))) => {
                (permit.operation, permit.name) == (operation as u8, name)
            }
            _ => false,
        };
        let resource = action.entry().to_string();
        let last = self.attempts().iter().rfind(|one| {
            one.state() == ep::State::Committed && one.request().action.target.resource == resource
        });
        Ok(last.filter(|_| is_for_this).map(|one| one.request().request_id.clone()))
    }

    fn unspent_permit(&self) -> Result<Option<Permit>, Refused> {
        self.daemon.enforcer.unspent_permit(self.session.sandbox).map_err(internal)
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
                Target::Kernel(..) => self.unspent_permit()?.is_none(),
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
                let deadline = (boot_clock() + left).into();
                let permit =
                    Permit { operation: operation as u8, name, deadline, lifts_denial: true };
                self.daemon.enforcer.permit(self.session.sandbox, permit).map_err(internal)?;
            }
            Target::Relay(peer) => {
                drop(self.daemon.relay.permit(self.session.sandbox, &peer, left))
            }
            Target::ToolCall => {}
        }
        self.daemon.sessions().get(self.session.sandbox)?.released =
            Some((action.clone(), boot_clock()));
        Ok(())
    }
}
