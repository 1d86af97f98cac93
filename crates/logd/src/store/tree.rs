//! Roots, proofs and tiles, from the hashes that the entries carry.

use std::cell::RefCell;
use std::collections::HashMap;

use anyhow::Result;
use drp_fleet::messages::{Consistency, Proven};
use drp_protocol::digest::Digest;
use drp_protocol::log::Head;
use tlog_tiles::{Hash, HashReader, Tile};

use super::{Db, Row};

/// The tree through one connection. It remembers what it has read and added, so a batch of entries
/// takes one query for all of its proofs. Every size must be one that the log has had.
pub struct Tree<'a>(RefCell<Reader<'a>>);

struct Reader<'a> {
    db: &'a mut Db,
    /// By entry.
    known: HashMap<u64, Vec<u8>>,
    failure: Option<anyhow::Error>,
}

impl<'a> Tree<'a> {
    pub fn new(db: &'a mut Db) -> Self {
        Self(RefCell::new(Reader { db, known: HashMap::new(), failure: None }))
    }

    pub fn db(&mut self) -> &mut Db {
        self.0.get_mut().db
    }

    /// What goes in [`Row::hashes`] for the next entry.
    pub fn push(&mut self, sequence: u64, entry: &str) -> Result<Vec<u8>> {
        let hashes = self.checked(tlog_tiles::stored_hashes(sequence, entry.as_bytes(), self))?;
        let hashes = Vec::from_iter(hashes.iter().flat_map(|hash| hash.0));
        self.0.get_mut().known.insert(sequence, hashes.clone());
        Ok(hashes)
    }

    pub fn head(&self, tree_size: u64) -> Result<Head> {
        let root = self.checked(tlog_tiles::tree_hash(tree_size, self))?;
        Ok(Head { tree_size, root_hash: Digest(root.0) })
    }

    pub fn prove(&self, row: Row, size: u64) -> Result<Proven> {
        let proof = digests(self.checked(tlog_tiles::prove_record(size, row.sequence, self))?);
        let is_served = row.kind != "receipt" && !row.payload.is_empty();
        Ok(Proven { entry: row.entry, payload: is_served.then_some(row.payload), proof })
    }

    pub fn consistency(&self, from: u64, size: u64) -> Result<Consistency> {
        let proof = if from == 0 {
            Vec::new()
        } else {
            self.checked(tlog_tiles::prove_tree(size, from, self))?
        };
        Ok(Consistency { from: self.head(from)?, proof: digests(proof) })
    }

    pub fn tile(&self, level: u8, index: u64, width: u32) -> Result<Vec<u8>> {
        self.checked(Tile::new(8, level, index, width, false).read_data(self))
    }

    fn checked<T>(&self, outcome: Result<T, tlog_tiles::Error>) -> Result<T> {
        outcome.map_err(|error| self.0.borrow_mut().failure.take().unwrap_or(error.into()))
    }
}

impl HashReader for Tree<'_> {
    fn read_hashes(&self, positions: &[u64]) -> Result<Vec<Hash>, tlog_tiles::Error> {
        let Reader { db, known, failure } = &mut *self.0.borrow_mut();
        let places = Vec::from_iter(positions.iter().map(|&position| {
            let (level, index) = tlog_tiles::split_stored_hash_index(position);
            (((index + 1) << level) - 1, usize::from(level))
        }));
        let missing =
            places.iter().map(|&(entry, _)| entry).filter(|entry| !known.contains_key(entry));
        let missing = Vec::from_iter(missing);
        if !missing.is_empty() {
            match db.hashes(&missing) {
                Ok(found) => known.extend(found),
                Err(error) => *failure = Some(error),
            }
        }
        let hash = |(entry, level): &(u64, usize)| {
            Some(Hash(*known.get(entry)?.as_chunks().0.get(*level)?))
        };
        places.iter().map(hash).collect::<Option<_>>().ok_or(tlog_tiles::Error::IndexesNotInTree)
    }
}

fn digests(hashes: Vec<Hash>) -> Vec<Digest> {
    hashes.into_iter().map(|hash| Digest(hash.0)).collect()
}
