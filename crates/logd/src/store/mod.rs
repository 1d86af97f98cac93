//! The log's database. Every query is written once, here, for an [`Engine`] of either kind.

mod names;
mod postgres;
mod sqlite;
mod tree;

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};

pub use self::names::{HOST, USER, revocation_subject};
pub use self::tree::Tree;
use crate::config::{self, LogConfig};
use crate::lock;

const VERSION: &str = "1";
pub const SQLITE_FILE: &str = "store.db";

/// A parameter. Lists stand in `= ANY($1)`.
pub enum Given<'a> {
    Number(u64),
    Text(&'a str),
    Numbers(&'a [u64]),
    Texts(&'a [&'a str]),
}

/// A column of a result.
pub enum Cell {
    Null,
    Number(u64),
    Text(String),
    Bytes(Vec<u8>),
}

/// One connection. After an error it is dropped, which undoes an open transaction.
pub trait Engine: Send {
    /// Its words for `BYTES` and `EXACTLY` in the schema.
    fn dialect(&self) -> [&'static str; 2];
    fn script(&mut self, statements: &str) -> Result<()>;
    fn query(&mut self, statement: &str, given: &[Given<'_>]) -> Result<Vec<Vec<Cell>>>;
    fn insert(&mut self, rows: &[Row]) -> Result<()>;
    /// Begins a transaction, once no other writer anywhere has one.
    fn begin(&mut self) -> Result<()>;
    /// Ends it durably, and with `notify` wakes those that [wait](Self::wait).
    fn commit(&mut self, notify: bool) -> Result<()>;
    /// Waits for that, for at most `limit`.
    fn wait(&mut self, limit: Duration) -> Result<()>;
}

/// One entry. `payload` is empty if it is a receipt's and was not asked for, or was never here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub sequence: u64,
    pub kind: String,
    pub subject: Option<String>,
    pub entry: String,
    pub payload: String,
    pub hashes: Vec<u8>,
}

enum Place {
    Sqlite(PathBuf),
    Postgres(Box<postgres::Address>),
}

/// A database, and the connections to it that are idle.
pub struct Store {
    place: Place,
    idle: Mutex<Vec<Db>>,
}

impl Store {
    pub fn of(config: &LogConfig) -> Result<Self> {
        config::make_directory(&config.state_dir)?;
        match &config.database {
            Some(url) => {
                Self::open(Place::Postgres(postgres::Address::new(url, config.roots()?)?.into()))
            }
            None => Self::in_file(config.state_dir.join(SQLITE_FILE)),
        }
    }

    pub fn in_file(path: PathBuf) -> Result<Self> {
        Self::open(Place::Sqlite(path))
    }

    /// Makes the tables if there are none.
    fn open(place: Place) -> Result<Self> {
        let store = Self { place, idle: Mutex::default() };
        store.with(|db| {
            let [bytes, exactly] = db.0.dialect();
            let fit = |schema: &str| schema.replace("BYTES", bytes).replace("EXACTLY", exactly);
            db.begin()?;
            db.0.script(&fit("CREATE TABLE IF NOT EXISTS drp_settings (name TEXT EXACTLY PRIMARY KEY, value TEXT NOT NULL)"))?;
            match db.setting("schema")?.as_deref() {
                Some(VERSION) => {}
                Some(later) => bail!("its schema is version {later}, and this release has version {VERSION}; upgrade drp"),
                None => db.0.script(&fit(include_str!("schema.sql"))).and_then(|()| db.set("schema", VERSION))?,
            }
            db.commit(false)
        })
        .context("cannot use the database")?;
        Ok(store)
    }

    pub fn connect(&self) -> Result<Db> {
        Ok(Db(match &self.place {
            Place::Sqlite(path) => Box::new(sqlite::connect(path)?),
            Place::Postgres(address) => Box::new(address.connect()?),
        }))
    }

    pub fn with<T>(&self, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        let idle = lock(&self.idle).pop();
        let mut db = idle.map_or_else(|| self.connect(), Ok)?;
        let outcome = work(&mut db);
        if outcome.is_ok() {
            lock(&self.idle).push(db);
        } else {
            // If the server has restarted, the others are dead too.
            let _others = std::mem::take(&mut *lock(&self.idle));
        }
        outcome
    }
}

/// The queries.
pub struct Db(Box<dyn Engine>);

impl Db {
    pub fn begin(&mut self) -> Result<()> {
        self.0.begin()
    }

    pub fn commit(&mut self, notify: bool) -> Result<()> {
        self.0.commit(notify)
    }

    pub fn wait(&mut self, limit: Duration) -> Result<()> {
        self.0.wait(limit)
    }

    pub fn insert(&mut self, rows: &[Row]) -> Result<()> {
        if rows.is_empty() { Ok(()) } else { self.0.insert(rows) }
    }

    pub fn last(&mut self) -> Result<Option<Row>> {
        Ok(self.rows(false, "ORDER BY sequence DESC LIMIT 1", &[])?.pop())
    }

    pub fn size(&mut self) -> Result<u64> {
        Ok(self.last()?.map_or(0, |last| last.sequence + 1))
    }

    /// The entries `from..to`. Receipts have their payloads only if they are wanted `whole`.
    pub fn range(&mut self, from: u64, to: u64, whole: bool) -> Result<Vec<Row>> {
        let rows = self.rows(
            whole,
            "WHERE sequence >= $1 AND sequence < $2 ORDER BY sequence",
            &[from, to].map(Given::Number),
        )?;
        ensure!(rows.len() as u64 == to - from, "entries from {from} to {to} are missing");
        Ok(rows)
    }

    /// The first `limit` revocations among `from..to`.
    pub fn revocations(&mut self, from: u64, to: u64, limit: u64) -> Result<Vec<Row>> {
        let which = "WHERE kind = 'revocation' AND sequence >= $1 AND sequence < $2 ORDER BY sequence LIMIT $3";
        self.rows(false, which, &[from.min(to), to, limit].map(Given::Number))
    }

    pub fn about(&mut self, subjects: &[&str], whole: bool) -> Result<Vec<Row>> {
        self.rows(whole, "WHERE subject = ANY($1)", &[Given::Texts(subjects)])
    }

    /// Of the subjects that are `prefix` and digits, the greatest.
    pub fn last_about(&mut self, prefix: &str) -> Result<Option<Row>> {
        let which = "WHERE subject > $1 AND subject < $2 ORDER BY subject DESC LIMIT 1";
        Ok(self
            .rows(false, which, &[Given::Text(prefix), Given::Text(&format!("{prefix}:"))])?
            .pop())
    }

    fn rows(&mut self, whole: bool, which: &str, given: &[Given<'_>]) -> Result<Vec<Row>> {
        let payload =
            if whole { "payload" } else { "CASE kind WHEN 'receipt' THEN '' ELSE payload END" };
        let statement = format!(
            "SELECT sequence, kind, subject, entry, {payload}, hashes FROM drp_entries {which}"
        );
        let read = |cells: Vec<Cell>| {
            use Cell::{Bytes, Number, Text};
            let Ok(
                [Number(sequence), Text(kind), subject, Text(entry), Text(payload), Bytes(hashes)],
            ) = <[Cell; 6]>::try_from(cells)
            else {
                bail!("an entry is damaged");
            };
            let subject = if let Text(subject) = subject { Some(subject) } else { None };
            Ok(Row { sequence, kind, subject, entry, payload, hashes })
        };
        self.0.query(&statement, given)?.into_iter().map(read).collect()
    }

    fn hashes(&mut self, sequences: &[u64]) -> Result<Vec<(u64, Vec<u8>)>> {
        let found = self.0.query(
            "SELECT sequence, hashes FROM drp_entries WHERE sequence = ANY($1)",
            &[Given::Numbers(sequences)],
        )?;
        let read = |cells: Vec<Cell>| match <[Cell; 2]>::try_from(cells) {
            Ok([Cell::Number(sequence), Cell::Bytes(hashes)]) => Some((sequence, hashes)),
            _ => None,
        };
        Ok(found.into_iter().filter_map(read).collect())
    }

    pub fn setting(&mut self, name: &str) -> Result<Option<String>> {
        Ok(self.pairs("name = $1", &[Given::Text(name)])?.pop().map(|(_, value)| value))
    }

    /// Those whose names begin with `prefix`.
    pub fn settings(&mut self, prefix: &str) -> Result<Vec<(String, String)>> {
        self.pairs(
            "name >= $1 AND name < $2 ORDER BY name",
            &[Given::Text(prefix), Given::Text(&format!("{prefix}\x7f"))],
        )
    }

    fn pairs(&mut self, which: &str, given: &[Given<'_>]) -> Result<Vec<(String, String)>> {
        let read = |cells: Vec<Cell>| match <[Cell; 2]>::try_from(cells) {
            Ok([Cell::Text(name), Cell::Text(value)]) => Ok((name, value)),
            _ => bail!("a setting is damaged"),
        };
        self.0
            .query(&format!("SELECT name, value FROM drp_settings WHERE {which}"), given)?
            .into_iter()
            .map(read)
            .collect()
    }

    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let statement =
            "INSERT INTO drp_settings VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2";
        self.0.query(statement, &[name, value].map(Given::Text)).map(drop)
    }

    /// Says whether it was set.
    pub fn unset(&mut self, name: &str) -> Result<bool> {
        Ok(!self
            .0
            .query("DELETE FROM drp_settings WHERE name = $1 RETURNING name", &[Given::Text(name)])?
            .is_empty())
    }
}

/// A number that either engine can take.
fn signed(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}
