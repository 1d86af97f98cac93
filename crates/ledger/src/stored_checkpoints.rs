//! The checkpoints that a log keeps, because they have a timestamp.

use drp_protocol::log::{Checkpoint, Head, TimestampToken};
use rusqlite::{OptionalExtension as _, params};
use signed_note::Note;

use crate::checkpoint::{LogKey, body_of};
use crate::store::bounded;
use crate::{Error, Ledger};

impl Ledger {
    /// The checkpoint for the tree of `size` entries, with its timestamp if it has one.
    pub fn checkpoint(&self, size: u64, key: &LogKey) -> Result<Checkpoint, Error> {
        match self.stamped_from(size)? {
            Some((found, stamped)) if found == size => Ok(stamped),
            _ => Ok(Checkpoint { note: key.sign(self.head_at(size)?)?, timestamp_token: None }),
        }
    }

    /// Keeps the timestamp of the checkpoint of `size` entries, unless it has one.
    pub fn keep_stamp(&self, size: u64, note: &str, token: &TimestampToken) -> Result<(), Error> {
        let insert = "INSERT OR IGNORE INTO checkpoints VALUES (?1, ?2, ?3)";
        Ok(self.database.execute(insert, params![size, note, token.0]).map(drop)?)
    }

    /// The first stamped checkpoint of `size` entries or more, with its size.
    pub(crate) fn stamped_from(&self, size: u64) -> Result<Option<(u64, Checkpoint)>, Error> {
        let mut statement = self.database.prepare_cached(
            "SELECT tree_size, note, token FROM checkpoints
             WHERE tree_size >= ?1 ORDER BY tree_size LIMIT 1",
        )?;
        let found = statement.query_row([bounded(size)], |row| {
            let timestamp_token = Some(TimestampToken(row.get(2)?));
            Ok((row.get(0)?, Checkpoint { note: row.get(1)?, timestamp_token }))
        });
        Ok(found.optional()?)
    }

    /// What each stamped checkpoint says, if it can be read.
    pub(crate) fn stamped_checkpoints(&self) -> Result<Vec<Option<Head>>, Error> {
        let mut statement =
            self.database.prepare("SELECT note FROM checkpoints ORDER BY tree_size")?;
        let read = |note: String| Some(body_of(Note::from_bytes(note.as_bytes()).ok()?.text())?.1);
        Ok(statement.query_map([], |row| row.get(0).map(read))?.collect::<Result<_, _>>()?)
    }
}
