//! Checking the whole log against itself.

use drp_protocol::acta;
use drp_protocol::digest::Digest;
use drp_protocol::log::{Head, Record};
use tlog_tiles::HashReader as _;

use crate::append::GENESIS;
use crate::store::Stored;
use crate::tree::Tree;
use crate::{Error, Ledger};

impl Ledger {
    /// Recomputes the chain, the hashes of payloads and receipts, and the tree, and names the first
    /// entry that is wrong. Only a checkpoint kept elsewhere can show that the whole log was rewritten.
    pub fn verify(&self) -> Result<Head, Error> {
        // One transaction, so that appends in the meantime are not seen.
        let snapshot = self.database.unchecked_transaction()?;
        let tree = Tree(&snapshot);
        let mut statement = snapshot.prepare(
            "SELECT sequence, entry, payload, acta, kind, delegation_id, session_id, uid FROM entries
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
            let Record { entry, payload, acta } = stored.parse()?;
            if entry.action.map(|link| link.acta_hash) != acta::last_hash(&acta) {
                return damaged("does not match its Acta receipts");
            }
            if entry.sequence != sequence || entry.previous_hash != previous {
                return damaged("does not follow the one before it");
            }
            let filed_as = (row.get(4)?, row.get(5)?, row.get(6)?, row.get(7)?);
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
        for checkpoint in self.stamped_checkpoints()? {
            let signed = checkpoint.ok_or(Error::Damaged {
                sequence,
                fault: "has an unreadable checkpoint before it",
            })?;
            if signed.tree_size > sequence {
                return Err(Error::Damaged { sequence, fault: "is missing" });
            } else if self.head_at(signed.tree_size)? != signed {
                let sequence = signed.tree_size.saturating_sub(1);
                return Err(Error::Damaged {
                    sequence,
                    fault: "or an earlier one is not what was stamped",
                });
            }
        }
        self.head()
    }
}
