//! Appending. All that is waiting goes into one transaction, so one sync serves many.

use std::collections::HashMap;

use anyhow::{Context as _, Result};
use drp_fleet::messages::{Anchored, Fact};
use drp_protocol::digest::Digest;
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::json;
use drp_protocol::keys::random;
use drp_protocol::log::{Entry, Event, TimeStatus};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::version::V1;
use jiff::Timestamp;
use tokio::sync::{mpsc, oneshot};

use super::{Replica, unavailable};
use crate::http::Share;
use crate::metrics::Metric;
use crate::store::{Row, Tree};

const MAX_BATCH: usize = 512;
const APPENDED: Metric = ("drp_log_appended_total", "Entries that this replica has appended.");

/// An entry that has yet to be given its place.
pub struct Draft {
    kind: String,
    subject: Option<String>,
    receipt: Option<Digest>,
    submitter: Digest,
    payload: String,
    payload_hash: Digest,
}

impl Draft {
    /// There is only ever one entry for a `subject`.
    pub fn new(
        fact: Fact,
        subject: Option<String>,
        receipt: Option<Digest>,
        submitter: Option<Digest>,
    ) -> Result<Self> {
        let mut payload = json::value(fact);
        payload["salt"] = hex::encode(random::<16>()?).into();
        let kind = payload["type"].as_str().unwrap_or_default().to_owned();
        let (payload, submitter) =
            (json::canonical(&payload), submitter.unwrap_or(Digest([0; 32])));
        Ok(Self { kind, subject, receipt, submitter, payload_hash: Digest::of(&payload), payload })
    }
}

/// `None` for an entry that came from a host's own log.
pub fn revocations_in(row: &Row) -> Option<u64> {
    serde_json::from_str::<Entry>(&row.entry).ok()?.revocations
}

/// Whose rate a submission counts against: by its route, how far its signer is from the user, and
/// an enrolled key or, for an agent's key, the user's receipt.
pub type Payer = (&'static str, usize, Digest);

pub struct Job {
    pub new: Draft,
    pub payer: Payer,
    /// The memory that its request took, which it still does.
    pub _share: Share,
    /// The entry for its subject, and whether that is this one.
    pub reply: oneshot::Sender<Result<(Anchored, bool), Refused>>,
}

pub fn run(replica: &Replica, mut jobs: mpsc::Receiver<Job>) {
    let mut batch = Vec::new();
    while jobs.blocking_recv_many(&mut batch, MAX_BATCH) > 0 {
        let outcome = replica.store.with(|db| {
            let mut tree = Tree::new(db);
            // Only a new entry is charged, or anyone could use up a key's rate by repeating one.
            let may_add = |place: usize| replica.admission.charge(batch[place].payer);
            let Appended { rows, size, revocations } =
                append(&mut tree, &Vec::from_iter(batch.iter().map(|job| &job.new)), may_add)?;
            replica.announce(revocations);
            replica.metrics.add(
                APPENDED,
                &[],
                rows.iter().flatten().filter(|(_, is_new)| *is_new).count() as f64,
            );
            let (checkpoint, head) = replica.cosigning.checkpoint(replica, &mut tree, size)?;
            let prove = |(row, is_new)| {
                Ok((
                    Anchored {
                        checkpoint: checkpoint.clone(),
                        proven: tree.prove(row, head.tree_size)?,
                    },
                    is_new,
                ))
            };
            rows.into_iter().map(|row| row.map(prove).transpose()).collect::<Result<Vec<_>>>()
        });
        let answers = match outcome.map_err(|error| unavailable(&error)) {
            Ok(answers) => answers.into_iter().map(|answer| answer.ok_or_else(too_many)).collect(),
            Err(refused) => vec![Err(refused); batch.len()],
        };
        batch.drain(..).zip(answers).for_each(|(job, answer)| drop(job.reply.send(answer)));
    }
}

fn too_many() -> Refused {
    Reason::RateLimitExceeded.because("that key has added too many entries; try again shortly")
}

pub struct Appended {
    /// For each that was given, the entry for its subject, if there may be one, and whether that is new.
    rows: Vec<Option<(Row, bool)>>,
    size: u64,
    revocations: u64,
}

/// When this returns, the entries are durable.
pub fn append(
    tree: &mut Tree<'_>,
    batch: &[&Draft],
    may_add: impl Fn(usize) -> bool,
) -> Result<Appended> {
    tree.db().begin()?;
    let (mut size, mut previous_hash, before) = match tree.db().last()? {
        None => (0, Digest([0; 32]), 0),
        Some(last) => {
            let (size, counted) = (last.sequence + 1, revocations_in(&last));
            let count = || anyhow::Ok(tree.db().revocations(0, size, u64::MAX)?.len() as u64);
            (size, Digest::of(&last.entry), counted.map_or_else(count, Ok)?)
        }
    };
    let subjects = Vec::from_iter(batch.iter().filter_map(|new| new.subject.as_deref()));
    let known =
        tree.db().about(&subjects, false)?.into_iter().map(|row| (row.subject.clone(), row));
    let mut known: HashMap<Option<String>, Row> = known.collect();
    tree.head(size).context("the tree is damaged")?;

    let (mut rows, mut added, mut revocations, now) =
        (Vec::new(), Vec::new(), before, Timestamp::now());
    for (place, new) in batch.iter().enumerate() {
        if let Some(earlier) = known.get(&new.subject) {
            rows.push(Some((earlier.clone(), false)));
            continue;
        } else if !may_add(place) {
            rows.push(None);
            continue;
        }
        revocations += u64::from(new.kind == Event::REVOCATION);
        let entry = json::canonical(&json::value(Entry {
            version: V1,
            sequence: size,
            previous_hash,
            kind: new.kind.clone(),
            delegation_id: new.receipt,
            session_id: None,
            submitter_key_hash: new.submitter,
            timestamp: now,
            time_status: TimeStatus::UnverifiedTimestamp,
            platform: "none".to_owned(),
            enforcer: EnforcerKind::default(),
            payload_hash: new.payload_hash,
            timestamp_token: None,
            degraded: None,
            revocations: Some(revocations),
            action: None,
            signature: None,
        }));
        previous_hash = Digest::of(&entry);
        let (kind, subject, payload) = (new.kind.clone(), new.subject.clone(), new.payload.clone());
        let row =
            Row { sequence: size, hashes: tree.push(size, &entry)?, kind, subject, entry, payload };
        known.insert(row.subject.clone(), row.clone());
        rows.push(Some((row.clone(), true)));
        added.push(row);
        size += 1;
    }
    tree.db().insert(&added)?;
    tree.db().commit(revocations > before)?;
    Ok(Appended { rows, size, revocations })
}
