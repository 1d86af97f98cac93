//! The trust store's format: a file for each key and Unix user, at `<uid>/<thumbprint>.json`.

use serde::{Deserialize, Serialize};

use crate::keys::PublicKey;
use crate::version::V1;

/// Where the store is, unless the daemon is configured otherwise.
pub const DEFAULT_DIRECTORY: &str = "/etc/drp/trust";

/// A key that may sign receipts for one user.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TrustedKey {
    /// The format.
    pub version: V1,
    /// The user.
    pub uid: u32,
    /// The key.
    pub key: PublicKey,
}

/// Where in the store the file for this user and key is.
pub fn file_name(uid: u32, key: &PublicKey) -> String {
    format!("{uid}/{}.json", key.thumbprint().hex())
}
