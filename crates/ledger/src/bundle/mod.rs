//! Audit bundles: all that the log holds about a receipt or a session, as JSON Lines.
//!
//! A bundle begins with its signed [`Contents`] and the receipt, and then walks the log from its
//! first entry to a checkpoint. Entries that concern the receipt are given, and each run of others
//! is replaced by the few subtree roots that stand for it. So one pass, in constant memory, proves
//! every entry included in every later checkpoint, and the checkpoints consistent with each other.
//!
//! No payload of the log is in a bundle. What an action was done to appears only where it is
//! disclosed.

#[cfg(feature = "sqlite")]
mod export;
mod pages;
pub mod verify;

use drp_protocol::acta::commitment::Disclosure;
use drp_protocol::acta::keys::KeySet;
use drp_protocol::digest::Digest;
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::keys::PublicKey;
use drp_protocol::log::{Checkpoint, Head};
use drp_protocol::micro::MicroReceipt;
use drp_protocol::model::Evidence;
use drp_protocol::revocation::Revocation;
use drp_protocol::signed::Signed;
use drp_protocol::token::Token;
use drp_protocol::tool_calls::Resumption;
use drp_protocol::version::V1;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::pages::{Page, Position, Request, Subject};
use crate::checkpoint::LogVerifier;

/// The longest line, in bytes: room for the largest receipt, escaped.
pub const MAX_LINE: usize = 2 * drp_protocol::json::MAX_BYTES + 1024;

/// A host's public keys. An auditor gets them apart from any bundle. They are a JWK Set too.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct HostKeys {
    /// The format.
    pub version: V1,
    /// Signs tokens, refused launches and the contents of bundles.
    pub daemon_key: PublicKey,
    /// Signs checkpoints.
    pub log_key: LogVerifier,
    /// Signs simulated quotes.
    #[serde(with = "hex")]
    pub simulator_key: Vec<u8>,
    /// Sign Acta receipts.
    #[serde(flatten)]
    pub acta: KeySet,
}

/// One line. `J` is how entries and Acta receipts are held.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
enum Line<J> {
    /// The first.
    Contents(Box<Signed<Contents>>),
    /// The second: the text of the Delegation Receipt.
    Receipt(String),
    /// Entries that are not given, up to but not including `to`.
    Skip {
        from: u64,
        to: u64,
        roots: Vec<Digest>,
    },
    Record(Box<Exhibit<J>>),
    /// For the tree so far. The last line is one.
    Checkpoint(Checkpoint),
}

/// An entry, with what it commits to.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, bound(deserialize = "J: Deserialize<'de>"))]
struct Exhibit<J> {
    entry: J,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    acta: Option<J>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    disclosed: Vec<Disclosure>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    launch: Option<Launch>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    revocation: Option<Signed<Revocation>>,
    #[serde(default, rename = "microReceipt", skip_serializing_if = "Option::is_none")]
    micro_receipt: Option<Signed<MicroReceipt>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    resumption: Option<Signed<Resumption>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Launch {
    token: Signed<Token>,
    quote: Value,
    manifests: Vec<Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    model: Option<Box<Evidence>>,
}

/// The daemon's word on what a bundle must hold. Without it, whoever passes a bundle on could
/// leave out a revocation, a whole session, the end of one, or what an action was done to.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Contents {
    /// The format.
    pub version: V1,
    /// The receipt.
    pub delegation_id: Digest,
    /// The one session that was asked for. Otherwise the bundle has all, and the refused launches.
    pub session_id: Option<String>,
    /// The committed fields that are disclosed.
    pub disclosed: Vec<String>,
    /// When the bundle was made.
    pub exported_at: Timestamp,
    /// The platform of the host.
    pub platform: String,
    /// The daemon's enforcer. A verifier that predates this member refuses a bundle with it.
    #[serde(default, skip_serializing_if = "EnforcerKind::is_bpf")]
    pub enforcer: EnforcerKind,
    /// The operator's reason, if operation was degraded then.
    pub degraded: Option<String>,
    /// The log as it was then.
    pub head: Head,
    /// The entry that anchors the receipt.
    pub anchor: Listed,
    /// The entry that revokes it.
    pub revocation: Option<Listed>,
    /// The chains of actions.
    pub chains: Vec<ListedChain>,
}

/// An entry that must be there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listed {
    /// Its position in the log.
    pub sequence: u64,
    /// Its digest.
    pub hash: Digest,
}

/// A chain that must be there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ListedChain {
    /// The session, or none for the refused launches.
    pub session_id: Option<String>,
    /// Its length.
    pub entries: u64,
    /// The position in the log of its last entry.
    pub last: u64,
}

impl Contents {
    /// How many entries the bundle has.
    pub fn entries(&self) -> u64 {
        let listed = 1 + u64::from(self.revocation.is_some());
        self.chains.iter().fold(listed, |sum, chain| sum.saturating_add(chain.entries))
    }
}
