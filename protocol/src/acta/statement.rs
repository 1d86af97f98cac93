//! The receipts that drp writes for each [`Event`]. No path, host or argument stands in one: those
//! are [committed fields](fields).

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::commitment::Commitment;
use super::manifest::Agent;
use crate::attempt::Tool;
use crate::digest::Digest;
use crate::json;
use crate::log::{Ending, Entry, Event, Payload, Repeat, TimeStatus};
use crate::reason::Reason;

/// The names of the committed fields.
pub const FIELDS: [&str; 4] = ["command", "message", "pid", "resource"];

/// The `tool_name` of a launch.
pub const LAUNCH: &str = "session.launch";

/// A payload, less what [`Keyring::issue`](super::keyring::Keyring::issue) adds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statement {
    /// The `type`, and its members.
    #[serde(flatten)]
    pub body: Body,
    /// The id of the agent's manifest, or else one made from the session's.
    pub agent_id: String,
    /// The version of its manifest, or `0.0.0`.
    pub agent_manifest_version: String,
    /// `signed-known` with a manifest, and otherwise `unknown`.
    pub agent_tier: String,
    /// The session.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session_id: Option<String>,
    /// The id of the Delegation Receipt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy_digest: Option<Digest>,
    /// `enabled`, or `disabled` for a launch that was refused.
    pub sandbox_state: String,
    /// [`Entry::platform`].
    pub platform: String,
    /// [`Entry::time_status`].
    pub time_status: TimeStatus,
    /// Whether [`Entry::degraded`] is set.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub degraded: bool,
}

/// What a receipt says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type")]
pub enum Body {
    /// Something was allowed or denied.
    #[serde(rename = "protectmcp:decision")]
    Decision(Decision),
    /// The denial just before was by a boundary.
    #[serde(rename = "protectmcp:restraint")]
    Restraint {
        /// The denial's.
        tool_name: String,
        /// [`Outcome::Deny`].
        decision: Outcome,
        /// `policy-block`.
        denial_type: String,
        /// The denial's.
        action_ref: String,
    },
    /// The session began, changed hands or ended.
    #[serde(rename = "protectmcp:lifecycle")]
    Lifecycle(Lifecycle),
    /// The user signed a micro-receipt.
    #[serde(rename = "drp:micro-receipt")]
    MicroReceipt {
        /// Its digest.
        micro_receipt_digest: Digest,
    },
    /// Actions that were allowed before were allowed again.
    #[serde(rename = "drp:repeats")]
    Repeats {
        /// Which, and how often.
        repeats: Vec<Repeat>,
        /// None was later than this.
        until: Timestamp,
    },
}

/// The members of a decision.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    /// [`Tool::name`], or [`LAUNCH`].
    pub tool_name: String,
    /// What was decided.
    pub decision: Outcome,
    /// Why it was denied.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
    /// When.
    pub decided_at: Timestamp,
    /// How many decisions this stands for.
    pub count: u64,
    /// See [`action_ref`].
    pub action_ref: String,
    /// The root over its [`fields`], in hex.
    pub committed_fields_root: String,
}

/// Yes or no.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// Yes.
    Allow,
    /// No.
    Deny,
}

/// A `lifecycle_event`, and its members.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "lifecycle_event", rename_all = "snake_case")]
pub enum Lifecycle {
    /// The session began.
    SessionStart {
        /// The digest of its token.
        token_digest: Digest,
        /// [`Agent::manifest`].
        #[serde(skip_serializing_if = "Option::is_none")]
        agent_manifest_digest: Option<Digest>,
        /// Whether reads have receipts too.
        reads_itemized: bool,
    },
    /// A daemon that was started later took it over.
    ConfigChange {
        /// That daemon's measurement.
        mrenclave: String,
        /// See [`Event::Resumed`].
        after_crash: bool,
    },
    /// It ended.
    SessionEnd(Ending),
}

/// The fields of an event that its receipt only commits to.
pub fn fields(payload: &Payload) -> Commitment {
    let of_action = |action: &str, pid: u32| {
        BTreeMap::from([("resource", json!(Tool::of(action).resource)), ("pid", json!(pid))])
    };
    let fields: BTreeMap<&str, Value> = match &payload.event {
        Event::Launch { command, pid, .. } => {
            BTreeMap::from([("command", json!(command)), ("pid", json!(pid))])
        }
        Event::LaunchRefused { command, refused } => {
            BTreeMap::from([("command", json!(command)), ("message", json!(refused.message))])
        }
        Event::Denial(denial) => of_action(&denial.action, denial.pid),
        Event::Allowed(allowed) => of_action(&allowed.action, allowed.pid),
        _ => BTreeMap::new(),
    };
    Commitment::new(fields, payload.salt.as_bytes())
}

/// The draft's anchor for matching receipts of several engines. The scope required is the tool's
/// name and not the resource, which could be found from the hash by guessing.
pub fn action_ref(agent_id: &str, tool_name: &str, at: Timestamp) -> String {
    let action = json!({
        "agentId": agent_id,
        "actionType": tool_name,
        "scopeRequired": [tool_name],
        "timestamp": at,
    });
    json::digest(&action).hex()
}

/// The statements about an event, in order. `root` is that of its [`fields`].
pub fn about(
    event: &Event,
    entry: &Entry,
    root: Option<Digest>,
    agent: Option<&Agent>,
) -> Vec<Statement> {
    let (agent_id, version, tier) = match (agent, &entry.session_id) {
        (Some(agent), _) => (agent.id.clone(), agent.version.as_str(), "signed-known"),
        (None, Some(session)) => (format!("drp:session:{session}"), "0.0.0", "unknown"),
        (None, None) => ("drp:launcher".to_owned(), "0.0.0", "unknown"),
    };
    let decide = |tool: &str, reason: Option<Reason>, at: Timestamp, count: u64| Decision {
        tool_name: tool.to_owned(),
        decision: if reason.is_some() { Outcome::Deny } else { Outcome::Allow },
        reason,
        decided_at: at,
        count,
        action_ref: action_ref(&agent_id, tool, at),
        committed_fields_root: root.map(|root| root.hex()).unwrap_or_default(),
    };
    let bodies = match event {
        Event::Launch { token, log_reads, .. } => vec![
            Body::Decision(decide(LAUNCH, None, token.unverified().issued_at, 1)),
            Body::Lifecycle(Lifecycle::SessionStart {
                token_digest: token.digest(),
                agent_manifest_digest: agent.map(|agent| agent.manifest),
                reads_itemized: *log_reads,
            }),
        ],
        Event::LaunchRefused { refused, .. } => {
            vec![Body::Decision(decide(LAUNCH, Some(refused.reason), entry.timestamp, 1))]
        }
        Event::Allowed(allowed) => {
            vec![Body::Decision(decide(&Tool::of(&allowed.action).name, None, allowed.at, 1))]
        }
        Event::Denial(denial) => {
            let tool = Tool::of(&denial.action).name;
            let decision = decide(&tool, Some(denial.reason), denial.at, denial.count);
            let restraint =
                (denial.reason == Reason::ActionExplicitlyDenied).then(|| Body::Restraint {
                    tool_name: tool,
                    decision: Outcome::Deny,
                    denial_type: "policy-block".to_owned(),
                    action_ref: decision.action_ref.clone(),
                });
            [Body::Decision(decision)].into_iter().chain(restraint).collect()
        }
        Event::Repeats { repeats, until } => {
            vec![Body::Repeats { repeats: repeats.clone(), until: *until }]
        }
        Event::Resumed { mrenclave, after_crash } => {
            vec![Body::Lifecycle(Lifecycle::ConfigChange {
                mrenclave: mrenclave.clone(),
                after_crash: *after_crash,
            })]
        }
        Event::MicroReceipt { micro_receipt } => {
            vec![Body::MicroReceipt { micro_receipt_digest: micro_receipt.digest() }]
        }
        Event::End(ending) => vec![Body::Lifecycle(Lifecycle::SessionEnd(*ending))],
        Event::Receipt { .. }
        | Event::Revocation { .. }
        | Event::Commitment(_)
        | Event::Drift(_)
        | Event::Reauthorization { .. }
        | Event::Acknowledgement(_)
        | Event::KeyRotation { .. } => Vec::new(),
    };
    let statement = |body: Body| Statement {
        body,
        agent_id: agent_id.clone(),
        agent_manifest_version: version.to_owned(),
        agent_tier: tier.to_owned(),
        session_id: entry.session_id.clone(),
        policy_digest: entry.delegation_id,
        sandbox_state: if entry.session_id.is_some() { "enabled" } else { "disabled" }.to_owned(),
        platform: entry.platform.clone(),
        time_status: entry.time_status,
        degraded: entry.degraded.is_some(),
    };
    bodies.into_iter().map(statement).collect()
}
