//! Appending to the log and reading it.

use std::path::Path;

use drp_protocol::api::LogQuery;
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::log::{Anchor, Entry, Event, Head, Payload, Record, TimeStatus};
use drp_protocol::version::V1;
use jiff::Timestamp;
use rusqlite::{Connection, OpenFlags, OptionalExtension as _, Row, TransactionBehavior, params};
use tlog_tiles::{Hash, HashReader};

use crate::Error;

/// What the first entry has in place of the hash of the one before.
pub(crate) const GENESIS: Digest = Digest([0; 32]);

/// [`Ledger::read`] stops after this many entries, or once it has this many bytes.
const PAGE_ENTRIES: usize = 1000;
const PAGE_BYTES: usize = 4 << 20;

/// An event to be appended.
#[derive(Clone, Debug)]
pub struct NewEntry {
    /// See [`Entry::delegation_id`].
    pub delegation_id: Option<Digest>,
    /// See [`Entry::session_id`].
    pub session_id: Option<String>,
    /// See [`Entry::submitter_key_hash`].
    pub submitter: Digest,
    /// See [`Payload::uid`].
    pub uid: u32,
    /// What happened.
    pub event: Event,
}

/// An open log.
pub struct Ledger {
    pub(crate) database: Connection,
}

impl Ledger {
    /// Opens the log at `path`, and makes it if there is none.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let mut database = Connection::open(path)?;
        // `FULL` syncs the write-ahead log before a commit returns.
        database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")?;
        let transaction = database.transaction_with_behavior(TransactionBehavior::Immediate)?;
        match transaction.pragma_query_value(None, "user_version", |row| row.get(0))? {
            0 => transaction.execute_batch(include_str!("schema.sql"))?,
            1 => {}
            later => return Err(Error::Schema(later)),
        }
        transaction.commit()?;
        Ok(Self { database })
    }

    /// Opens a log for reading, beside its writer.
    pub fn open_reader(path: &Path) -> Result<Self, Error> {
        Ok(Self { database: Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)? })
    }

    /// Appends all of `entries` or none. When this returns, they are on the disk.
    pub fn append(
        &mut self,
        entries: Vec<NewEntry>,
        platform: &str,
        now: Timestamp,
    ) -> Result<Vec<Entry>, Error> {
        let transaction =
            self.database.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let last: Option<(u64, String)> = transaction
            .prepare_cached("SELECT sequence, entry FROM entries ORDER BY sequence DESC LIMIT 1")?
            .query_row([], |row| row.try_into())
            .optional()?;
        let (first, mut previous_hash) =
            last.map_or((0, GENESIS), |(sequence, entry)| (sequence + 1, Digest::of(entry)));

        let mut appended = Vec::with_capacity(entries.len());
        for (sequence, new) in (first..).zip(entries) {
            let kind = new.event.kind();
            let payload = json::canonical(&json::value(Payload {
                salt: salt()?,
                uid: new.uid,
                event: new.event,
            }));
            let entry = Entry {
                version: V1,
                sequence,
                previous_hash,
                kind: kind.to_owned(),
                delegation_id: new.delegation_id,
                session_id: new.session_id,
                submitter_key_hash: new.submitter,
                timestamp: now,
                time_status: TimeStatus::UnverifiedTimestamp,
                platform: platform.to_owned(),
                payload_hash: Digest::of(&payload),
            };
            previous_hash = insert(&transaction, &entry, new.uid, &payload)?;
            appended.push(entry);
        }
        transaction.commit()?;
        Ok(appended)
    }

    /// The first entry of this [kind](Event::kind) for a receipt.
    pub fn find(&self, kind: &str, receipt: Digest) -> Result<Option<Record>, Error> {
        let mut statement = self.database.prepare_cached(
            "SELECT sequence, entry, payload FROM entries WHERE delegation_id = ?1 AND kind = ?2
             ORDER BY sequence LIMIT 1",
        )?;
        let mut rows = statement.query(params![receipt.to_string(), kind])?;
        rows.next()?.map(|row| Stored::read(row)?.parse()).transpose()
    }

    /// The launch of a session or, with none named, the last launch by a user.
    pub fn launch(&self, session: Option<&str>, uid: u32) -> Result<Option<Record>, Error> {
        let which = match session {
            Some(_) => "session_id = ?2 AND ?3 NOT NULL ORDER BY sequence",
            None => "?2 IS NULL AND uid = ?3 ORDER BY sequence DESC",
        };
        let mut statement = self.database.prepare_cached(&format!(
            "SELECT sequence, entry, payload FROM entries WHERE kind = ?1 AND {which} LIMIT 1"
        ))?;
        let mut rows = statement.query(params![Event::LAUNCH, session, uid])?;
        rows.next()?.map(|row| Stored::read(row)?.parse()).transpose()
    }

    /// The last `limit` entries of a session, the latest first.
    pub fn latest_of_session(&self, session: &str, limit: u32) -> Result<Vec<Record>, Error> {
        let mut statement = self.database.prepare_cached(
            "SELECT sequence, entry, payload FROM entries WHERE session_id = ?1
             ORDER BY sequence DESC LIMIT ?2",
        )?;
        let rows = statement.query_map(params![session, limit], Stored::read)?;
        rows.map(|stored| stored?.parse()).collect()
    }

    /// The next page of entries that match `query`; with a `uid`, only that user's.
    pub fn read(&self, query: &LogQuery, uid: Option<u32>) -> Result<Vec<Record>, Error> {
        // Naming the session outright lets SQLite use its index.
        let by_session = if query.session.is_some() { "session_id = ?2" } else { "?2 IS NULL" };
        let mut statement = self.database.prepare_cached(&format!(
            "SELECT sequence, entry, payload FROM entries WHERE sequence >= ?1 AND {by_session}
             AND (?3 IS NULL OR delegation_id = ?3) AND (?4 IS NULL OR uid = ?4)
             ORDER BY sequence LIMIT {PAGE_ENTRIES}"
        ))?;
        let from = i64::try_from(query.from).unwrap_or(i64::MAX);
        let mut rows =
            statement.query(params![from, query.session, query.receipt.map(String::from), uid])?;
        let (mut records, mut bytes) = (Vec::new(), 0);
        while bytes < PAGE_BYTES
            && let Some(row) = rows.next()?
        {
            let stored = Stored::read(row)?;
            bytes += stored.payload.len();
            records.push(stored.parse()?);
        }
        Ok(records)
    }

    /// The size and root of the tree.
    pub fn head(&self) -> Result<Head, Error> {
        let tree_size = self
            .database
            .prepare_cached("SELECT coalesce(max(sequence) + 1, 0) FROM entries")?
            .query_row([], |row| row.get(0))?;
        let root = tlog_tiles::tree_hash(tree_size, &Tree(&self.database))?;
        Ok(Head { tree_size, root_hash: Digest(root.0) })
    }

    /// Proof that `entry` is in the log as it is now.
    pub fn anchor(&self, entry: Entry) -> Result<Anchor, Error> {
        let head = self.head()?;
        let proof =
            tlog_tiles::prove_record(head.tree_size, entry.sequence, &Tree(&self.database))?;
        Ok(Anchor { entry, head, proof: proof.into_iter().map(|hash| Digest(hash.0)).collect() })
    }
}

/// Stores an entry and its part of the tree, and returns its digest.
fn insert(database: &Connection, entry: &Entry, uid: u32, payload: &str) -> Result<Digest, Error> {
    let leaf = json::canonical(&json::value(entry));
    let receipt = entry.delegation_id.map(String::from);
    database.prepare_cached("INSERT INTO entries VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)")?.execute(
        params![entry.sequence, entry.kind, receipt, entry.session_id, uid, leaf, payload],
    )?;
    let hashes = tlog_tiles::stored_hashes(entry.sequence, leaf.as_bytes(), &Tree(database))?;
    let mut statement = database.prepare_cached("INSERT INTO hashes VALUES (?1, ?2)")?;
    for (position, hash) in (tlog_tiles::stored_hash_index(0, entry.sequence)..).zip(hashes) {
        statement.execute(params![position, hash.0])?;
    }
    Ok(Digest::of(leaf))
}

fn salt() -> Result<String, Error> {
    let random = ring::rand::generate::<[u8; 16]>(&ring::rand::SystemRandom::new());
    random.map(|random| hex::encode(random.expose())).map_err(|_| Error::Random)
}

/// The first three columns of a query: sequence, entry and payload.
pub(crate) struct Stored {
    pub sequence: u64,
    pub entry: String,
    pub payload: String,
}

impl Stored {
    pub fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self { sequence: row.get(0)?, entry: row.get(1)?, payload: row.get(2)? })
    }

    pub fn parse(&self) -> Result<Record, Error> {
        let damaged = |fault| Error::Damaged { sequence: self.sequence, fault };
        let entry: Entry =
            serde_json::from_str(&self.entry).map_err(|_| damaged("cannot be parsed"))?;
        if entry.payload_hash != Digest::of(&self.payload) {
            return Err(damaged("does not match its payload"));
        }
        let payload = serde_json::from_str(&self.payload);
        Ok(Record {
            entry,
            payload: payload.map_err(|_| damaged("has a payload that cannot be parsed"))?,
        })
    }
}

/// The stored hashes of the tree.
pub(crate) struct Tree<'a>(pub &'a Connection);

impl HashReader for Tree<'_> {
    fn read_hashes(&self, positions: &[u64]) -> Result<Vec<Hash>, tlog_tiles::Error> {
        let read = |position: &u64| {
            let mut statement =
                self.0.prepare_cached("SELECT hash FROM hashes WHERE position = ?1")?;
            statement.query_row([position], |row| row.get(0).map(Hash))
        };
        let hashes: rusqlite::Result<Vec<Hash>> = positions.iter().map(read).collect();
        hashes.map_err(|_| tlog_tiles::Error::IndexesNotInTree)
    }
}
