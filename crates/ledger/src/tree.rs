//! Roots and proofs, from the stored hashes of the tree.

use drp_protocol::digest::Digest;
use drp_protocol::log::{Anchor, Entry, Head};
use drp_protocol::merkle;
use rusqlite::Connection;
use tlog_tiles::{Hash, HashReader};

use crate::{Error, Ledger};

impl Ledger {
    /// The size and root of the tree.
    pub fn head(&self) -> Result<Head, Error> {
        self.head_at(self.size()?)
    }

    /// The same, when it had `tree_size` entries.
    pub fn head_at(&self, tree_size: u64) -> Result<Head, Error> {
        let root = tlog_tiles::tree_hash(tree_size, &self.tree_of(tree_size)?)?;
        Ok(Head { tree_size, root_hash: Digest(root.0) })
    }

    /// Proof that `entry` is in the log as it is now.
    pub fn anchor(&self, entry: Entry) -> Result<Anchor, Error> {
        let head = self.head()?;
        Ok(Anchor { proof: self.prove_inclusion(entry.sequence, head.tree_size)?, entry, head })
    }

    /// The audit path of an entry in the tree of `size` entries.
    pub fn prove_inclusion(&self, sequence: u64, size: u64) -> Result<Vec<Digest>, Error> {
        if sequence >= size {
            return Err(Error::NotFound(format!("a tree of {size} has no entry {sequence}")));
        }
        Ok(digests(tlog_tiles::prove_record(size, sequence, &self.tree_of(size)?)?))
    }

    /// Proof that the tree of `size` entries extends that of `from`.
    pub fn prove_consistency(&self, from: u64, size: u64) -> Result<Vec<Digest>, Error> {
        if !(1..=size).contains(&from) {
            return Err(Error::NotFound(format!("`from` must be between 1 and {size}")));
        }
        Ok(digests(tlog_tiles::prove_tree(size, from, &self.tree_of(size)?)?))
    }

    /// The roots that stand for the entries `from..to`, for [`merkle::Frontier::skip_to`].
    pub(crate) fn roots_between(&self, from: u64, to: u64) -> Result<Vec<Digest>, Error> {
        let position = |(height, first): (u32, u64)| {
            tlog_tiles::stored_hash_index(height as u8, first >> height)
        };
        let positions: Vec<u64> = merkle::subtrees(from, to).map(position).collect();
        Ok(digests(Tree(&self.database).read_hashes(&positions)?))
    }

    fn tree_of(&self, size: u64) -> Result<Tree<'_>, Error> {
        match self.size()? {
            actual if actual < size => {
                Err(Error::NotFound(format!("the log has {actual} entries, not {size}")))
            }
            _ => Ok(Tree(&self.database)),
        }
    }
}

fn digests(hashes: Vec<Hash>) -> Vec<Digest> {
    hashes.into_iter().map(|hash| Digest(hash.0)).collect()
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
