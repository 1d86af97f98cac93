//! What the daemon's parts share.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::fmt::Display;
use std::sync::{Arc, Mutex, MutexGuard};

use drp_fleet::Follower;
use drp_ledger::{Circumstances, Ledger, NewEntry};
use drp_protocol::acta::keyring::Keyring;
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::log::{Acknowledgement, Entry, Event, Record};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::{self, Known, Revocation};
use drp_protocol::signed::Signed;
use jiff::Timestamp;

use crate::clock::Clock;
use crate::config::Config;
use crate::evidence::Evidence;
use crate::hashing::{Digests, Tickets};
use crate::identity::Identity;
use crate::kernel::Kernel;
use crate::launch::Scopes;
use crate::model::Measuring;
use crate::rehearsal::Rehearsals;
use crate::relay::link::Link;
use crate::session::Session;
use crate::tool_calls::clients::Clients;

pub struct Daemon {
    pub config: Config,
    pub identity: Identity,
    pub scopes: Scopes,
    /// `None` if the kernel hashes programs itself.
    pub digests: Option<Digests>,
    pub tickets: Arc<Tickets>,
    pub clients: Arc<Clients>,
    pub measuring: Measuring,
    pub rehearsals: Rehearsals,
    pub relay: Link,
    pub clock: Clock,
    /// `None` unless the host shares a log with others.
    pub shared: Option<Follower>,
    pub evidence: Evidence,
    /// The last one of degraded operation, which may have run out.
    pub acknowledgement: Mutex<Option<Acknowledgement>>,
    pub state: Mutex<State>,
}

/// One lock covers the log, the kernel and the sessions, so that a launch and a revocation cannot
/// pass each other. Nothing slower than a write to the log is done under it.
pub struct State {
    pub ledger: Ledger,
    /// Signs Acta receipts.
    pub keyring: Keyring,
    /// The latest time that an entry has been given.
    pub latest_time: Timestamp,
    pub kernel: Kernel,
    /// The sessions that have not ended, by cgroup.
    pub sessions: BTreeMap<u64, Session>,
    /// The latest to have ended, for their launchers to ask about.
    pub ended: VecDeque<Session>,
    /// Revocations that the log has not taken. They hold until the daemon stops.
    pub unlogged_revocations: HashMap<Digest, Signed<Revocation>>,
    /// Drift that it has not taken, likewise.
    pub unlogged_drifts: HashMap<Digest, NewEntry>,
}

impl Daemon {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Runs work that blocks, off the thread that serves the API.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> T + Send + 'static,
    ) -> T {
        let daemon = Arc::clone(self);
        match tokio::task::spawn_blocking(move || work(&daemon)).await {
            Ok(result) => result,
            // The runtime is shutting down, and will drop this task too.
            Err(_) => std::future::pending().await,
        }
    }

    /// Appends to the log. When this returns, the entries are on the disk.
    pub fn append(&self, state: &mut State, entries: Vec<NewEntry>) -> Result<Vec<Entry>, Refused> {
        let acknowledgement = lock(&self.acknowledgement).clone();
        let host = self.circumstances(acknowledgement.as_ref());
        state.latest_time = state.latest_time.max(host.now);
        state.ledger.append(entries, &host, &state.keyring).map_err(log_failure)
    }

    pub fn circumstances<'a>(
        &'a self,
        acknowledgement: Option<&'a Acknowledgement>,
    ) -> Circumstances<'a> {
        let time = self.clock.read();
        Circumstances {
            platform: self.identity.platform(),
            now: time.now,
            time_status: time.status,
            acknowledgement,
            daemon_key: &self.identity.key,
        }
    }

    /// The first entry of its kind for its receipt: one that the log holds, or else `new`.
    pub fn append_once(
        &self,
        state: &mut State,
        receipt: Digest,
        new: NewEntry,
    ) -> Result<Entry, Refused> {
        match state.find(new.event.kind(), receipt)? {
            Some(known) => Ok(known.entry),
            None => {
                self.append(state, vec![new])?.pop().ok_or_else(|| internal("nothing was appended"))
            }
        }
    }
}

impl State {
    pub fn find(&self, kind: &str, receipt: Digest) -> Result<Option<Record>, Refused> {
        self.ledger.find(kind, receipt).map_err(log_failure)
    }

    pub fn revocation_of(&self, receipt: Digest) -> Result<Option<Signed<Revocation>>, Refused> {
        // One that has not been logged can only add a cascade to one that has.
        if let Some(unlogged) = self.unlogged_revocations.get(&receipt) {
            return Ok(Some(unlogged.clone()));
        }
        let last = self.ledger.find_last(Event::REVOCATION, receipt).map_err(log_failure)?;
        match last.map(|record| record.payload.event) {
            Some(Event::Revocation { revocation }) => Ok(Some(revocation)),
            Some(_) => {
                Err(Reason::LogDamaged.because("a revocation in the log has another payload"))
            }
            None => Ok(None),
        }
    }

    /// The revocation that holds for a receipt, which may be an ancestor's.
    pub fn revocation_for(&self, receipt: &Receipt) -> Result<Option<Signed<Revocation>>, Refused> {
        revocation::holding(receipt, |id| {
            let is_anchored =
                receipt.parent().is_some() && self.find(Event::RECEIPT, id)?.is_some();
            Ok(Known { is_anchored, revocation: self.revocation_of(id)? })
        })
    }

    /// Whether `session` is the one in `cgroup`, or was launched from inside that.
    pub fn is_within(&self, session: &Session, cgroup: u64) -> bool {
        self.sessions.get(&cgroup).is_some_and(|own| {
            session.cgroup.id == cgroup
                || session.info.parent_session.as_ref() == Some(&own.info.session_id)
        })
    }

    /// A session, and each running one that it was launched from inside.
    pub fn with_parents<'a>(&'a self, session: &'a Session) -> impl Iterator<Item = &'a Session> {
        std::iter::successors(Some(session), |child| {
            let id = child.info.parent_session.as_ref()?;
            self.sessions.values().find(|other| other.info.session_id == *id)
        })
    }

    pub fn is_any_revoked(&self, receipts: &[Digest]) -> bool {
        receipts.iter().any(|&receipt| matches!(self.revocation_of(receipt), Ok(Some(_))))
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic ends the process, so no lock is ever poisoned")
}

/// The log's copy of a receipt.
pub fn anchored_receipt(log: &Ledger, id: Digest) -> Result<Receipt, Refused> {
    match log.find(Event::RECEIPT, id).map_err(log_failure)?.map(|record| record.payload.event) {
        Some(Event::Receipt { receipt }) => Receipt::parse(&json::canonical(&receipt)),
        _ => Err(Reason::NotFound.because(format_args!(
            "the log does not hold the receipt {id}; name the receipt's file"
        ))),
    }
}

pub fn log_failure(error: drp_ledger::Error) -> Refused {
    if let drp_ledger::Error::NotFound(message) = error {
        return Reason::NotFound.because(message);
    }
    tracing::error!("the log failed: {error}");
    match error {
        drp_ledger::Error::Damaged { .. } | drp_ledger::Error::Tree(_) => Reason::LogDamaged
            .because(format_args!("the log has been altered ({error}); restore it from a copy")),
        _ => Reason::LogUnavailable.because(format_args!(
            "the log cannot be read or written ({error}); root must free space in, or repair, \
             the daemon's state directory"
        )),
    }
}

pub fn internal(error: impl Display) -> Refused {
    tracing::error!("{error:#}");
    Reason::InternalError.because(format_args!("{error:#}"))
}
