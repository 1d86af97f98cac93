//! Log entries (section 5).
//!
//! An [`Entry`] is what is chained and put in the Merkle tree. It holds only the salted hash of its
//! [`Payload`], so an entry and its proof can be shown without the paths that the payload names.

mod event;
mod replay;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::event::{Acknowledgement, Allowed, Cause, Denial, Ending, Event, Repeat};
use crate::digest::Digest;
use crate::enforcer::EnforcerKind;
use crate::json;
pub use crate::merkle::Head;
use crate::merkle::{leaf_hash, proves_inclusion};
pub use crate::time_status::TimeStatus;
use crate::version::V1;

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
    /// The daemon's enforcer.
    #[serde(default, skip_serializing_if = "EnforcerKind::is_bpf")]
    pub enforcer: EnforcerKind,
    /// The digest of the canonical [`Payload`].
    pub payload_hash: Digest,
    /// For a receipt or revocation, an RFC 3161 token over its canonical form. Other entries are
    /// stamped through a checkpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timestamp_token: Option<TimestampToken>,
    /// The operator's reason, if they had acknowledged degraded operation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub degraded: Option<String>,
    /// In a shared log, how many entries up to and with this one are revocations. It lets a host
    /// tell that none was kept from it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revocations: Option<u64>,
    /// What an entry of a session, or a refused launch, has besides.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action: Option<ActionLink>,
    /// For such an entry, ES256 over the other members, by the key of `submitter_key_hash`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signature: Option<String>,
}

/// An entry's place in a chain of actions. Each session is one such chain, and the refused launches
/// of a receipt are another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ActionLink {
    /// Its position, from 0.
    pub index: u64,
    /// The digest of the chain's entry before this one.
    pub previous_hash: Option<Digest>,
    /// The `tool_name` of its decision, if it has one.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub tool: Option<String>,
    /// The root of the decision's committed fields, among which is what it was done to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination: Option<Digest>,
    /// The digest of the last of its Acta receipts, which links to the others.
    pub acta_hash: Digest,
}

/// An RFC 3161 `TimeStampToken`. In JSON it is base64.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct TimestampToken(pub Vec<u8>);

impl TryFrom<String> for TimestampToken {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        STANDARD.decode(text).map(Self)
    }
}

impl From<TimestampToken> for String {
    fn from(token: TimestampToken) -> Self {
        STANDARD.encode(token.0)
    }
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
    /// Its Acta receipts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub acta: Vec<Value>,
}

/// The log's signature on one of its states.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Checkpoint {
    /// A signed note in the C2SP `tlog-checkpoint` format.
    pub note: String,
    /// An RFC 3161 token over the note.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timestamp_token: Option<TimestampToken>,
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

/// Whether an anchor's proof shows its entry in its tree.
pub fn proves_anchor(anchor: &Anchor) -> bool {
    let leaf = leaf_hash(json::canonical(&json::value(&anchor.entry)).as_bytes());
    proves_inclusion(&anchor.proof, anchor.head, anchor.entry.sequence, leaf)
}
