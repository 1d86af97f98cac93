//! The messages about what the host is, and about the model state.

use serde::{Deserialize, Serialize};

use crate::model::{Commitment, Drift, Evidence, Reauthorization};
use crate::signed::Signed;

/// How long a nonce may be.
pub const NONCE_BYTES: std::ops::RangeInclusive<usize> = 8..=64;

/// Asks what the host is.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AttestRequest {
    /// Bytes that the host could not have foreseen.
    #[serde(with = "hex")]
    pub nonce: Vec<u8>,
}

/// Commits to a model state.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CommitRequest {
    /// The text of the receipt.
    pub receipt: String,
    /// The signed record.
    pub commitment: Signed<Commitment>,
}

/// Accepts a provider's update.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReauthorizeRequest {
    /// The text of the receipt.
    pub receipt: String,
    /// The signed record.
    pub reauthorization: Signed<Reauthorization>,
}

/// Where a receipt stands with its model.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ModelStatus {
    /// What a launch is measured against.
    pub evidence: Evidence,
    /// Why nothing is launched.
    pub block: Option<Block>,
}

/// Drift that the user has not accepted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Block {
    /// Its position in the log.
    pub sequence: u64,
    /// What was found.
    #[serde(flatten)]
    pub drift: Drift,
}

/// How far the measuring of a model has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    /// The bytes that have been read.
    pub done: u64,
    /// All of them.
    pub total: u64,
}
