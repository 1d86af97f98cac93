//! The append-only log: hash-chained entries in an RFC 6962 tree, stored in SQLite.

#![forbid(unsafe_code)]

mod audit;
pub mod merkle;
mod store;

pub use store::{Ledger, NewEntry};

/// A failure of the log.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// SQLite failed: the disk is full or read-only, or the file is not a database.
    #[error("{0}")]
    Storage(#[from] rusqlite::Error),
    /// The database was written by a later release.
    #[error("its schema is version {0}, and this release reads version 1; upgrade drpd")]
    Schema(i64),
    /// What is stored is not what was appended.
    #[error("entry {sequence} {fault}")]
    Damaged {
        /// The first entry that is wrong.
        sequence: u64,
        /// How.
        fault: &'static str,
    },
    /// Hashes of the tree are missing.
    #[error("the Merkle tree is damaged: {0}")]
    Tree(#[from] tlog_tiles::Error),
    /// The operating system gave no random bytes.
    #[error("the system's random number generator failed")]
    Random,
}
