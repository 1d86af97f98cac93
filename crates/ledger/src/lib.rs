//! The append-only log, and what an auditor needs of it.
//!
//! A [`Ledger`] is hash-chained entries in an RFC 6962 tree, stored in SQLite. Its states are
//! signed as [`checkpoint`]s, which an authority gives a [`timestamp`]. A [`bundle`] is the part of
//! it that concerns one receipt, in a form that is verified with no database.
//!
//! The default feature `sqlite` provides the [`Ledger`]. Without it the crate has the formats and
//! their verifiers, and does not link SQLite.

#![forbid(unsafe_code)]

#[cfg(feature = "sqlite")]
mod append;
#[cfg(feature = "sqlite")]
mod approvals;
mod attestation;
pub mod bundle;
pub mod checkpoint;
#[cfg(feature = "sqlite")]
mod integrity;
pub mod parallel;
#[cfg(feature = "sqlite")]
mod store;
#[cfg(feature = "sqlite")]
mod stored_checkpoints;
pub mod timestamp;
#[cfg(feature = "sqlite")]
mod tree;

#[cfg(feature = "sqlite")]
pub use append::{Circumstances, NewEntry, SessionSigner, Submitter};
pub use attestation::Attestation;
#[cfg(feature = "sqlite")]
pub use store::Ledger;

/// The log's database, in the daemon's state directory.
pub const LOG_FILE: &str = "log.db";
/// The key that signs its checkpoints, likewise.
pub const LOG_KEY_FILE: &str = "log.key";
/// The daemon's own key, likewise.
pub const DAEMON_KEY_FILE: &str = "daemon.key";

/// A failure of the log.
#[cfg(feature = "sqlite")]
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// SQLite failed: the disk is full or read-only, or the file is not a database.
    #[error("{0}")]
    Storage(#[from] rusqlite::Error),
    /// The database was written by a later release, or has yet to be migrated.
    #[error(
        "its schema is version {0}, and this release has version {own}; {remedy}",
        own = store::MIGRATIONS.len(),
        remedy = if *.0 > store::MIGRATIONS.len() { "upgrade drp" } else { "start drpd on it once" }
    )]
    Schema(usize),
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
    /// What was asked for is not in the log, or is not the caller's to see.
    #[error("{0}")]
    NotFound(String),
    /// Something could not be signed.
    #[error(transparent)]
    Key(#[from] drp_protocol::keys::KeyError),
}

#[cfg(feature = "sqlite")]
impl Error {
    /// Whether what is stored is wrong, as opposed to being out of reach for now.
    pub fn is_damage(&self) -> bool {
        use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase};
        match self {
            Self::Damaged { .. } | Self::Tree(_) => true,
            Self::Storage(error) => {
                matches!(error.sqlite_error_code(), Some(DatabaseCorrupt | NotADatabase))
            }
            _ => false,
        }
    }
}
