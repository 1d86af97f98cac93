//! Checking the whole log against itself.

use drp_protocol::digest::Digest;
use drp_protocol::log::{Head, Record};
use tlog_tiles::HashReader as _;

use crate::store::{GENESIS, Stored, Tree};
use crate::{Error, Ledger};

impl Ledger {
    /// Recomputes the chain, the payload hashes and the tree, and names the first entry that is
    /// wrong. Only a root kept elsewhere can show that the whole log was rewritten.
    pub fn verify(&self) -> Result<Head, Error> {
        // One transaction, so that appends in the meantime are not seen.
        let snapshot = self.database.unchecked_transaction()?;
        let tree = Tree(&snapshot);
        let mut statement = snapshot.prepare(
            "SELECT sequence, entry, payload, kind, delegation_id, session_id, uid FROM entries
             ORDER BY sequence",
        )?;
        let mut rows = statement.query([])?;
        let (mut sequence, mut previous) = (0, GENESIS);
        while let Some(row) = rows.next()? {
            let damaged = |fault| Err(Error::Damaged { sequence, fault });
            let stored = Stored::read(row)?;
            if stored.sequence != sequence {
                return damaged("is missing");
            }
            let Record { entry, payload } = stored.parse()?;
            if entry.sequence != sequence || entry.previous_hash != previous {
                return damaged("does not follow the one before it");
            }
            let filed_as = (row.get(3)?, row.get(4)?, row.get(5)?, row.get(6)?);
            if filed_as
                != (
                    entry.kind,
                    entry.delegation_id.map(String::from),
                    entry.session_id,
                    payload.uid,
                )
            {
                return damaged("is filed under another kind, receipt, session or user");
            }
            let expected = tlog_tiles::stored_hashes(sequence, stored.entry.as_bytes(), &tree)?;
            let positions: Vec<u64> =
                (tlog_tiles::stored_hash_index(0, sequence)..).take(expected.len()).collect();
            if tree.read_hashes(&positions).ok() != Some(expected) {
                return damaged("is not the one in the Merkle tree");
            }
            (sequence, previous) = (sequence + 1, Digest::of(stored.entry));
        }
        if tree.read_hashes(&[tlog_tiles::stored_hash_index(0, sequence)]).is_ok() {
            return Err(Error::Damaged { sequence, fault: "is missing" });
        }
        self.head()
    }
}
