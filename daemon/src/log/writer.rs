//! The only way to write the log. Holding the writer also keeps others from logging in between, so a
//! check and the entry that follows from it are one step.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, ThreadId};
use std::time::Instant;

use drp_ledger::{Circumstances, Ledger, NewEntry, Submitter};
use drp_privsep::lock;
use drp_protocol::acta::keyring::Keyring;
use drp_protocol::acta::keys::{Algorithm, Jwk};
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::log::{Acknowledgement, Entry, Event, Record, TimestampToken};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::{self, Known, Revocation};
use drp_protocol::signed::Signed;
use jiff::Timestamp;

use super::head::Head;
use super::reserve::{Purpose, Reserve};
use super::revocations::{Revocations, Unlogged, is_stronger};
use crate::clock::Clock;
use crate::errors::{internal, log_failure};
use crate::identity::{self, Identity};

/// What the writer shares with those who do not hold it.
pub(super) struct Host {
    pub identity: Arc<Identity>,
    pub clock: Arc<Clock>,
    pub acknowledgement: Mutex<Option<Acknowledgement>>,
    /// Appending to a log that has lost entries would contradict checkpoints that it has signed.
    pub loss: Option<Refused>,
    pub revocations: Revocations,
    pub reserve: Reserve,
    pub is_production: bool,
    pub entries: AtomicU64,
    /// While the writer is held, by which thread, and when that last made progress.
    pub busy_since: Mutex<Option<(ThreadId, Instant)>>,
}

impl Host {
    pub fn with_circumstances<T>(&self, work: impl FnOnce(&Circumstances<'_>) -> T) -> T {
        let (time, acknowledgement) = (self.clock.read(), lock(&self.acknowledgement).clone());
        work(&Circumstances {
            platform: self.identity.platform(),
            enforcer: self.identity.enforcer,
            now: time.now,
            time_status: time.status,
            acknowledgement: acknowledgement.as_ref(),
            daemon_key: &self.identity.key,
        })
    }

    pub fn note_progress(&self) {
        *lock(&self.busy_since) = Some((thread::current().id(), Instant::now()));
    }
}

pub(super) struct State {
    directory: PathBuf,
    ledger: Ledger,
    /// `None` while the disk has no room for it.
    head: Option<Head>,
    /// Signs Acta receipts.
    keyring: Keyring,
    /// The latest time that an entry has been given.
    latest_time: Timestamp,
    unlogged_drifts: HashMap<Digest, NewEntry>,
}

impl State {
    pub fn new(ledger: Ledger, keyring: Keyring, directory: &Path) -> Self {
        let latest_time =
            ledger.last().ok().flatten().map(|last| last.timestamp).unwrap_or_default();
        let directory = directory.to_owned();
        Self {
            directory,
            ledger,
            head: None,
            keyring,
            latest_time,
            unlogged_drifts: HashMap::new(),
        }
    }
}

pub struct Writer<'a> {
    host: &'a Host,
    state: MutexGuard<'a, State>,
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        *lock(&self.host.busy_since) = None;
    }
}

impl<'a> Writer<'a> {
    pub(super) fn new(host: &'a Host, state: MutexGuard<'a, State>) -> Self {
        host.note_progress();
        Self { host, state }
    }

    /// For reading, and for what the log keeps besides entries.
    pub fn ledger(&self) -> &Ledger {
        &self.state.ledger
    }

    pub fn keyring(&self) -> &Keyring {
        &self.state.keyring
    }

    /// Model drift that the log would not take when it was found, by receipt.
    pub fn unlogged_drifts(&mut self) -> &mut HashMap<Digest, NewEntry> {
        &mut self.state.unlogged_drifts
    }

    /// Appends all of `entries` or none. When this returns, they are on the disk.
    pub fn append(&mut self, entries: Vec<NewEntry>) -> Result<Vec<Entry>, Refused> {
        let (host, state) = (self.host, &mut *self.state);
        host.loss.clone().map_or(Ok(()), Err)?;
        let append = |circumstances: &Circumstances<'_>| {
            state.latest_time = state.latest_time.max(circumstances.now);
            let entries = entries.into_iter().inspect(|_| host.note_progress());
            state.ledger.append(entries, circumstances, &state.keyring)
        };
        let appended = host.with_circumstances(append).map_err(log_failure)?;
        if let Some(size) = appended.last().map(|last| last.sequence + 1) {
            host.entries.store(size, Ordering::Relaxed);
            state.head = state.head.take().or_else(|| Head::open(&state.directory).ok());
            // If this fails, it is behind the log until the next append.
            drop(state.head.as_ref().map(|head| head.record(size)));
        }
        Ok(appended)
    }

    pub fn append_one(&mut self, new: NewEntry) -> Result<Entry, Refused> {
        self.append(vec![new])?.pop().ok_or_else(|| internal("nothing was appended"))
    }

    /// The first entry of its kind for its receipt: one that the log holds, or else `new`.
    pub fn append_once(&mut self, receipt: Digest, new: NewEntry) -> Result<Entry, Refused> {
        match self.find(new.event.kind(), receipt)? {
            Some(known) => Ok(known.entry),
            None => self.append_one(new),
        }
    }

    pub fn find(&self, kind: &str, receipt: Digest) -> Result<Option<Record>, Refused> {
        self.ledger().find(kind, receipt).map_err(log_failure)
    }

    /// The strongest revocation of this very receipt. One that is saved holds even if the log is damaged.
    pub fn revocation_of(&self, receipt: Digest) -> Result<Option<Signed<Revocation>>, Refused> {
        match (self.host.revocations.of(receipt)?, self.logged_revocation(receipt)) {
            (kept, Ok(Some((_, logged)))) if is_stronger(&logged, kept.as_ref()) => {
                Ok(Some(logged))
            }
            (None, Err(failure)) => Err(failure),
            (kept, _) => Ok(kept),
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

    pub fn logged_revocation(
        &self,
        receipt: Digest,
    ) -> Result<Option<(Entry, Signed<Revocation>)>, Refused> {
        match self.ledger().find_last(Event::REVOCATION, receipt).map_err(log_failure)? {
            None => Ok(None),
            Some(Record { entry, payload, .. }) => match payload.event {
                Event::Revocation { revocation } => Ok(Some((entry, revocation))),
                _ => Err(Reason::LogDamaged.because("a revocation in the log has another payload")),
            },
        }
    }

    /// Saves the receipt's revocation apart from the log, if one is held.
    pub fn save_revocation(&self, receipt: Digest) {
        let revocations = &self.host.revocations;
        let held =
            revocations.with_unlogged(receipt, |held| (held.revocation.clone(), held.is_relevant));
        if let Some(Err(error)) =
            held.map(|(revocation, is_relevant)| revocations.save(&revocation, is_relevant))
        {
            tracing::error!(%receipt, "a revocation was not saved apart from the log: {error:#}");
            // If the log takes it, the next start copies it from there.
            revocations.mark_incomplete();
        }
    }

    /// Saves and logs the receipt's revocation, unless that has been done, and returns its entry.
    /// `stamp` is a timestamp, with the digest of the revocation that it is over.
    pub fn log_revocation(
        &mut self,
        receipt: Digest,
        stamp: Option<(Digest, TimestampToken)>,
    ) -> Result<Entry, Refused> {
        let Host { revocations, reserve, is_production, .. } = self.host;
        let held = revocations.with_unlogged(receipt, |held| held.clone());
        let Some(Unlogged { revocation, uid, key, is_relevant, .. }) = held else {
            let logged = self.logged_revocation(receipt)?.map(|(entry, _)| entry);
            return logged.ok_or_else(|| internal("the revocation was not logged"));
        };
        self.save_revocation(receipt);
        let entry = match self.logged_revocation(receipt)? {
            Some((entry, logged)) if !is_stronger(&revocation, Some(&logged)) => entry,
            _ => {
                let over_this = json::digest(&json::value(&revocation));
                let stamp = stamp.filter(|(over, _)| *over == over_this).map(|(_, stamp)| stamp);
                let event = Event::Revocation { revocation: revocation.clone() };
                let submitter = Submitter::User { key, stamp };
                let new = NewEntry { delegation_id: Some(receipt), submitter, uid, event };
                let mut append = || self.append_one(new.clone());
                if *is_production && is_relevant {
                    reserve.spend(Purpose::Revoking, append)
                } else {
                    append()
                }?
            }
        };
        revocations.note_logged(&revocation);
        Ok(entry)
    }

    /// Replaces the key that signs Acta receipts, and returns the new one.
    pub fn rotate_acta_key(&mut self, algorithm: Option<Algorithm>) -> Result<Jwk, Refused> {
        let state = &mut *self.state;
        let algorithm = algorithm.unwrap_or(state.keyring.current().key.algorithm);
        let last_used = state.latest_time.max(self.host.clock.read().now);
        let keyring = state.keyring.rotated(algorithm, last_used).map_err(internal)?;
        identity::store_keyring(&state.directory, &keyring).map_err(internal)?;
        state.keyring = keyring;
        let key = state.keyring.current();
        // The key has changed whether or not that can be logged.
        drop(self.append_one(NewEntry::about_host(Event::KeyRotation { key: key.clone() })));
        Ok(key)
    }

    /// Sets space aside again, as far as the disk has any.
    pub fn refill_reserves(&self) {
        drop(self.host.revocations.refill_spares());
        drop(self.host.reserve.refill(self.host.is_production));
    }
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
