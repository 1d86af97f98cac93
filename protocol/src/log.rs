//! Log entries (section 5).
//!
//! An [`Entry`] is what is chained and put in the Merkle tree. It holds only the salted hash of its
//! [`Payload`], so an entry and its proof can be shown without the paths that the payload names.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::digest::Digest;
use crate::reason::{Reason, Refused};
use crate::revocation::Revocation;
use crate::signed::Signed;
use crate::token::Token;
use crate::version::V1;

/// How far a time can be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum TimeStatus {
    /// It is the host's own clock.
    UnverifiedTimestamp,
}

impl fmt::Display for TimeStatus {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// One link of the chain. Its canonical form is a leaf of the tree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    /// The format.
    pub version: V1,
    /// The position in the log, from 0.
    pub sequence: u64,
    /// The digest of the canonical entry before this one; all zeros for the first.
    pub previous_hash: Digest,
    /// [`Event::kind`].
    #[serde(rename = "type")]
    pub kind: String,
    /// The receipt, unless what was submitted could not be read as one.
    pub delegation_id: Option<Digest>,
    /// The session, if there is one.
    pub session_id: Option<String>,
    /// The thumbprint of the key that signed what is logged: the user's or the daemon's.
    pub submitter_key_hash: Digest,
    /// When the entry was appended.
    pub timestamp: Timestamp,
    /// How far that time can be relied on.
    pub time_status: TimeStatus,
    /// The platform that the daemon ran on.
    pub platform: String,
    /// The digest of the canonical [`Payload`].
    pub payload_hash: Digest,
}

/// What an entry commits to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Payload {
    /// Random hex, which stops anyone from guessing the rest from its hash.
    pub salt: String,
    /// The Unix user whom the event concerns, and who may read it.
    pub uid: u32,
    /// What happened.
    #[serde(flatten)]
    pub event: Event,
}

/// An entry with its payload.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    /// The entry.
    pub entry: Entry,
    /// Its payload.
    pub payload: Payload,
}

/// Something that is logged.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Event {
    /// A receipt is anchored.
    Receipt {
        /// The whole receipt.
        receipt: Value,
    },
    /// A receipt is revoked.
    Revocation {
        /// The signed record.
        revocation: Signed<Revocation>,
    },
    /// A session begins.
    Launch {
        /// The command, as the launcher stated it.
        command: Vec<String>,
        /// Its first process.
        pid: u32,
        /// The parent of that process, if the session ends with it.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        launcher: Option<u32>,
        /// The token.
        token: Box<Signed<Token>>,
        /// The quote that the token names.
        quote: Value,
    },
    /// A launch is refused.
    LaunchRefused {
        /// The command, as the launcher stated it.
        command: Vec<String>,
        /// Why.
        #[serde(flatten)]
        refused: Refused,
    },
    /// An action was denied.
    Denial(Denial),
    /// A session ends.
    End(Ending),
}

impl Event {
    /// The kind of an entry that anchors a receipt.
    pub const RECEIPT: &str = "receipt";
    /// The kind of an entry that revokes one.
    pub const REVOCATION: &str = "revocation";
    /// The kind of an entry that begins a session.
    pub const LAUNCH: &str = "launch";

    /// The `type` of the entry and of its payload.
    pub const fn kind(&self) -> &'static str {
        match self {
            Self::Receipt { .. } => Self::RECEIPT,
            Self::Revocation { .. } => Self::REVOCATION,
            Self::Launch { .. } => Self::LAUNCH,
            Self::LaunchRefused { .. } => "launch-refused",
            Self::Denial(_) => "denial",
            Self::End(_) => "end",
        }
    }
}

/// An action that the kernel or the relay denied, one or more times in a row.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Denial {
    /// An [`Attempt`](crate::attempt::Attempt).
    pub action: String,
    /// Why.
    pub reason: Reason,
    /// [`Reason::check`].
    pub check: Option<u8>,
    /// The process that tried first, or 0 if that is not known.
    pub pid: u32,
    /// When it tried.
    pub at: Timestamp,
    /// How many attempts this record stands for.
    pub count: u64,
}

/// Why a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    /// Its command ended.
    Exited,
    /// `drpctl stop`.
    Stopped,
    /// Its receipt was revoked.
    Revoked,
    /// Its receipt expired.
    Expired,
    /// It could not be started, or a restarted daemon could not account for it.
    Failed,
}

impl fmt::Display for Cause {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// How a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ending {
    /// Why.
    pub cause: Cause,
    /// The denials that are in the log.
    pub denials: u64,
    /// The denials that were enforced but only counted.
    pub lost: u64,
}

/// The state of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Head {
    /// The number of entries.
    pub tree_size: u64,
    /// The root of the RFC 6962 tree over them.
    pub root_hash: Digest,
}

/// Proof that an entry is in the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Anchor {
    /// The entry.
    pub entry: Entry,
    /// The tree that the proof is for.
    #[serde(flatten)]
    pub head: Head,
    /// The RFC 6962 audit path.
    pub proof: Vec<Digest>,
}
