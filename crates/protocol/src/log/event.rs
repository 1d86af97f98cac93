//! What the log tells of.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::acta::keys::Jwk;
use crate::ep::Step;
use crate::micro::MicroReceipt;
use crate::model::{Changes, Committed, Drift, Evidence, Reauthorization, Watched};
use crate::reason::{Reason, Refused};
use crate::revocation::Revocation;
use crate::signed::Signed;
use crate::token::Token;
use crate::tool_calls::{Call, DataFlow, Mark, Resumption};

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
    /// The operator commits to a model state.
    Commitment(Box<Committed>),
    /// The model state was found to differ, so the receipt is blocked.
    Drift(Drift),
    /// The user lifts that block.
    Reauthorization {
        /// The signed record.
        reauthorization: Signed<Reauthorization>,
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
        /// The agent's manifests, the latest last.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        manifests: Vec<Value>,
        /// Whether reads are itemized.
        #[serde(default, rename = "logReads")]
        log_reads: bool,
        /// What the model was measured against.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        model: Option<Box<Evidence>>,
        /// The files whose change ends the session.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        watched: Option<Watched>,
        /// The session that it was launched from inside.
        #[serde(default, rename = "parentSession", skip_serializing_if = "Option::is_none")]
        parent_session: Option<String>,
        /// With a shared log, when the host had last heard of its revocations.
        #[serde(default, rename = "revocationsAsOf", skip_serializing_if = "Option::is_none")]
        revocations_as_of: Option<Timestamp>,
    },
    /// A launch is refused.
    LaunchRefused {
        /// The command, as the launcher stated it.
        command: Vec<String>,
        /// Why.
        #[serde(flatten)]
        refused: Refused,
    },
    /// The user lets a session do one action once.
    MicroReceipt {
        /// The signed record.
        #[serde(rename = "microReceipt")]
        micro_receipt: Signed<MicroReceipt>,
    },
    /// A request for approval takes a step.
    Approval(Box<Step>),
    /// An action was denied.
    Denial(Denial),
    /// An action was allowed: an application's, or any other for the first time in its session.
    Allowed(Allowed),
    /// Such actions were allowed again.
    Repeats {
        /// Which, and how often.
        repeats: Vec<Repeat>,
        /// None was later than this.
        until: Timestamp,
    },
    /// A session has lost its trust.
    Suspension(Mark),
    /// The user lets it go on.
    Resumption {
        /// The signed record.
        resumption: Signed<Resumption>,
    },
    /// What a session's actions carried, and where. It comes before the end.
    DataFlow(DataFlow),
    /// A daemon that was started later takes a session over.
    Resumed {
        /// Its measurement, in hex.
        mrenclave: String,
        /// Whether the one before it did not stop in good order. The kernel counts what was lost of
        /// its own decisions, but nothing counts the relay's.
        #[serde(rename = "afterCrash")]
        after_crash: bool,
    },
    /// A session ends.
    End(Ending),
    /// The operator accepts degraded operation for a time.
    Acknowledgement(Acknowledgement),
    /// A new key signs Acta receipts.
    KeyRotation {
        /// The key.
        key: Jwk,
    },
}

impl Event {
    /// The kind of an entry that anchors a receipt.
    pub const RECEIPT: &str = "receipt";
    /// The kind of an entry that revokes one.
    pub const REVOCATION: &str = "revocation";
    /// The kind of an entry that commits to a model state.
    pub const COMMITMENT: &str = "commitment";
    /// The kind of an entry that blocks a receipt for drift.
    pub const DRIFT: &str = "drift";
    /// The kind of an entry that lifts the block.
    pub const REAUTHORIZATION: &str = "reauthorization";
    /// The kind of an entry that begins a session.
    pub const LAUNCH: &str = "launch";
    /// The kind of an entry for a launch that was refused.
    pub const LAUNCH_REFUSED: &str = "launch-refused";
    /// The kind of an entry that accepts degraded operation.
    pub const ACKNOWLEDGEMENT: &str = "acknowledgement";

    /// The action and its particulars, if this is a decision on an application's.
    pub fn call(&self) -> Option<(&str, &Call)> {
        match self {
            Self::Allowed(Allowed { action, call, .. })
            | Self::Denial(Denial { action, call, .. }) => Some((action, call.as_deref()?)),
            _ => None,
        }
    }

    /// The `type` of the entry and of its payload.
    pub const fn kind(&self) -> &'static str {
        match self {
            Self::Receipt { .. } => Self::RECEIPT,
            Self::Revocation { .. } => Self::REVOCATION,
            Self::Commitment(_) => Self::COMMITMENT,
            Self::Drift(_) => Self::DRIFT,
            Self::Reauthorization { .. } => Self::REAUTHORIZATION,
            Self::Launch { .. } => Self::LAUNCH,
            Self::LaunchRefused { .. } => Self::LAUNCH_REFUSED,
            Self::MicroReceipt { .. } => "micro-receipt",
            Self::Approval(_) => "approval",
            Self::Denial(_) => "denial",
            Self::Allowed(_) => "allowed",
            Self::Repeats { .. } => "repeats",
            Self::Suspension(_) => "suspension",
            Self::Resumption { .. } => "resumption",
            Self::DataFlow(_) => "data-flow",
            Self::Resumed { .. } => "resumed",
            Self::End(_) => "end",
            Self::Acknowledgement(_) => Self::ACKNOWLEDGEMENT,
            Self::KeyRotation { .. } => "key-rotation",
        }
    }
}

/// An action that was denied, one or more times in a row.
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
    /// For an application's action.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call: Option<Box<Call>>,
    /// For any other, if it cost the session trust.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mark: Option<Mark>,
}

impl Denial {
    /// One attempt.
    pub fn new(action: String, reason: Reason, pid: u32, at: Timestamp) -> Self {
        Self { action, reason, check: reason.check(), pid, at, count: 1, call: None, mark: None }
    }
}

/// An action that was allowed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allowed {
    /// An [`Attempt`](crate::attempt::Attempt).
    pub action: String,
    /// The process, or 0 unless the kernel allowed it.
    pub pid: u32,
    /// When.
    pub at: Timestamp,
    /// For an application's action.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call: Option<Box<Call>>,
}

/// Further times that an action was allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repeat {
    /// The entry for the first time.
    pub sequence: u64,
    /// How many more.
    pub count: u64,
}

/// The operator's word that sessions may run while the timestamp authority or the log is out of
/// reach (section 11.4).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acknowledgement {
    /// Why, in the operator's words.
    pub reason: String,
    /// From when.
    pub since: Timestamp,
    /// Until when.
    pub until: Timestamp,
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
    /// Under the production profile, it had used all of its log entries.
    Exhausted,
    /// Its instructions or its model changed.
    Drifted,
    /// The shared log did not confirm in time that its receipt was not revoked, or forked.
    Unconfirmed,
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
    /// The allowed actions that are in the log, with their repeats.
    #[serde(default)]
    pub allowed: u64,
    /// Those that should be, and were only counted.
    #[serde(default)]
    pub unitemized: u64,
    /// The reads that were allowed, whether or not they are in the log.
    #[serde(default)]
    pub reads: u64,
    /// What changed while it ran. That may come to light only as it ends for another cause.
    #[serde(default, skip_serializing_if = "Changes::is_empty")]
    pub changed: Changes,
    /// Whether it had files to watch that could not be looked at in the end.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unwatched: bool,
}
