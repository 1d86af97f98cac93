//! The messages with which a scope is discovered, narrowed and widened.

use serde::{Deserialize, Serialize};

use crate::micro::MicroReceipt;
use crate::reason::Reason;
use crate::receipt::Scope;
use crate::signed::Signed;

/// Anchors a delegated receipt, so that it outlasts a revocation of its parent.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DelegateRequest {
    /// Its text.
    pub receipt: String,
}

/// Asks for a micro-receipt.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ask {
    /// By default the caller's own.
    pub session: Option<String>,
    /// What it was denied.
    pub action: String,
    /// Why, in the asker's words.
    #[serde(default)]
    pub reason: String,
}

/// A request for a micro-receipt.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Request {
    /// Its id.
    pub request_id: String,
    /// The session that it is for.
    pub session_id: String,
    /// See [`Ask::action`].
    pub action: String,
    /// See [`Ask::reason`].
    pub reason: String,
    /// Where it stands.
    pub state: RequestState,
}

/// Where a request stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RequestState {
    /// The user has not answered.
    Waiting,
    /// Their micro-receipt is in the log, and not yet in force.
    Anchored,
    /// The session may act.
    Approved,
    /// They said no.
    Declined,
}

/// Answers a request.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Answer {
    /// With none, it is declined.
    pub micro_receipt: Option<Signed<MicroReceipt>>,
}

/// Asks the daemon to confine a child of the caller, and to note all that it does.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RehearseRequest {
    /// The child.
    pub pid: u32,
    /// What it may do.
    pub scope: Scope,
    /// What it may not.
    pub boundaries: Vec<String>,
    /// For how long.
    pub seconds: u64,
}

/// What a rehearsal did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rehearsed {
    /// Each action once for each outcome.
    pub observations: Vec<Observation>,
    /// The processes that did them.
    pub pids: Vec<u32>,
    /// How many more there were, which came too fast or were too many to keep.
    pub missed: u64,
    /// Whether it was ended for taking too long.
    pub timed_out: bool,
}

/// One action of a rehearsal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Observation {
    /// An [`Attempt`](crate::attempt::Attempt).
    pub action: String,
    /// Why it was not really done, if it was not.
    pub reason: Option<Reason>,
    /// How often.
    pub count: u64,
}
