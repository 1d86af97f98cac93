//! Approval of single actions under a receipt's policies.
//!
//! Each step of an attempt is decided under the daemon's lock, is on the disk before it counts, and
//! is read back from the log after a restart. So an approval is consumed before its action is
//! released, and a crash in between loses the action rather than repeating it.

pub mod approver_stats;
pub mod directories;
pub mod syscalls;

use std::sync::Arc;

use drp_fleet::Follower;
use drp_protocol::api::{Dossier, Poll};
use drp_protocol::ep::verify::{self, Options, Trust};
use drp_protocol::ep::{
    self, Answer, Approvals, Attempt, Attestation, Change, Enforcement, Gated, Gates, Opening,
    Policy, Request, Step,
};
use drp_protocol::json;
use drp_protocol::keys::random;
use drp_protocol::log::Event;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::{Action, Rules};
use drp_protocol::text::excerpt;
use drp_protocol::version::V1;
use jiff::Timestamp;
use serde_json::Value;

use crate::caller::Caller;
use crate::daemon::{Daemon, State, internal, log_failure};
use crate::evidence::writer;
use crate::requests::running;
use crate::session::Session;
use crate::tool_calls::answers::with_tool_calls;

/// How many requests may be open under one user's receipt, and how many a session may make.
const AT_ONCE: usize = 16;
const IN_ALL: usize = 256;

/// What a session's receipt says about approvals.
pub struct ApprovalRules {
    pinned: Approvals,
    pub gates: Gates,
    /// With the daemon's own boundaries, and without the gates.
    rules: Rules,
}

impl ApprovalRules {
    /// `None` if the receipt has no policies.
    pub fn of(receipt: &Receipt, rules: &Rules) -> Result<Option<Arc<Self>>, Refused> {
        let scope = &receipt.terms().scope;
        let Some(pinned) = scope.approvals.clone() else { return Ok(None) };
        Ok(Some(Arc::new(Self { pinned, gates: Gates::of(scope)?, rules: rules.clone() })))
    }

    fn policy_of(&self, attempt: &Attempt) -> Result<&Policy, Refused> {
        let policy = self.gates.policy(&attempt.request().action.policy_id);
        policy.ok_or_else(|| internal("a request is under none of its receipt's policies"))
    }
}

/// An action that needs approval.
pub struct Wanted<'a> {
    pub action: &'a Action,
    pub payload: Option<&'a Value>,
    pub gated: Gated<'a>,
    pub attestation: Attestation,
    pub enforcement: Enforcement,
}

/// The daemon's hold on one running session's attempts.
pub struct ApprovalContext<'a> {
    daemon: &'a Daemon,
    state: &'a mut State,
    cgroup: u64,
    approval_rules: Arc<ApprovalRules>,
    /// In whole seconds, which every verifier reads alike.
    now: Timestamp,
}

impl<'a> ApprovalContext<'a> {
    /// `None` if the session has no policies, or has ended.
    pub fn of(daemon: &'a Daemon, state: &'a mut State, cgroup: u64) -> Option<Self> {
        let approval_rules =
            with_tool_calls(daemon, cgroup, |gate| gate.subject.approval_rules.clone()).ok()??;
        state.sessions.get(&cgroup).filter(|session| !session.is_halted())?;
        let now = Timestamp::from_second(daemon.clock.read().now.as_second()).ok()?;
        Some(Self { daemon, state, cgroup, approval_rules, now })
    }

    /// The same for the session that has the request `id`, among those that `is_visible` admits.
    pub fn with_request(
        daemon: &'a Daemon,
        state: &'a mut State,
        id: &str,
        is_visible: impl Fn(&Session) -> bool,
    ) -> Result<Self, Refused> {
        let has_it = |session: &Session| {
            session.attempts.iter().any(|one| one.request().request_id == id) && is_visible(session)
        };
        let cgroup = running(state, has_it).map_err(|_| unknown(id))?.cgroup.id;
        Self::of(daemon, state, cgroup).ok_or_else(|| unknown(id))
    }

    fn attempts(&self) -> &[Attempt] {
        self.state.sessions.get(&self.cgroup).map_or(&[], |session| &session.attempts)
    }

    /// Those of every session under the same user's receipt, or an agent could launch a sub-agent to
    /// ask again.
    fn attempts_of_kin(&self) -> impl Iterator<Item = &Attempt> {
        let root = self.state.sessions.get(&self.cgroup).and_then(|own| own.lineage.last());
        let all = self.state.sessions.values().chain(&self.state.ended);
        all.filter(move |one| one.lineage.last() == root).flat_map(|one| &one.attempts)
    }

    pub fn attempt(&self, id: &str) -> Result<&Attempt, Refused> {
        self.attempts().iter().find(|one| one.request().request_id == id).ok_or_else(|| unknown(id))
    }

    /// The id of the request for an action, with the step that opens it unless it is open already.
    pub fn prepare(&mut self, wanted: Wanted<'_>) -> Result<(String, Option<Step>), Refused> {
        self.expire_overdue()?;
        let (resource, payload_hash) =
            (wanted.action.entry().to_string(), wanted.payload.map(json::digest));
        let is_for_this = |one: &&Attempt| {
            let action = &one.request().action;
            (&action.target.resource, action.payload_hash, action.enforcement_class)
                == (&resource, payload_hash, wanted.enforcement)
        };
        let is_open = |one: &&Attempt| !one.state().is_terminal();
        if let Some(known) = self.attempts().iter().filter(is_open).find(is_for_this) {
            return Ok((known.request().request_id.clone(), None));
        }
        let denied = self.attempts_of_kin().filter(|one| one.state() == ep::State::Denied);
        let ends = denied.filter(is_for_this).map(|one| one.request().expires_at);
        if let Some(end) = ends.max().filter(|&end| self.now <= end) {
            return Err(Reason::ApprovalRefused.because(format_args!(
                "an approver denied it, and nobody is asked again before {end}"
            )));
        }
        let open = self.attempts_of_kin().filter(is_open).count();
        if open >= AT_ONCE || self.attempts().len() >= IN_ALL {
            return Err(Reason::ResourcesExhausted.because(format_args!(
                "it needs approval, and {AT_ONCE} requests may be open under a receipt, and a session may make {IN_ALL}"
            )));
        }
        let session = &self.state.sessions.get(&self.cgroup).ok_or_else(|| unknown(""))?.info;
        let request = Request::new(Opening {
            action: wanted.action,
            payload: wanted.payload,
            gated: wanted.gated,
            attestation: wanted.attestation,
            enforcement: wanted.enforcement,
            host: &rustix::system::uname().nodename().to_string_lossy(),
            delegation_id: session.delegation_id,
            session_id: &session.session_id,
            directory: &directories::pinned(self.state, &self.approval_rules.pinned)?,
            previous: self.state.ledger.last_trust_receipt().map_err(log_failure)?,
            now: self.now,
            random: random().map_err(internal)?,
        })?;
        Ok((request.request_id.clone(), Some(Attempt::open(request))))
    }

    /// Puts a step on the disk, and only then in force.
    pub fn record(&mut self, step: Step) -> Result<(), Refused> {
        let event = Event::Approval(Box::new(step.clone()));
        writer::append_in_order(self.daemon, self.state, self.cgroup, event)?;
        if let Some(session) = self.state.sessions.get_mut(&self.cgroup) {
            Attempt::take(&mut session.attempts, &step);
        }
        Ok(())
    }

    pub fn expire(&mut self, id: &str, cause: &str) -> Result<(), Refused> {
        self.record(self.attempt(id)?.expire(cause, self.now)?)
    }

    pub fn expire_overdue(&mut self) -> Result<(), Refused> {
        while let Some(overdue) = self.attempts().iter().find(|one| one.is_overdue(self.now)) {
            self.record(overdue.expire("its window closed", self.now)?)?;
        }
        Ok(())
    }

    /// Whether enough have approved and, with a shared log, the nonce is this host's to consume.
    pub fn is_ready(&self, attempt: &Attempt) -> bool {
        let is_ours =
            |shared: &Follower| shared.has_consumed(&attempt.request().nonce).unwrap_or(false);
        attempt.state() == ep::State::Approved && self.daemon.shared.as_ref().is_none_or(is_ours)
    }

    /// Consumes an approval, or has it expire if it no longer holds. Says whether it was consumed.
    pub fn commit(&mut self, id: &str) -> Result<bool, Refused> {
        let (attempt, key) = (self.attempt(id)?, &self.daemon.identity.approval_key);
        attempt.check_not_terminal()?;
        if !self.is_ready(attempt) {
            return Err(Reason::ApprovalRequired.because("it is not ready to be consumed"));
        }
        let directory = directories::pinned(self.state, &self.approval_rules.pinned)?;
        let policy = self.approval_rules.policy_of(attempt)?;
        let step = match attempt.commit(policy, &directory, self.now) {
            Ok(step) => step,
            Err(refused) => return self.expire(id, &refused.message).map(|()| false),
        };
        if let Change::Receipt(receipt) = &step.change {
            let whole = self.state.ledger.with_next_proof(receipt, key).map_err(log_failure)?;
            let trust = Trust {
                log_public_key: Some(key.public()),
                ..Trust::of_directory(directory.key())
            };
            verify::verify(
                &whole,
                &trust,
                Options { admit: true, now: Some(self.now), policy: Some(policy) },
            )?;
        }
        self.record(step).map(|()| true)
    }

    pub fn dossier(&self, id: &str) -> Result<Dossier, Refused> {
        let attempt = self.attempt(id)?;
        attempt.check_not_terminal()?;
        Ok(Dossier {
            version: V1,
            request: attempt.request().clone(),
            policy: self.approval_rules.policy_of(attempt)?.clone(),
            directory: directories::pinned(self.state, &self.approval_rules.pinned)?,
        })
    }
}

/// Takes an approver's answer. If that completes the approval of a system call, it is let through.
pub fn answer(daemon: &Daemon, caller: &Caller, id: &str, answer: Answer) -> Result<Poll, Refused> {
    let is_visible = |session: &Session| caller.may_see(session.info.uid);
    let answered = {
        let state = &mut *daemon.lock();
        let mut context = ApprovalContext::with_request(daemon, state, id, is_visible)?;
        context.expire_overdue()?;
        let Dossier { policy, directory, .. } = context.dossier(id)?;
        context.record(context.attempt(id)?.answer(answer, &policy, &directory, context.now)?)?;
        context.release_waiting()?;
        context.attempt(id)?.clone()
    };
    let consumed = consume(daemon, &answered).map_err(|refused| {
        refused
            .reason
            .because(format_args!("the answer is taken, and the action waits: {}", refused.message))
    })?;
    tokio::runtime::Handle::current().block_on(daemon.relay.ping());
    Ok(consumed.unwrap_or_else(|| poll(&answered)))
}

/// Tries again for each approval that the shared log has yet to grant to this host.
pub fn consume_in_fleet(daemon: &Daemon) {
    let approved = |session: &Session| {
        Vec::from_iter(
            session.attempts.iter().filter(|one| one.state() == ep::State::Approved).cloned(),
        )
    };
    let all = Vec::from_iter(daemon.lock().sessions.values().flat_map(approved));
    // What fails stays held, until its window closes.
    all.iter().for_each(|attempt| drop(consume(daemon, attempt)));
}

/// Consumes an approval's nonce in the shared log, if that is due, and says what came of it.
fn consume(daemon: &Daemon, attempt: &Attempt) -> Result<Option<Poll>, Refused> {
    let Request { request_id: id, nonce, .. } = attempt.request();
    let Some(shared) = &daemon.shared else { return Ok(None) };
    if attempt.state() != ep::State::Approved || shared.has_consumed(nonce)? {
        return Ok(None);
    }
    let outcome = shared.consume(nonce, &daemon.identity.log_key, &daemon.identity.key);
    let state = &mut *daemon.lock();
    let mut context = ApprovalContext::with_request(daemon, state, id, |_| true)?;
    match outcome {
        Ok(()) => context.release_waiting()?,
        Err(refused) if refused.reason == Reason::ApprovalReplayed => {
            context.expire(id, &refused.message)?
        }
        Err(refused) => return Err(refused),
    }
    context.attempt(id).map(poll).map(Some)
}

pub fn poll(attempt: &Attempt) -> Poll {
    let Request { request_id, action, required_approvals, .. } = attempt.request();
    let signers = attempt.answers().iter().filter_map(|answer| answer.context["approver"].as_str());
    Poll {
        request_id: request_id.clone(),
        action: action.target.resource.clone(),
        policy_id: action.policy_id.clone(),
        state: attempt.state(),
        signed_by: signers.map(str::to_owned).collect(),
        required_approvals: *required_approvals,
    }
}

fn unknown(id: &str) -> Refused {
    Reason::NotFound.because(format_args!(
        "no running session of yours has a request `{}`; `drpctl approve --list` shows those that wait",
        excerpt(id)
    ))
}
