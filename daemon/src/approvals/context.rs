//! The steps of one session's requests for approval.

use std::sync::Arc;

use drp_enforcer::SandboxId;
use drp_fleet::Follower;
use drp_protocol::api::Dossier;
use drp_protocol::digest::Digest;
use drp_protocol::ep::verify::{self, Options, Trust};
use drp_protocol::ep::{
    self, Attempt, Attestation, Change, Enforcement, Gated, Opening, Request, Step,
};
use drp_protocol::json;
use drp_protocol::keys::random;
use drp_protocol::log::Event;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::scope::Action;
use drp_protocol::text::excerpt;
use drp_protocol::version::V1;
use jiff::Timestamp;
use serde_json::Value;

use super::directories;
use crate::daemon::Daemon;
use crate::errors::{internal, log_failure};
use crate::evidence::writer;
use crate::log::Writer;
use crate::sessions::{ApprovalRules, Session, Summary};

/// How many requests may be open under one user's receipt, and how many a session may make.
const AT_ONCE: usize = 16;
const IN_ALL: usize = 256;

/// An action that needs approval.
pub struct Wanted<'a> {
    pub action: &'a Action,
    pub payload: Option<&'a Value>,
    pub gated: Gated<'a>,
    pub attestation: Attestation,
    pub enforcement: Enforcement,
}

/// One running session's requests, under the log's lock.
pub struct ApprovalContext<'a, 'log> {
    pub(super) daemon: &'a Daemon,
    log: &'a mut Writer<'log>,
    pub(super) session: Summary,
    pub(super) approval_rules: Arc<ApprovalRules>,
    delegation_id: Digest,
    /// In whole seconds, which every verifier reads alike.
    pub(super) now: Timestamp,
}

impl<'a, 'log> ApprovalContext<'a, 'log> {
    /// `None` if the session has no policies, or has ended.
    pub fn of(daemon: &'a Daemon, log: &'a mut Writer<'log>, id: SandboxId) -> Option<Self> {
        Self::find(daemon, log, |session| session.sandbox.id == id)
    }

    /// The same for the session that has the request `id`, among those that `is_visible` admits.
    pub fn with_request(
        daemon: &'a Daemon,
        log: &'a mut Writer<'log>,
        id: &str,
        is_visible: impl Fn(&Session) -> bool,
    ) -> Result<Self, Refused> {
        let has_it = |session: &Session| {
            session.attempts.iter().any(|one| one.request().request_id == id) && is_visible(session)
        };
        Self::find(daemon, log, has_it).ok_or_else(|| unknown(id))
    }

    fn find(
        daemon: &'a Daemon,
        log: &'a mut Writer<'log>,
        is_wanted: impl Fn(&Session) -> bool,
    ) -> Option<Self> {
        let now = Timestamp::from_second(daemon.clock.read().now.as_second()).ok()?;
        let mut sessions = daemon.sessions();
        let session = sessions.find_running(is_wanted).ok()?;
        let (approval_rules, delegation_id) =
            (session.tool_calls.subject.approval_rules.clone()?, session.info.delegation_id);
        Some(Self { daemon, log, session: session.summary(), approval_rules, delegation_id, now })
    }

    pub(super) fn attempts(&self) -> &[Attempt] {
        &self.session.attempts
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
        let related = self.daemon.sessions().under(self.session.root);
        let of_related = || related.iter().flat_map(|one| one.attempts.iter());
        let denied = of_related().filter(|one| one.state() == ep::State::Denied);
        let ends = denied.filter(is_for_this).map(|one| one.request().expires_at);
        if let Some(end) = ends.max().filter(|&end| self.now <= end) {
            return Err(Reason::ApprovalRefused.because(format_args!(
                "an approver denied it, and nobody is asked again before {end}"
            )));
        }
        let open = of_related().filter(is_open).count();
        if open >= AT_ONCE || self.attempts().len() >= IN_ALL {
            return Err(Reason::ResourcesExhausted.because(format_args!(
                "it needs approval, and {AT_ONCE} requests may be open under a receipt, and a session may make {IN_ALL}"
            )));
        }
        let request = Request::new(Opening {
            action: wanted.action,
            payload: wanted.payload,
            gated: wanted.gated,
            attestation: wanted.attestation,
            enforcement: wanted.enforcement,
            host: &rustix::system::uname().nodename().to_string_lossy(),
            delegation_id: self.delegation_id,
            session_id: &self.session.session_id,
            directory: &directories::pinned(self.log, &self.approval_rules.pinned)?,
            previous: self.log.ledger().last_trust_receipt().map_err(log_failure)?,
            now: self.now,
            random: random().map_err(internal)?,
        })?;
        Ok((request.request_id.clone(), Some(Attempt::open(request))))
    }

    /// Puts a step on the disk, and only then in force.
    pub fn record(&mut self, step: Step) -> Result<(), Refused> {
        let event = Event::Approval(Box::new(step.clone()));
        writer::append_in_order(self.daemon, self.log, self.session.sandbox, event)?;
        Attempt::take(Arc::make_mut(&mut self.session.attempts), &step);
        self.daemon.sessions().get(self.session.sandbox)?.attempts =
            Arc::clone(&self.session.attempts);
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
        let directory = directories::pinned(self.log, &self.approval_rules.pinned)?;
        let policy = self.approval_rules.policy_of(attempt)?;
        let step = match attempt.commit(policy, &directory, self.now) {
            Ok(step) => step,
            Err(refused) => return self.expire(id, &refused.message).map(|()| false),
        };
        if let Change::Receipt(receipt) = &step.change {
            let whole = self.log.ledger().with_next_proof(receipt, key).map_err(log_failure)?;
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
            directory: directories::pinned(self.log, &self.approval_rules.pinned)?,
        })
    }
}

fn unknown(id: &str) -> Refused {
    Reason::NotFound.because(format_args!(
        "no running session of yours has a request `{}`; `drpctl approve --list` shows those that wait",
        excerpt(id)
    ))
}
