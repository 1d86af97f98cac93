//! The messages of the daemon's HTTP API. `docs/api.md` lists the routes. Every failure is a
//! [`Refused`].

mod approval;
mod attestation;
mod scope;
mod tool_calls;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::approval::*;
pub use self::attestation::*;
pub use self::scope::*;
pub use self::tool_calls::*;
use crate::acta::keys::Algorithm;
use crate::attempt::Attempt;
use crate::digest::Digest;
use crate::enforcer::EnforcerKind;
use crate::keys::PublicKey;
use crate::log::{Acknowledgement, Anchor, Denial, Ending, TimeStatus};
use crate::reason::Refused;
use crate::receipt::Limits;
use crate::revocation::Revocation;
use crate::signed::Signed;
use crate::token::Token;

/// Where the daemon listens, unless it is configured otherwise.
pub const DEFAULT_SOCKET: &str = "/run/drp/drpd.sock";

/// Where a daemon that has refused the running kernel says why, for `drpctl doctor`.
pub fn refusal_file(socket: &std::path::Path) -> std::path::PathBuf {
    socket.with_file_name("kernel-refused")
}

pub use drp_common::SESSION_CAPABILITIES;

/// What the daemon is.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    /// The release.
    pub version: String,
    /// The platform that makes its quotes.
    pub platform: String,
    /// What confines its sessions.
    #[serde(default)]
    pub enforcer: EnforcerKind,
    /// How far its times can be relied on.
    pub time_status: TimeStatus,
    /// The digest of its executable, in hex.
    pub verifier_hash: String,
    /// Its measurement with no model, in hex.
    pub mrenclave: String,
    /// The key that signs its tokens.
    pub public_key: PublicKey,
    /// Who hashes the programs that are granted by content.
    pub program_hashing: Hashing,
    /// Whether the relay, which serves DNS and host names, is running.
    pub relay: bool,
    /// Why the timestamp authority gave no timestamp, if it did not when it was last asked.
    #[serde(default)]
    pub timestamp_failure: Option<String>,
    /// The acknowledgement of degraded operation that is in force.
    #[serde(default)]
    pub degraded: Option<Acknowledgement>,
    /// The shared log, if it follows one.
    #[serde(default)]
    pub shared_log: Option<Following>,
    /// As in [`Launched`], for the launcher of a rehearsal.
    #[serde(default)]
    pub guards_ipc_and_namespaces: bool,
}

/// What a host knows of the shared log.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Following {
    /// The log's name.
    pub origin: String,
    /// Its size.
    pub tree_size: u64,
    /// How many of its entries are revocations.
    pub revocations: u64,
    /// When that was last confirmed.
    pub updated_at: Option<Timestamp>,
    /// Why the last attempt at it failed, if it did.
    pub failure: Option<String>,
    /// Why the host's own log was not anchored there, if it was not when that was last tried.
    pub anchoring_failure: Option<String>,
    /// Why no session may run, if none may.
    pub refusal: Option<Refused>,
}

/// Who hashes programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Hashing {
    /// The kernel, at each start.
    Ima,
    /// The daemon, when the launcher shows it a program that is about to be started. Under the landlock
    /// enforcer, the session's supervisor.
    Daemon,
}

/// Asks the daemon to confine the calling process.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LaunchRequest {
    /// The text of the receipt.
    pub receipt: String,
    /// The instructions about to be used, if they are not the receipt's own.
    pub instructions: Option<String>,
    /// The command, for the log.
    pub command: Vec<String>,
    /// Whether the session ends when the caller's parent does.
    #[serde(default, rename = "endWithParent")]
    pub end_with_parent: bool,
    /// The agent's manifests, the latest last.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub manifests: Vec<Value>,
    /// Whether to log the first read of each file, and not only count reads.
    #[serde(default, rename = "logReads")]
    pub log_reads: bool,
    /// The absolute path of the model's description, which the daemon measures and watches.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    /// The absolute path of the file that holds `instructions`, which it watches too.
    #[serde(default, rename = "instructionsFile", skip_serializing_if = "Option::is_none")]
    pub instructions_file: Option<String>,
}

/// The calling process is now confined.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Launched {
    /// The token, to be given to the agent.
    pub token: Signed<Token>,
    /// The instructions, likewise.
    pub instructions: String,
    /// Proof that the receipt is in the log.
    pub anchor: Anchor,
    /// Parts of the receipt that will not work as the user may expect.
    pub warnings: Vec<String>,
    /// The receipt's `temporaryDirectory`.
    #[serde(default)]
    pub temporary_directory: Option<String>,
    /// Whether the launcher must have each program hashed before the session starts it.
    #[serde(default)]
    pub show_programs: bool,
    /// Whether the enforcer itself refuses user namespaces, and System V objects that are not the
    /// session's own. If not, the launcher must take those calls away.
    #[serde(default)]
    pub guards_ipc_and_namespaces: bool,
}

/// Asks the daemon to hash a program.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ShownProgram {
    /// A descriptor of the calling process, open for reading the program.
    pub descriptor: i32,
}

/// Selects the session to explain.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WhyQuery {
    /// By default the caller's own session, or else the last that its user launched.
    pub session: Option<String>,
}

/// The latest denials of a session.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Why {
    /// The session.
    pub session_id: String,
    /// Its receipt.
    pub delegation_id: Digest,
    /// The receipt's limits.
    pub limits: Limits,
    /// Each action once, the latest first.
    pub denials: Vec<Explained>,
    /// Whether the log holds earlier denials than these.
    pub more: bool,
    /// The denials that were enforced but only counted.
    pub lost: u64,
}

/// A denial, with the boundaries that stand in the action's way.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Explained {
    /// The latest attempt, with the count of all.
    #[serde(flatten)]
    pub denial: Denial,
    /// Those of the receipt.
    pub boundaries: Vec<String>,
    /// One that holds under every receipt.
    pub enforcer_boundary: Option<String>,
}

impl Explained {
    /// Whether a boundary stands in the way.
    pub fn is_bounded(&self) -> bool {
        !self.boundaries.is_empty() || self.enforcer_boundary.is_some()
    }

    /// Whether it is a [harmless probe](crate::attempt::Attempt::is_probe).
    pub fn is_probe(&self) -> bool {
        self.boundaries.is_empty() && Attempt::from(self.denial.action.as_str()).is_probe()
    }
}

/// A session.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SessionInfo {
    /// Its id.
    pub session_id: String,
    /// Its receipt.
    pub delegation_id: Digest,
    /// Who launched it.
    pub uid: u32,
    /// Its first process.
    pub pid: u32,
    /// Its command, as the launcher stated it.
    pub command: Vec<String>,
    /// When it began.
    pub started_at: Timestamp,
    /// When its receipt expires.
    pub not_after: Timestamp,
    /// The platform that made its quote.
    pub platform: String,
    /// What confines it.
    #[serde(default)]
    pub enforcer: EnforcerKind,
    /// How far these times can be relied on.
    pub time_status: TimeStatus,
    /// The denials that are in the log so far.
    pub denials: u64,
    /// Why its processes are frozen, if they are.
    #[serde(default)]
    pub paused: Option<String>,
    /// The session that it was launched from inside.
    #[serde(default)]
    pub parent_session: Option<String>,
    /// Its latest request for a micro-receipt.
    #[serde(default)]
    pub request: Option<Request>,
    /// Its trust, and the actions that are held for it.
    #[serde(default)]
    pub risk: Option<Risk>,
    /// Its requests that are open under a policy.
    #[serde(default)]
    pub approvals: Vec<Poll>,
}

/// A session that was asked to end.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Ended {
    /// Its id.
    pub session_id: String,
    /// `None` if a process is stuck in the kernel. It has been killed, and can do nothing more.
    pub ending: Option<Ending>,
}

/// Revokes a receipt.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RevokeRequest {
    /// The signed record.
    pub revocation: Signed<Revocation>,
    /// The text of the receipt. It is needed only if the log does not hold the receipt.
    pub receipt: Option<String>,
}

/// The receipt is revoked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Revoked {
    /// Proof that the revocation, or an earlier one that goes as far, is in the log.
    pub anchor: Anchor,
    /// The sessions that ran under it.
    pub sessions: Vec<Ended>,
}

/// What the log holds about a receipt.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReceiptStatus {
    /// The receipt, if it is anchored and the caller may read it.
    pub receipt: Option<Value>,
    /// Proof that it is anchored.
    pub anchor: Option<Anchor>,
    /// Its revocation.
    pub revocation: Option<Signed<Revocation>>,
}

/// Selects log entries.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LogQuery {
    /// The first sequence number to consider.
    #[serde(default)]
    pub from: u64,
    /// Only entries for this receipt.
    pub receipt: Option<Digest>,
    /// Only entries for this session.
    pub session: Option<String>,
}

/// Asks for proof that an entry is in the tree of some size.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct InclusionQuery {
    /// The entry.
    pub sequence: u64,
    /// The size.
    pub size: u64,
}

/// Asks for proof that one tree extends another.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ConsistencyQuery {
    /// The size of the earlier one.
    pub from: u64,
    /// The size of the later one.
    pub size: u64,
}

/// Acknowledges degraded operation.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DegradeRequest {
    /// Why. It goes in every entry, and so in every bundle.
    pub reason: String,
    /// For how long. Zero withdraws an acknowledgement.
    pub seconds: u64,
}

/// Replaces the key that signs Acta receipts.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RotateRequest {
    /// By default that of the present key.
    pub alg: Option<Algorithm>,
}
