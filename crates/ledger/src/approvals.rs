//! What the log keeps for approvals: consumed nonces, the tree of Trust Receipts, and directories.

use drp_protocol::digest::Digest;
use drp_protocol::ep::{Change, Directory, SoftwareKey, Step, tree};
use drp_protocol::json;
use drp_protocol::keys::PublicKey;
use drp_protocol::log::Event;
use rusqlite::{OptionalExtension as _, params};
use serde_json::Value;

use crate::store::Stored;
use crate::{Error, Ledger};

impl Ledger {
    /// Consumes the nonce of a terminal step, in the transaction that appends it. That fails if the
    /// nonce has been consumed before.
    pub(crate) fn note_outcome(&self, step: &Step, sequence: u64) -> Result<(), Error> {
        if step.state.is_terminal() {
            let (place, leaf) = match &step.change {
                Change::Receipt(receipt) => {
                    (Some(self.trust_receipts()?), Some(tree::leaf(receipt).0))
                }
                _ => (None, None),
            };
            self.database
                .prepare_cached("INSERT INTO outcomes VALUES (?1, ?2, ?3, ?4, ?5)")?
                .execute(params![step.nonce, step.request_id, sequence, place, leaf])?;
        }
        Ok(())
    }

    /// The leaf of the latest Trust Receipt.
    pub fn last_trust_receipt(&self) -> Result<Option<Digest>, Error> {
        let latest = "SELECT leaf FROM outcomes WHERE place = (SELECT max(place) FROM outcomes)";
        Ok(self.database.query_row(latest, [], |row| row.get(0).map(Digest)).optional()?)
    }

    /// `receipt` with the proof that it would have if it were committed now.
    pub fn with_next_proof(&self, receipt: &Value, key: &SoftwareKey) -> Result<Value, Error> {
        self.with_proof(receipt.clone(), self.trust_receipts()?, key)
    }

    /// The Trust Receipt of a request, proved in its tree as that is now. With a `uid`, only that
    /// user's.
    pub fn trust_receipt(
        &self,
        request: &str,
        uid: Option<u32>,
        key: &SoftwareKey,
    ) -> Result<Option<Value>, Error> {
        let mut statement = self.database.prepare_cached(
            "SELECT sequence, entry, payload, NULL, place FROM outcomes JOIN entries USING (sequence)
             WHERE request_id = ?1 AND place NOT NULL AND (?2 IS NULL OR uid = ?2)",
        )?;
        let found =
            statement.query_row(params![request, uid], |row| Ok((Stored::read(row)?, row.get(4)?)));
        let Some((stored, place)) = found.optional()? else { return Ok(None) };
        match step_in(&stored)?.change {
            Change::Receipt(receipt) => self.with_proof(receipt, place, key).map(Some),
            _ => Err(stored.damaged("does not hold a Trust Receipt")),
        }
    }

    /// Shows `visit` the last `limit` steps of requests; with a `uid`, of that user's.
    pub fn latest_steps(
        &self,
        uid: Option<u32>,
        limit: u32,
        mut visit: impl FnMut(Step),
    ) -> Result<(), Error> {
        let mut statement = self.database.prepare_cached(
            "SELECT sequence, entry, payload, NULL FROM entries WHERE sequence IN (
                 SELECT sequence FROM entries INDEXED BY approvals_by_user
                 WHERE kind = 'approval' AND (?1 IS NULL OR uid = ?1) ORDER BY sequence DESC LIMIT ?2)",
        )?;
        statement
            .query_map(params![uid, limit], Stored::read)?
            .try_for_each(|stored| step_in(&stored?).map(&mut visit))
    }

    /// The latest state of the directory that `key` signs.
    pub fn directory(&self, key: &PublicKey) -> Result<Option<Directory>, Error> {
        let mut statement =
            self.database.prepare_cached("SELECT directory FROM directories WHERE key = ?1")?;
        let text: Option<String> =
            statement.query_row([key.thumbprint().to_string()], |row| row.get(0)).optional()?;
        let unreadable =
            |error: serde_json::Error| rusqlite::Error::ToSqlConversionFailure(error.into());
        Ok(text.map(|text| serde_json::from_str(&text).map_err(unreadable)).transpose()?)
    }

    /// How many directories a user was the first to publish.
    pub fn directories_of(&self, uid: u32) -> Result<u64, Error> {
        Ok(self.database.query_row(
            "SELECT count(*) FROM directories WHERE uid = ?1",
            [uid],
            |row| row.get(0),
        )?)
    }

    /// Keeps `directory` in place of its earlier state.
    pub fn keep_directory(&self, directory: &Directory, uid: u32) -> Result<(), Error> {
        self.database.execute(
            "INSERT INTO directories VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET directory = ?3",
            params![
                directory.key().thumbprint().to_string(),
                uid,
                json::value(directory).to_string()
            ],
        )?;
        Ok(())
    }

    fn trust_receipts(&self) -> Result<u64, Error> {
        Ok(self.database.query_row(
            "SELECT coalesce(max(place) + 1, 0) FROM outcomes",
            [],
            |row| row.get(0),
        )?)
    }

    fn with_proof(
        &self,
        mut receipt: Value,
        place: u64,
        key: &SoftwareKey,
    ) -> Result<Value, Error> {
        let (number, index) = (place / tree::LEAVES, (place % tree::LEAVES) as usize);
        let mut statement = self.database.prepare_cached(
            "SELECT leaf FROM outcomes WHERE place >= ?1 ORDER BY place LIMIT ?2",
        )?;
        let leaves = statement
            .query_map([number * tree::LEAVES, tree::LEAVES], |row| row.get(0).map(Digest))?;
        let mut leaves: Vec<Digest> = leaves.collect::<Result<_, _>>()?;
        leaves.extend((leaves.len() == index).then(|| tree::leaf(&receipt)));
        receipt["log_proof"] = tree::prove(&leaves, index, number, key);
        Ok(receipt)
    }
}

fn step_in(stored: &Stored) -> Result<Step, Error> {
    match stored.open()?.1.event {
        Event::Approval(step) => Ok(*step),
        _ => Err(stored.damaged("is not a step of an approval")),
    }
}
