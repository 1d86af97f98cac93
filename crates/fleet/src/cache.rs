//! What a host keeps of the shared log. All of it can be fetched again, so a write is not synced.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::revocation::Revocation;
use drp_protocol::signed::Signed;
use rusqlite::{Connection, OptionalExtension as _};
use serde::Serialize;
use serde::de::DeserializeOwned;

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

pub struct Cache {
    database: Connection,
    path: PathBuf,
    /// What the disk has not taken. It holds all the same.
    unwritten: Vec<Signed<Revocation>>,
}

impl Cache {
    pub fn open(path: &Path) -> Result<Self, Refused> {
        let open = || -> Outcome<Connection> {
            let database = Connection::open(path)?;
            database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")?;
            match database.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))? {
                0 => database.execute_batch(concat!(
                    "BEGIN;",
                    include_str!("cache.sql"),
                    "COMMIT"
                ))?,
                1 => {}
                later => return Err(format!("it is version {later}, of a later release").into()),
            }
            Ok(database)
        };
        Ok(Self {
            database: open().map_err(|error| failure(path, error))?,
            path: path.to_owned(),
            unwritten: Vec::new(),
        })
    }

    pub fn note<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, Refused> {
        self.with(|database| {
            let mut statement =
                database.prepare_cached("SELECT value FROM notes WHERE name = ?1")?;
            let text: Option<String> = statement.query_row([name], |row| row.get(0)).optional()?;
            Ok(text.as_deref().map(serde_json::from_str).transpose()?)
        })
    }

    pub fn keep_note(&self, name: &str, value: impl Serialize) -> Result<(), Refused> {
        self.with(|database| {
            let mut statement =
                database.prepare_cached("INSERT OR REPLACE INTO notes VALUES (?1, ?2)")?;
            Ok(statement.execute([name, &json::value(value).to_string()]).map(drop)?)
        })
    }

    /// Those that name this receipt, the ones that cascade first.
    pub fn revocations(&self, receipt: Digest) -> Result<Vec<Signed<Revocation>>, Refused> {
        self.with(|database| {
            let mut statement =
                database.prepare_cached("SELECT record FROM revocations WHERE receipt = ?1")?;
            let texts =
                statement.query_map([receipt.to_string()], |row| row.get::<_, String>(0))?;
            let mut all: Vec<Signed<Revocation>> =
                texts.map(|text| Ok(serde_json::from_str(&text?)?)).collect::<Outcome<_>>()?;
            all.extend(
                self.unwritten.iter().filter(|one| one.unverified().revokes == receipt).cloned(),
            );
            all.sort_by_key(|one| !one.unverified().cascade);
            Ok(all)
        })
    }

    pub fn keep_revocations(&mut self, new: Vec<Signed<Revocation>>) {
        self.unwritten.extend(new);
        // It is tried again before anything is kept that relies on it.
        drop(self.flush());
    }

    /// Succeeds once the database has every revocation.
    pub fn flush(&mut self) -> Result<(), Refused> {
        self.with(|database| {
            let transaction = database.unchecked_transaction()?;
            for record in &self.unwritten {
                let row =
                    [record.unverified().revokes.to_string(), json::value(record).to_string()];
                transaction
                    .prepare_cached("INSERT OR IGNORE INTO revocations VALUES (?1, ?2)")?
                    .execute(row)?;
            }
            Ok(transaction.commit()?)
        })?;
        self.unwritten.clear();
        Ok(())
    }

    fn with<T>(&self, work: impl FnOnce(&Connection) -> Outcome<T>) -> Result<T, Refused> {
        work(&self.database).map_err(|error| failure(&self.path, error))
    }
}

fn failure(path: &Path, error: impl Display) -> Refused {
    Reason::LogUnavailable.because(format_args!(
        "cannot use {}: {error}; root must free space there, or repair it",
        path.display()
    ))
}
