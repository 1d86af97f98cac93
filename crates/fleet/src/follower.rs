//! A host's hold on the shared log: its revocations, how old they are, and that it never forks.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use drp_ledger::Ledger;
use drp_ledger::checkpoint::LogKey;
use drp_protocol::api::{Following, RevokeRequest};
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::keys::{SigningKey, random};
use drp_protocol::log::{Event, Head};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::{self, Revocation};
use drp_protocol::signed::Signed;
use drp_protocol::version::V1;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::cache::Cache;
use crate::client::{Client, Receipted, unproven};
use crate::lock;
use crate::messages::{Consumption, Fact, HostCheckpoint, MAX_WAIT, Proven};
use crate::split::{Split, SplitKind};

/// While this is in the state directory, the log is not believed.
pub const SPLIT_FILE: &str = "split.json";
const CACHE_FILE: &str = "shared.db";
const STANDING: &str = "standing";

/// A clock that cannot be set, and which start of the machine it counts from.
pub struct Boot {
    /// Another at each start.
    pub id: String,
    /// Reads it.
    pub clock: fn() -> Duration,
}

/// What has been verified.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Standing {
    /// The largest checkpoint.
    checkpoint: Option<(String, Head)>,
    /// The cache has every revocation before this entry,
    next: u64,
    /// and they are so many.
    revocations: u64,
    /// When that was the whole log, by the clock of `boot`,
    as_of: Option<Duration>,
    boot: String,
    /// and by the wall clock.
    updated_at: Option<Timestamp>,
}

/// A nonce that this host has set out to consume.
#[derive(Serialize, Deserialize)]
struct Claim {
    claim: String,
    is_granted: bool,
}

struct Known {
    cache: Cache,
    standing: Standing,
    /// What the log did, once it has contradicted itself.
    split: Option<String>,
    failure: Option<String>,
    anchoring_failure: Option<String>,
}

/// One host's view of one log. No lock is held while the log is asked.
pub struct Follower {
    client: Client,
    directory: PathBuf,
    max_age: Duration,
    boot: Boot,
    known: Mutex<Known>,
}

impl Follower {
    /// Goes on from what `directory` has. Revocations are too old after `max_age`.
    pub fn open(
        directory: &Path,
        client: Client,
        max_age: Duration,
        boot: Boot,
    ) -> Result<Self, Refused> {
        let path = directory.join(CACHE_FILE);
        let cache = Cache::open(&path)?;
        let mut standing: Standing = cache.note(STANDING)?.unwrap_or_default();
        if standing.checkpoint.as_ref().is_some_and(|(note, _)| client.signers.open(note).is_err())
        {
            return Err(Reason::BadRequest.because(format_args!(
                "{} is of a log with another key; restore the key, or remove the file to follow this one",
                path.display()
            )));
        }
        standing.as_of.take_if(|_| standing.boot != boot.id);
        let split = directory
            .join(SPLIT_FILE)
            .exists()
            .then(|| "the shared log has contradicted itself".to_owned());
        let known =
            Mutex::new(Known { cache, standing, split, failure: None, anchoring_failure: None });
        Ok(Self { client, directory: directory.to_owned(), max_age, boot, known })
    }

    /// How long [`Self::update`] may be told to wait. Two answers then fit well within the age.
    pub fn longest_wait(&self) -> Duration {
        Duration::from_secs((self.max_age.as_secs() / 4).clamp(1, MAX_WAIT))
    }

    /// The name that [`Self::lease_deadline`] was released under.
    pub fn horizon(&self) -> Duration {
        self.lease_deadline()
    }

    /// The time on the boot clock at which sessions must stop, unless revocations are synced again.
    pub fn lease_deadline(&self) -> Duration {
        let known = lock(&self.known);
        let as_of = known.standing.as_of.filter(|_| known.split.is_none());
        as_of.map_or(Duration::ZERO, |as_of| as_of + self.max_age)
    }

    /// How things stand.
    pub fn status(&self) -> Following {
        let is_stale = (self.boot.clock)() >= self.lease_deadline();
        let known = lock(&self.known);
        let Known { standing, failure, .. } = &*known;
        let stale = || {
            let since = standing.updated_at.map_or("yet".to_owned(), |at| format!("since {at:.0}"));
            let cause = failure.as_deref().unwrap_or("it has not answered");
            Reason::RevocationsStale.because(format_args!(
                "this host has not had the revocations {since}, so nothing runs: {cause}"
            ))
        };
        Following {
            origin: self.client.signers.log.origin().to_owned(),
            tree_size: standing.checkpoint.as_ref().map_or(0, |(_, head)| head.tree_size),
            revocations: standing.revocations,
            updated_at: standing.updated_at,
            failure: failure.clone(),
            anchoring_failure: known.anchoring_failure.clone(),
            refusal: self.check_whole(&known).err().or_else(|| is_stale.then(stale)),
        }
    }

    /// The revocations that name an id. Only the log has held them against their receipt.
    pub fn revocations(&self, receipt: Digest) -> Result<Vec<Signed<Revocation>>, Refused> {
        lock(&self.known).cache.revocations(receipt)
    }

    /// The receipt's own, if a key that may revoke it has.
    pub fn revocation_of(&self, receipt: &Receipt) -> Result<Option<Signed<Revocation>>, Refused> {
        let named = self.revocations(receipt.id())?;
        Ok(named.into_iter().find(|record| revocation::verify(record, receipt).is_ok()))
    }

    /// Fetches the revocations, waiting up to `wait` for a new one. `revoked` is told of them as
    /// soon as they are kept: each has its user's signature, so it holds whatever else the log did.
    pub fn update(&self, wait: Duration, revoked: impl FnMut(&[Digest])) -> Result<(), Refused> {
        let outcome = self.catch_up(wait, revoked).inspect_err(|_| self.client.prefer_another());
        lock(&self.known).failure = outcome.as_ref().err().map(|refused| refused.message.clone());
        outcome
    }

    fn catch_up(
        &self,
        mut wait: Duration,
        mut revoked: impl FnMut(&[Digest]),
    ) -> Result<(), Refused> {
        let Standing { mut next, mut revocations, .. } = lock(&self.known).standing.clone();
        loop {
            let (before, asked_at) =
                (lock(&self.known).standing.checkpoint.clone(), (self.boot.clock)());
            let (update, head) = self.client.update(next, std::mem::take(&mut wait))?;
            let found = open_revocations(&update.revocations, head, next)?;
            let has_more = update.more && !found.is_empty();
            if let Some((last, _)) = found.last() {
                (next, revocations) = (last + 1, revocations + found.len() as u64);
                let receipts =
                    Vec::from_iter(found.iter().map(|(_, one)| one.unverified().revokes));
                lock(&self.known)
                    .cache
                    .keep_revocations(found.into_iter().map(|(_, one)| one).collect());
                revoked(&receipts);
            }
            if let Some((larger, _)) = before.filter(|(_, known)| head.tree_size < known.tree_size)
            {
                return Err(self.stop_at(&Split::new(
                    SplitKind::Rollback,
                    &update.checkpoint,
                    &larger,
                    None,
                )));
            }
            self.advance(&update.checkpoint, head)?;
            if has_more {
                continue;
            }

            let last =
                update.last.open(head).filter(|(last, _)| last.sequence + 1 == head.tree_size);
            if last.and_then(|(last, _)| last.revocations) != Some(revocations) {
                return Err(unproven("it holds revocations that it has not shown"));
            }
            // Old cosignatures would let the log show one host a tree that others have left behind.
            let cosigned = self.client.signers.check_quorum(&update.checkpoint)?;
            let (now, clock) = (Timestamp::now(), (self.boot.clock)());
            let age = cosigned.map_or(0, |at| now.as_second().unsigned_abs().saturating_sub(at));
            let age = Duration::from_secs(age).max(clock.saturating_sub(asked_at));
            return self.change(|standing| {
                if head.tree_size > standing.next {
                    (standing.next, standing.revocations) = (head.tree_size, revocations);
                }
                let as_of = clock.checked_sub(age);
                if as_of > standing.as_of {
                    (standing.as_of, standing.updated_at) = (as_of, now.checked_sub(age).ok());
                    standing.boot.clone_from(&self.boot.id);
                }
            });
        }
    }

    /// Whether [`Self::anchor`] has succeeded for a receipt.
    pub fn has_anchored(&self, receipt: Digest) -> Result<bool, Refused> {
        Ok(lock(&self.known).cache.note::<u64>(&format!("anchor:{receipt}"))?.is_some())
    }

    /// Anchors a receipt, and fetches every revocation that came before it.
    pub fn anchor(&self, receipt: &Receipt, revoked: impl FnMut(&[Digest])) -> Result<(), Refused> {
        let sequence = self.accept(self.client.anchor(receipt))?;
        self.update(Duration::ZERO, revoked)?;
        lock(&self.known).cache.keep_note(&format!("anchor:{}", receipt.id()), sequence)
    }

    /// Passes on a revocation that was made on this host.
    pub fn revoke(&self, request: &RevokeRequest) -> Result<(), Refused> {
        self.accept(self.client.revoke(request)).map(drop)
    }

    /// Whether [`Self::consume`] has succeeded for a nonce.
    pub fn has_consumed(&self, nonce: &str) -> Result<bool, Refused> {
        let claim = lock(&self.known).cache.note::<Claim>(&format!("claim:{nonce}"))?;
        Ok(claim.is_some_and(|claim| claim.is_granted))
    }

    /// Consumes a nonce for the whole fleet, as the host with these keys. It may be repeated.
    pub fn consume(&self, nonce: &str, log: &LogKey, key: &SigningKey) -> Result<(), Refused> {
        let name = format!("claim:{nonce}");
        let claim = {
            let cache = &lock(&self.known).cache;
            let fresh =
                Claim { claim: hex::encode(random::<16>().map_err(internal)?), is_granted: false };
            let claim = cache.note(&name)?.unwrap_or(fresh);
            cache.keep_note(&name, &claim)?;
            claim.claim
        };
        let host = log.verifier().origin().to_owned();
        let body = Consumption { version: V1, host, nonce: nonce.to_owned(), claim: claim.clone() };
        self.accept(self.client.consume(&Signed::new(body, key).map_err(internal)?))?;
        lock(&self.known).cache.keep_note(&name, Claim { claim, is_granted: true })
    }

    /// Anchors the host's own log as it is now, and returns its size.
    pub fn anchor_checkpoint(&self, own: &Ledger, key: &LogKey) -> Result<u64, Refused> {
        let outcome = self.submit_checkpoint(own, key);
        lock(&self.known).anchoring_failure =
            outcome.as_ref().err().map(|refused| refused.message.clone());
        outcome
    }

    fn submit_checkpoint(&self, own: &Ledger, key: &LogKey) -> Result<u64, Refused> {
        let earlier = self.client.checkpoint_of(key.verifier())?.map(|(_, head)| head);
        let head = own.head().map_err(internal)?;
        if head.tree_size == 0 || earlier == Some(head) {
            return Ok(head.tree_size);
        }
        let proof = earlier.map(|earlier| own.prove_consistency(earlier.tree_size, head.tree_size));
        let proof = proof.transpose().map_err(|_| {
            Reason::LogDamaged
                .because("this host's log is shorter than it has anchored; restore it")
        })?;
        let own = HostCheckpoint {
            note: key.sign(head).map_err(internal)?,
            proof: proof.unwrap_or_default(),
        };
        self.accept(self.client.anchor_checkpoint(&own)).map(|_| head.tree_size)
    }

    /// The place of an entry, if its tree agrees with all that this host has seen.
    fn accept(&self, answer: Result<Receipted, Refused>) -> Result<u64, Refused> {
        let Receipted { anchor, checkpoint, .. } = answer?;
        self.advance(&checkpoint, anchor.head).map(|()| anchor.entry.sequence)
    }

    /// Holds a checkpoint against the largest so far, whose place it takes if it is larger.
    fn advance(&self, note: &str, head: Head) -> Result<(), Refused> {
        loop {
            let largest = lock(&self.known).standing.checkpoint.clone();
            if let Some((other, _)) = &largest
                && let Some(split) = self.client.compare(other, note)?
            {
                return Err(self.stop_at(&split));
            }
            let is_larger =
                largest.as_ref().is_none_or(|(_, known)| known.tree_size < head.tree_size);
            // Another answer may have come meanwhile, which this must then agree with too.
            let is_settled = self.change(|standing| {
                let is_unchanged = standing.checkpoint == largest;
                if is_larger && is_unchanged {
                    standing.checkpoint = Some((note.to_owned(), head));
                }
                is_unchanged || !is_larger
            })?;
            if is_settled {
                return Ok(());
            }
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut Standing) -> T) -> Result<T, Refused> {
        let known = &mut *lock(&self.known);
        self.check_whole(known)?;
        let outcome = change(&mut known.standing);
        // With a full disk the host goes on from memory, and a restart from what was kept before.
        drop(known.cache.flush().and_then(|()| known.cache.keep_note(STANDING, &known.standing)));
        Ok(outcome)
    }

    fn stop_at(&self, split: &Split) -> Refused {
        let known = &mut *lock(&self.known);
        if known.split.is_none() {
            // If this fails, the cache still has the checkpoint by which a restart finds it again.
            drop(fs::write(self.directory.join(SPLIT_FILE), format!("{:#}\n", json::value(split))));
        }
        self.forked(known.split.get_or_insert(split.to_string()))
    }

    fn check_whole(&self, known: &Known) -> Result<(), Refused> {
        known.split.as_ref().map_or(Ok(()), |split| Err(self.forked(split)))
    }

    fn forked(&self, split: &str) -> Refused {
        Reason::LogForked.because(format_args!(
            "{split}, so nothing runs; {} has the evidence, and docs/fleet.md what to do",
            self.directory.join(SPLIT_FILE).display()
        ))
    }
}

/// Each with its place, if all are different revocations of the tree, from entry `next` on.
fn open_revocations(
    all: &[Proven],
    head: Head,
    mut next: u64,
) -> Result<Vec<(u64, Signed<Revocation>)>, Refused> {
    let open = |proven: &Proven| match proven.open(head)? {
        (entry, Some(Fact::Revocation { revocation }))
            if entry.kind == Event::REVOCATION && entry.sequence >= next =>
        {
            next = entry.sequence + 1;
            Some((entry.sequence, revocation))
        }
        _ => None,
    };
    all.iter()
        .map(open)
        .collect::<Option<_>>()
        .ok_or_else(|| unproven("a revocation is not proved"))
}

fn internal(error: impl std::fmt::Display) -> Refused {
    Reason::InternalError.because(error)
}
