//! The messages with which an application's actions are decided. `docs/openapi.json` describes them.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::digest::Digest;
use crate::ep::Attestation;
use crate::reason::Refused;
use crate::tool_calls::identity::Credentials;
use crate::tool_calls::risk::{Signal, Status};
use crate::tool_calls::scan::Sensitivity;
use crate::tool_calls::{Mark, Thousandths, Tier};

/// The most that a request for a decision may take, in bytes.
pub const MAX_SUBMISSION: usize = 9 << 20;

/// On whose behalf a decision is asked for. By default, that of the caller's own session.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Behalf {
    /// From a gateway outside any session: its descriptor for a session's connection to it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connection: Option<i32>,
    /// Without these, the agent is the one that the session was launched as, and at most signed-known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub credentials: Option<Credentials>,
}

/// Asks for a decision.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Submission {
    /// Such as `email:send`.
    pub action: String,
    /// What it is done with. It is scanned and hashed.
    #[serde(default)]
    pub payload: Value,
    /// The hosts, URLs or mail addresses that it goes to, besides those in the payload.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub destinations: Vec<String>,
    /// The instructions that the agent now has. They must be the signed ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub instructions: Option<String>,
    /// Why the agent asks, for the approvers of a policy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attestation: Option<Attestation>,
    /// Whether the caller goes ahead whatever is decided. The log says so.
    #[serde(default)]
    pub shadow: bool,
    /// For whom.
    #[serde(default, rename = "for")]
    pub behalf: Behalf,
}

/// What the caller is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Outcome {
    /// Go ahead, once.
    Allow,
    /// Ask again under the request's id, until the user has answered.
    RequireApproval,
    /// Do not.
    Block,
}

/// A decision.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Verdict {
    /// What to do.
    pub decision: Outcome,
    /// Why it may not go ahead.
    pub refusal: Option<Refused>,
    /// The score, if it came to one.
    pub risk_score: Option<Thousandths>,
    /// What added to that.
    pub reasons: Vec<Contribution>,
    /// The payload's level.
    pub sensitivity: Sensitivity,
    /// Its digest.
    pub payload_hash: Digest,
    /// The session's trust afterwards.
    pub trust_score: Thousandths,
    /// And its status.
    pub status: Status,
    /// The tier of whoever asked.
    pub tier: Tier,
    /// With [`Outcome::RequireApproval`], what to ask about.
    pub request_id: Option<String>,
    /// When a rate limit lets it through.
    pub retry_after_seconds: Option<i64>,
    /// The caller asked for shadow mode, and may go ahead whatever the decision.
    pub shadow: bool,
    /// The session is a rehearsal, so the caller should only pretend to act.
    pub rehearsal: bool,
}

/// Part of a score.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Contribution {
    /// Which of the checks of section 9 found it.
    pub check: u8,
    /// What it is.
    pub signal: Signal,
    /// What it adds, before the multiplier.
    pub points: u32,
}

/// Asks after an action that is held.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Inquiry {
    /// The caller no longer wants it.
    pub withdraw: bool,
    /// As it was submitted. Only the connection counts.
    #[serde(rename = "for")]
    pub behalf: Behalf,
}

/// Asks which of some actions the receipt allows at all. Nothing is logged.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listing {
    /// Which.
    pub actions: Vec<String>,
    /// For whom.
    #[serde(default, rename = "for")]
    pub behalf: Behalf,
}

/// Has the kernel note which session each connection to a socket is from.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gateway {
    /// The caller's descriptor for the socket.
    pub descriptor: i32,
}

/// Where a session stands, for its user.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Risk {
    /// Its trust.
    #[serde(flatten)]
    pub mark: Mark,
    /// Its status.
    pub status: Status,
    /// The actions that wait for the user.
    pub held: Vec<Held>,
}

/// An action that waits for the user.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Held {
    /// Its id.
    pub request_id: String,
    /// What it is.
    pub action: String,
    /// Why it waits.
    pub why: String,
    /// The digest of its payload.
    pub payload_hash: Digest,
    /// The start of the canonical payload. It is kept in memory while the action waits.
    pub payload: String,
    /// The length of the whole, in bytes.
    pub payload_bytes: usize,
    /// Where it goes.
    pub domains: Vec<String>,
}
