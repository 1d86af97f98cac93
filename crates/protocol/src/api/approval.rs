//! The messages with which approvers are asked.

use serde::{Deserialize, Serialize};

use crate::ep::{Directory, Policy, Request, State};
use crate::version::V1;

/// A request, with all that an approver needs to answer it on any machine.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Dossier {
    /// The format.
    pub version: V1,
    /// What is asked.
    pub request: Request,
    /// Under which policy.
    pub policy: Policy,
    /// Of whom.
    pub directory: Directory,
}

/// Where a request stands.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Poll {
    /// Its id.
    pub request_id: String,
    /// Its action, as a scope entry.
    pub action: String,
    /// Its policy.
    pub policy_id: String,
    /// Its state.
    pub state: State,
    /// Who has signed.
    pub signed_by: Vec<String>,
    /// How many must.
    pub required_approvals: u64,
}

/// How one approver has answered (section 11.8).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ApproverStats {
    /// Who.
    pub approver: String,
    /// How often with yes.
    pub approved: u64,
    /// How often with no.
    pub denied: u64,
    /// The shortest time from a request to their answer.
    pub fastest_seconds: i64,
    /// The median.
    pub median_seconds: i64,
}

/// The name that [`ApproverStats`] was released under.
pub type Habits = ApproverStats;
