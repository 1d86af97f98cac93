//! Opening the log and reading it.

use std::path::Path;

use drp_protocol::api::LogQuery;
use drp_protocol::digest::Digest;
use drp_protocol::log::{Acknowledgement, Entry, Event, Payload, Record};
use drp_protocol::receipt::Receipt;
use rusqlite::{Connection, OpenFlags, OptionalExtension as _, Row, TransactionBehavior, params};

use crate::Error;

/// [`Ledger::read`] stops after this many entries, or once it has this many bytes.
pub(crate) const PAGE_ENTRIES: usize = 1000;
pub(crate) const PAGE_BYTES: usize = 4 << 20;

/// What takes each version of the schema to the next. `user_version` counts those applied.
pub(crate) const MIGRATIONS: [&str; 3] =
    [include_str!("schema/1.sql"), include_str!("schema/2.sql"), include_str!("schema/3.sql")];
/// The earliest version that a bundle can be exported from as it is.
const READABLE: usize = 2;

/// An open log.
pub struct Ledger {
    pub(crate) database: Connection,
}

impl Ledger {
    /// Opens the log at `path`. It makes one if there is none, and brings an older one up to date.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let mut database = Connection::open(path)?;
        // A row takes over half of a page of the default size, which would waste the rest.
        database.execute_batch("PRAGMA page_size = 16384")?;
        // `FULL` syncs the write-ahead log before a commit returns.
        database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")?;
        let transaction = database.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let version = version_of(&transaction)?;
        for migration in MIGRATIONS.get(version..).ok_or(Error::Schema(version))? {
            transaction.execute_batch(migration)?;
        }
        transaction.commit()?;
        Ok(Self { database })
    }

    /// Opens a log for reading, beside its writer.
    pub fn open_reader(path: &Path) -> Result<Self, Error> {
        let database = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        match version_of(&database)? {
            version if (READABLE..=MIGRATIONS.len()).contains(&version) => Ok(Self { database }),
            other => Err(Error::Schema(other)),
        }
    }

    /// The first entry of this [kind](Event::kind) for a receipt.
    pub fn find(&self, kind: &str, receipt: Digest) -> Result<Option<Record>, Error> {
        let mut statement = self.database.prepare_cached(
            "SELECT sequence, entry, payload, acta FROM entries WHERE delegation_id = ?1 AND kind = ?2
             ORDER BY sequence LIMIT 1",
        )?;
        let mut rows = statement.query(params![receipt.to_string(), kind])?;
        rows.next()?.map(|row| Stored::read(row)?.parse()).transpose()
    }

    /// The last entry of this kind for a receipt.
    pub fn find_last(&self, kind: &str, receipt: Digest) -> Result<Option<Record>, Error> {
        self.last_of_kind(kind, Some(receipt), u64::MAX)?.map(|stored| stored.parse()).transpose()
    }

    /// The first revocation that holds for a receipt: its own, or an ancestor's that cascades.
    pub fn revocation_for(&self, receipt: &Receipt) -> Result<Option<Record>, Error> {
        self.revocation_within(receipt, u64::MAX)?.map(|stored| stored.parse()).transpose()
    }

    pub(crate) fn revocation_within(
        &self,
        receipt: &Receipt,
        size: u64,
    ) -> Result<Option<Stored>, Error> {
        let mut statement = self.database.prepare_cached(
            "SELECT sequence, entry, payload, acta FROM entries WHERE delegation_id = ?1 AND kind = ?2 AND sequence < ?3",
        )?;
        let mut holding = Vec::new();
        for one in receipt.lineage() {
            let values = params![one.id().to_string(), Event::REVOCATION, bounded(size)];
            for stored in statement.query_map(values, Stored::read)? {
                let stored = stored?;
                let Event::Revocation { revocation } = stored.open()?.1.event else {
                    return Err(stored.damaged("does not hold a revocation"));
                };
                holding.extend(
                    (one.id() == receipt.id() || revocation.unverified().cascade).then_some(stored),
                );
            }
        }
        Ok(holding.into_iter().min_by_key(|stored| stored.sequence))
    }

    /// Shows `visit` every revocation, the oldest first. This reads the whole log.
    pub fn revocations(&self, mut visit: impl FnMut(Record)) -> Result<(), Error> {
        let mut statement = self.database.prepare(
            "SELECT sequence, entry, payload, NULL FROM entries WHERE kind = ?1 ORDER BY sequence",
        )?;
        for stored in statement.query_map([Event::REVOCATION], Stored::read)? {
            visit(stored?.parse()?);
        }
        Ok(())
    }

    /// The last entry.
    pub fn last(&self) -> Result<Option<Entry>, Error> {
        let query = LogQuery { from: self.size()?.saturating_sub(1), ..LogQuery::default() };
        Ok(self.read(&query, None)?.pop().map(|last| last.entry))
    }

    /// The last acknowledgement of degraded operation.
    pub fn acknowledgement(&self) -> Result<Option<Acknowledgement>, Error> {
        let last = self.last_of_kind(Event::ACKNOWLEDGEMENT, None, u64::MAX)?;
        Ok(match last.map(|last| last.open()).transpose()? {
            Some((_, Payload { event: Event::Acknowledgement(given), .. })) => Some(given),
            _ => None,
        })
    }

    /// The last entry of this kind for a receipt, or for none, among the first `size` entries.
    pub(crate) fn last_of_kind(
        &self,
        kind: &str,
        receipt: Option<Digest>,
        size: u64,
    ) -> Result<Option<Stored>, Error> {
        let mut statement = self.database.prepare_cached(
            "SELECT sequence, entry, payload, acta FROM entries
             WHERE delegation_id IS ?1 AND kind = ?2 AND sequence < ?3 ORDER BY sequence DESC LIMIT 1",
        )?;
        let values = params![receipt.map(String::from), kind, bounded(size)];
        Ok(statement.query_row(values, Stored::read).optional()?)
    }

    /// The last entry of a session among the first `size` entries.
    pub(crate) fn last_of_session(
        &self,
        session: &str,
        size: u64,
    ) -> Result<Option<Stored>, Error> {
        let mut statement = self.database.prepare_cached(
            "SELECT sequence, entry, payload, acta FROM entries
             WHERE session_id = ?1 AND sequence < ?2 ORDER BY sequence DESC LIMIT 1",
        )?;
        Ok(statement.query_row(params![session, bounded(size)], Stored::read).optional()?)
    }

    /// The launch of a session or, with none named, the last launch by a user.
    pub fn launch(&self, session: Option<&str>, uid: u32) -> Result<Option<Record>, Error> {
        let which = match session {
            Some(_) => "session_id = ?2 AND ?3 NOT NULL ORDER BY sequence",
            None => "?2 IS NULL AND uid = ?3 ORDER BY sequence DESC",
        };
        let mut statement = self.database.prepare_cached(&format!(
            "SELECT sequence, entry, payload, acta FROM entries WHERE kind = ?1 AND {which} LIMIT 1"
        ))?;
        let mut rows = statement.query(params![Event::LAUNCH, session, uid])?;
        rows.next()?.map(|row| Stored::read(row)?.parse()).transpose()
    }

    /// The last `limit` of a session's denials and its end, the latest first.
    pub fn latest_denials(&self, session: &str, limit: u32) -> Result<Vec<Record>, Error> {
        let mut statement = self.database.prepare_cached(
            "SELECT sequence, entry, payload, acta FROM entries
             WHERE session_id = ?1 AND kind IN ('denial', 'end') ORDER BY sequence DESC LIMIT ?2",
        )?;
        let rows = statement.query_map(params![session, limit], Stored::read)?;
        rows.map(|stored| stored?.parse()).collect()
    }

    /// Shows `visit` each event of a session, with its position.
    pub fn replay(&self, session: &str, mut visit: impl FnMut(u64, &Event)) -> Result<(), Error> {
        let mut statement = self.database.prepare_cached(
            "SELECT sequence, entry, payload, NULL FROM entries WHERE session_id = ?1 ORDER BY sequence",
        )?;
        for stored in statement.query_map([session], Stored::read)? {
            let (entry, payload) = stored?.open()?;
            visit(entry.sequence, &payload.event);
        }
        Ok(())
    }

    /// The next page of entries that match `query`; with a `uid`, only that user's.
    pub fn read(&self, query: &LogQuery, uid: Option<u32>) -> Result<Vec<Record>, Error> {
        // Naming the session or receipt outright lets SQLite use its index.
        let by_session = if query.session.is_some() { "session_id = ?2" } else { "?2 IS NULL" };
        let by_receipt = if query.receipt.is_some() { "delegation_id = ?3" } else { "?3 IS NULL" };
        let mut statement = self.database.prepare_cached(&format!(
            "SELECT sequence, entry, payload, acta FROM entries WHERE sequence >= ?1 AND {by_session}
             AND {by_receipt} AND (?4 IS NULL OR uid = ?4)
             ORDER BY sequence LIMIT {PAGE_ENTRIES}"
        ))?;
        let from = bounded(query.from);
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

    /// An entry and its payload, as the very text that is hashed.
    pub fn texts(&self, sequence: u64) -> Result<(String, String), Error> {
        let mut statement = self
            .database
            .prepare_cached("SELECT entry, payload FROM entries WHERE sequence = ?1")?;
        Ok(statement.query_row([bounded(sequence)], |row| row.try_into())?)
    }

    /// The number of entries.
    pub fn size(&self) -> Result<u64, Error> {
        let mut statement =
            self.database.prepare_cached("SELECT coalesce(max(sequence) + 1, 0) FROM entries")?;
        Ok(statement.query_row([], |row| row.get(0))?)
    }
}

fn version_of(database: &Connection) -> rusqlite::Result<usize> {
    database.pragma_query_value(None, "user_version", |row| row.get(0))
}

/// A number that SQLite can take.
pub(crate) fn bounded(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

/// The first four columns of a query: sequence, entry, payload and acta.
pub(crate) struct Stored {
    pub sequence: u64,
    pub entry: String,
    pub payload: String,
    pub acta: Option<String>,
}

impl Stored {
    pub fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            sequence: row.get(0)?,
            entry: row.get(1)?,
            payload: row.get(2)?,
            acta: row.get(3)?,
        })
    }

    pub fn parse(&self) -> Result<Record, Error> {
        let (entry, payload) = self.open()?;
        let acta = serde_json::from_str(self.acta.as_deref().unwrap_or("[]"));
        Ok(Record {
            entry,
            payload,
            acta: acta.map_err(|_| self.damaged("has receipts that cannot be parsed"))?,
        })
    }

    /// The entry and its payload.
    pub fn open(&self) -> Result<(Entry, Payload), Error> {
        let entry = self.entry()?;
        if entry.payload_hash != Digest::of(&self.payload) {
            return Err(self.damaged("does not match its payload"));
        }
        let payload = serde_json::from_str(&self.payload);
        Ok((entry, payload.map_err(|_| self.damaged("has a payload that cannot be parsed"))?))
    }

    pub fn entry(&self) -> Result<Entry, Error> {
        serde_json::from_str(&self.entry).map_err(|_| self.damaged("cannot be parsed"))
    }

    pub fn damaged(&self, fault: &'static str) -> Error {
        Error::Damaged { sequence: self.sequence, fault }
    }
}
