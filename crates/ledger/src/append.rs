//! Appending: each event becomes an entry, and each action also Acta receipts and a signature.
//!
//! Every chain is continued from what the database holds, so a write that fails leaves nothing to
//! be undone.

use std::sync::Arc;

use drp_protocol::acta::keyring::Keyring;
use drp_protocol::acta::manifest::Agent;
use drp_protocol::acta::statement::{self, Body};
use drp_protocol::digest::Digest;
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::json;
use drp_protocol::keys::{SigningKey, random};
use drp_protocol::log::{
    Acknowledgement, ActionLink, Entry, Event, Payload, TimeStatus, TimestampToken,
};
use drp_protocol::token::Token;
use drp_protocol::version::V1;
use jiff::Timestamp;
use rusqlite::{OptionalExtension as _, Transaction, TransactionBehavior, params};
use serde_json::Value;

use crate::tree::Tree;
use crate::{Error, Ledger};

/// What the first entry has in place of the hash of the one before.
pub(crate) const GENESIS: Digest = Digest([0; 32]);

/// An event to be appended.
#[derive(Clone)]
pub struct NewEntry {
    /// See [`Entry::delegation_id`].
    pub delegation_id: Option<Digest>,
    /// Whose entry it is.
    pub submitter: Submitter,
    /// See [`Payload::uid`].
    pub uid: u32,
    /// What happened.
    pub event: Event,
}

impl NewEntry {
    /// An entry about the host as a whole, for root to read.
    pub fn about_host(event: Event) -> Self {
        Self { delegation_id: None, submitter: Submitter::Daemon, uid: 0, event }
    }
}

/// Whose key stands behind an entry.
#[derive(Clone)]
pub enum Submitter {
    /// A user, who signed a receipt or revocation.
    User {
        /// The thumbprint of their key.
        key: Digest,
        /// A timestamp of what they signed.
        stamp: Option<TimestampToken>,
    },
    /// The daemon.
    Daemon,
    /// A session.
    Session(Arc<SessionSigner>),
}

/// Signs the entries of one session.
pub struct SessionSigner {
    id: String,
    receipt: Digest,
    uid: u32,
    key: SigningKey,
    thumbprint: Digest,
    agent: Option<Agent>,
}

impl SessionSigner {
    /// `key` is the one that `token` names.
    pub fn new(token: &Token, key: SigningKey, agent: Option<Agent>) -> Arc<Self> {
        let (id, thumbprint) = (token.session_id.clone(), key.public().thumbprint());
        Arc::new(Self { id, receipt: token.receipt_hash, uid: token.uid, key, thumbprint, agent })
    }

    /// The session.
    pub fn session_id(&self) -> &str {
        &self.id
    }

    /// Its receipt.
    pub fn receipt(&self) -> Digest {
        self.receipt
    }

    /// An entry about the session.
    pub fn entry(self: &Arc<Self>, event: Event) -> NewEntry {
        let submitter = Submitter::Session(Arc::clone(self));
        NewEntry { delegation_id: Some(self.receipt), submitter, uid: self.uid, event }
    }
}

/// How things stand on the host.
#[derive(Clone, Copy)]
pub struct Circumstances<'a> {
    /// See [`Entry::platform`].
    pub platform: &'a str,
    /// See [`Entry::enforcer`].
    pub enforcer: EnforcerKind,
    /// The time.
    pub now: Timestamp,
    /// How far it can be relied on.
    pub time_status: TimeStatus,
    /// The last acknowledgement of degraded operation, which may have run out.
    pub acknowledgement: Option<&'a Acknowledgement>,
    /// Signs what belongs to no session.
    pub daemon_key: &'a SigningKey,
}

impl Circumstances<'_> {
    /// The operator's reason, if operation is degraded now or was at `then`.
    pub fn degraded(&self, then: Timestamp) -> Option<String> {
        let given = self.acknowledgement?;
        let was_in_force = (given.since..given.until).contains(&then);
        (self.now < given.until || was_in_force).then(|| given.reason.clone())
    }
}

impl Ledger {
    /// Appends all of `entries` or none. When this returns, they are on the disk.
    pub fn append(
        &self,
        entries: impl IntoIterator<Item = NewEntry>,
        host: &Circumstances<'_>,
        issuer: &Keyring,
    ) -> Result<Vec<Entry>, Error> {
        let transaction =
            Transaction::new_unchecked(&self.database, TransactionBehavior::Immediate)?;
        let last: Option<(u64, String)> = transaction
            .prepare_cached("SELECT sequence, entry FROM entries ORDER BY sequence DESC LIMIT 1")?
            .query_row([], |row| row.try_into())
            .optional()?;
        let (first, mut previous) =
            last.map_or((0, GENESIS), |(sequence, entry)| (sequence + 1, Digest::of(entry)));

        let mut appended = Vec::new();
        for (sequence, new) in (first..).zip(entries) {
            let entry;
            (entry, previous) = self.append_one(sequence, previous, new, host, issuer)?;
            appended.push(entry);
        }
        transaction.commit()?;
        Ok(appended)
    }

    /// Returns the entry with its digest.
    fn append_one(
        &self,
        sequence: u64,
        previous_hash: Digest,
        NewEntry { delegation_id, submitter, uid, event }: NewEntry,
        host: &Circumstances<'_>,
        issuer: &Keyring,
    ) -> Result<(Entry, Digest), Error> {
        let payload = Payload { salt: hex::encode(random::<16>()?), uid, event };
        let payload_text = json::canonical(&json::value(&payload));
        let (submitter_key_hash, timestamp_token, session) = match submitter {
            Submitter::User { key, stamp } => (key, stamp, None),
            Submitter::Daemon => (host.daemon_key.public().thumbprint(), None, None),
            Submitter::Session(session) => (session.thumbprint, None, Some(session)),
        };
        let mut entry = Entry {
            version: V1,
            sequence,
            previous_hash,
            kind: payload.event.kind().to_owned(),
            delegation_id,
            session_id: session.as_ref().map(|session| session.id.clone()),
            submitter_key_hash,
            timestamp: host.now,
            time_status: host.time_status,
            platform: host.platform.to_owned(),
            enforcer: host.enforcer,
            payload_hash: Digest::of(&payload_text),
            timestamp_token,
            degraded: host.degraded(match &payload.event {
                Event::Denial(denial) => denial.at,
                Event::Allowed(allowed) => allowed.at,
                Event::Repeats { until, .. } => *until,
                _ => host.now,
            }),
            revocations: None,
            action: None,
            signature: None,
        };

        let agent = session.as_ref().and_then(|session| session.agent.as_ref());
        let (link, receipts) = self.issue(&entry, &payload, agent, issuer)?.unzip();
        if link.is_some() {
            entry.action = link;
            let key = session.as_ref().map_or(host.daemon_key, |session| &session.key);
            entry.signature = Some(key.sign(json::canonical(&json::value(&entry)).as_bytes())?);
        }
        if let Event::Approval(step) = &payload.event {
            self.note_outcome(step, sequence)?;
        }
        let digest = self.insert(&entry, uid, &payload_text, receipts)?;
        Ok((entry, digest))
    }

    /// If the entry is an action, its place in its chain, and its receipts as a JSON array.
    fn issue(
        &self,
        entry: &Entry,
        payload: &Payload,
        agent: Option<&Agent>,
        issuer: &Keyring,
    ) -> Result<Option<(ActionLink, String)>, Error> {
        let destination = statement::fields(payload).root();
        let statements = statement::about(&payload.event, entry, destination, agent);
        let tool = match statements.first().map(|statement| &statement.body) {
            None => return Ok(None),
            Some(Body::Decision(decision)) => Some(decision.tool_name.clone()),
            Some(_) => None,
        };
        let last = match &entry.session_id {
            Some(session) => self.last_of_session(session, entry.sequence)?,
            None => self.last_of_kind(&entry.kind, entry.delegation_id, entry.sequence)?,
        };
        let before =
            last.as_ref().map(|last| last.entry()).transpose()?.and_then(|last| last.action);
        let mut acta_hash = before.as_ref().map(|before| before.acta_hash);
        let mut receipts = Vec::new();
        for statement in statements {
            let receipt: Value =
                issuer.issue(json::value(statement), acta_hash, entry.timestamp)?;
            let text = json::canonical(&receipt);
            acta_hash = Some(Digest::of(&text));
            receipts.push(text);
        }
        let link = |acta_hash: Digest| ActionLink {
            index: before.as_ref().map_or(0, |before| before.index + 1),
            previous_hash: before.and(last).map(|last| Digest::of(last.entry)),
            tool,
            destination,
            acta_hash,
        };
        Ok(acta_hash.map(link).zip(Some(format!("[{}]", receipts.join(",")))))
    }

    /// Stores an entry and its part of the tree, and returns its digest.
    fn insert(
        &self,
        entry: &Entry,
        uid: u32,
        payload: &str,
        acta: Option<String>,
    ) -> Result<Digest, Error> {
        let (database, leaf) = (&self.database, json::canonical(&json::value(entry)));
        let Entry { sequence, kind, session_id, .. } = entry;
        let receipt = entry.delegation_id.map(String::from);
        database
            .prepare_cached("INSERT INTO entries VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)")?
            .execute(params![sequence, kind, receipt, session_id, uid, leaf, payload, acta])?;
        let hashes = tlog_tiles::stored_hashes(*sequence, leaf.as_bytes(), &Tree(database))?;
        let mut statement = database.prepare_cached("INSERT INTO hashes VALUES (?1, ?2)")?;
        for (position, hash) in (tlog_tiles::stored_hash_index(0, *sequence)..).zip(hashes) {
            statement.execute(params![position, hash.0])?;
        }
        Ok(Digest::of(leaf))
    }
}
