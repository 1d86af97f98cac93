//! One session, from its launch until its end is in the log.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use drp_enforcer::{Sandbox, SandboxId};
use drp_ledger::SessionSigner;
use drp_protocol::acta::manifest::Agent;
use drp_protocol::api::{Ended, SessionInfo};
use drp_protocol::digest::Digest;
use drp_protocol::ep::Attempt;
use drp_protocol::hosts::Hosts;
use drp_protocol::keys::SigningKey;
use drp_protocol::log::{Cause, Ending, Event};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::{Action, Rules};
use drp_protocol::token::Token;
use jiff::Timestamp;
use tokio::sync::watch;

use super::kept_receipt::KeptReceipt;
use super::pending::PendingEvents;
use super::shared_names::SharedNames;
use super::tool_calls::ToolCalls;
use crate::config::Config;

/// How long a caller waits for killed processes to go. One can be stuck in the kernel for longer.
const KILL_TIMEOUT: Duration = Duration::from_secs(10);

/// What a session is made from, at its launch or when it is adopted.
pub struct Beginning<'a> {
    pub token: &'a Token,
    pub key: SigningKey,
    pub receipt: &'a Receipt,
    /// The receipt's, with the daemon's own boundaries.
    pub rules: &'a Rules,
    pub agent: Option<Agent>,
    pub sandbox: Sandbox,
    pub pid: u32,
    pub command: Vec<String>,
    pub parent_session: Option<String>,
    /// The time at which the boot clock read zero.
    pub epoch: Timestamp,
    /// On the boot clock.
    pub deadline: Duration,
}

pub struct Session {
    pub info: SessionInfo,
    pub sandbox: Sandbox,
    pub receipt: KeptReceipt,
    pub signer: Arc<SessionSigner>,
    pub pending: PendingEvents,
    pub tool_calls: ToolCalls,
    /// When a micro-receipt was last asked for, on the boot clock.
    pub asked_at: Option<Duration>,
    /// Its requests for approval under a policy. They change only under the log's lock.
    pub attempts: Arc<Vec<Attempt>>,
    /// The system call that was last let through by one, and when on the boot clock.
    pub released: Option<(Action, Duration)>,
    pub(super) shared_names: SharedNames,
    /// What the relay is told, until it has been.
    pub(super) hosts: Option<Hosts>,
    /// How often the log says that it ran into each limit.
    pub(super) limits_reached: HashMap<String, u64>,
    /// Whether it is frozen until it is halted.
    pub(super) is_being_revoked: bool,
    /// Why it was halted, if it has been.
    pub(super) cause: Option<Cause>,
    pub(super) ending: watch::Sender<Option<Ending>>,
}

impl Session {
    pub fn new(beginning: Beginning<'_>, config: &Config) -> Result<Self, Refused> {
        let Beginning {
            token,
            key,
            receipt,
            rules,
            agent,
            sandbox,
            pid,
            command,
            parent_session,
            epoch,
            deadline,
        } = beginning;
        let mut tool_calls = ToolCalls::new(receipt, rules, agent.clone())?;
        tool_calls.deadline = deadline;
        let info = SessionInfo {
            session_id: token.session_id.clone(),
            delegation_id: token.receipt_hash,
            uid: token.uid,
            pid,
            command,
            started_at: token.issued_at,
            not_after: token.not_after,
            platform: token.platform.clone(),
            enforcer: token.enforcer,
            time_status: token.time_status,
            denials: 0,
            paused: None,
            parent_session,
            request: None,
            risk: None,
            approvals: Vec::new(),
        };
        Ok(Self {
            info,
            sandbox,
            receipt: KeptReceipt::of(receipt),
            signer: SessionSigner::new(token, key, agent),
            pending: PendingEvents::new(epoch, config.max_actions, config.is_production()),
            hosts: Some(tool_calls.subject.hosts(rules)),
            tool_calls,
            asked_at: None,
            attempts: Arc::default(),
            released: None,
            shared_names: SharedNames::under(rules),
            limits_reached: HashMap::new(),
            is_being_revoked: false,
            cause: None,
            ending: watch::Sender::new(None),
        })
    }

    /// Takes account of an entry that an earlier daemon logged for it. `by_kernel` is as
    /// [`PendingEvents::recall`] has it.
    pub fn recall(&mut self, sequence: u64, event: &Event, by_kernel: &mut Vec<u64>) {
        self.pending.recall(sequence, event, by_kernel);
        self.tool_calls.recall(event);
        if let Event::Approval(step) = event {
            Attempt::take(Arc::make_mut(&mut self.attempts), step);
        } else if let Event::Denial(denial) = event {
            self.info.denials += denial.count;
            if denial.reason == Reason::LimitReached {
                *self.limits_reached.entry(denial.action.clone()).or_default() += denial.count;
            }
        }
    }

    pub fn is_halted(&self) -> bool {
        self.cause.is_some()
    }

    /// Whether its receipt is this one, or is delegated under it.
    pub fn descends_from(&self, receipt: Digest) -> bool {
        self.receipt.lineage.contains(&receipt)
    }

    /// The id of the receipt that the user signed.
    pub fn root(&self) -> Digest {
        self.receipt.lineage.last().copied().unwrap_or(self.info.delegation_id)
    }

    /// Whether it has been refused something that needs approval, or has a request open.
    pub fn awaits_approval(&self) -> bool {
        !self.tool_calls.refused.is_empty()
            || self.attempts.iter().any(|one| !one.state().is_terminal())
    }

    pub fn summary(&self) -> Summary {
        Summary {
            sandbox: self.sandbox.id,
            session_id: self.info.session_id.clone(),
            uid: self.info.uid,
            parent_session: self.info.parent_session.clone(),
            root: self.root(),
            asked_at: self.asked_at,
            attempts: Arc::clone(&self.attempts),
            shared_names: Arc::default(),
            ending: self.ending.clone(),
        }
    }
}

/// What is remembered of a session after it has ended. The fields are those of [`Session`].
#[derive(Clone)]
pub struct Summary {
    pub sandbox: SandboxId,
    pub session_id: String,
    pub uid: u32,
    pub parent_session: Option<String>,
    pub root: Digest,
    pub asked_at: Option<Duration>,
    pub attempts: Arc<Vec<Attempt>>,
    /// Empty until it has ended.
    pub shared_names: Arc<BTreeSet<String>>,
    ending: watch::Sender<Option<Ending>>,
}

impl Summary {
    /// How it ended, once that has been announced.
    pub fn ending(&self) -> Option<Ending> {
        *self.ending.borrow()
    }

    /// Tells those who wait for it.
    pub fn announce(&self, ending: Ending) {
        self.ending.send_replace(Some(ending));
    }

    /// Waits until its end is announced, or for [`KILL_TIMEOUT`] from now.
    pub fn ended(&self) -> impl Future<Output = Ended> + use<> {
        let (session_id, mut ending) = (self.session_id.clone(), self.ending.subscribe());
        let limit = tokio::time::Instant::now() + KILL_TIMEOUT;
        async move {
            drop(tokio::time::timeout_at(limit, ending.wait_for(Option::is_some)).await);
            Ended { session_id, ending: *ending.borrow() }
        }
    }
}
