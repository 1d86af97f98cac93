//! The receipts that drp writes for each [`Event`]. No path, host or argument stands in one: those
//! are [committed fields](fields).

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::acta::commitment::Commitment;
use crate::acta::manifest::Agent;
use crate::attempt::Tool;
use crate::digest::Digest;
use crate::enforcer::EnforcerKind;
use crate::ep::State;
use crate::json;
use crate::log::{Ending, Entry, Event, Payload, Repeat, TimeStatus};
use crate::reason::Reason;
use crate::tool_calls::risk::Signal;
use crate::tool_calls::scan::Sensitivity;
use crate::tool_calls::{DataFlow, Tier};

/// The names of the committed fields.
pub const FIELDS: [&str; 5] = ["command", "message", "payload", "pid", "resource"];

/// The `tool_name` of a launch.
pub const LAUNCH: &str = "session.launch";

/// A payload, less what [`Keyring::issue`](crate::acta::keyring::Keyring::issue) adds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statement {
    /// The `type`, and its members.
    #[serde(flatten)]
    pub body: Body,
    /// The id of the agent's manifest, or else one made from the session's.
    pub agent_id: String,
    /// The version of its manifest, or `0.0.0`.
    pub agent_manifest_version: String,
    /// For an application's action, as it was judged. Otherwise whether there is a manifest.
    pub agent_tier: Tier,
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
    /// [`Entry::enforcer`].
    #[serde(default, skip_serializing_if = "EnforcerKind::is_bpf")]
    pub enforcer: EnforcerKind,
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
    /// A request for approval took a step. Its action is its committed `resource`, and what led
    /// there its committed `payload`.
    #[serde(rename = "drp:approval")]
    Approval {
        /// The request.
        request_id: String,
        /// The state that it came to.
        state: State,
        /// The root over its [`fields`], in hex.
        committed_fields_root: String,
    },
    /// The session lost its trust.
    #[serde(rename = "drp:suspension")]
    Suspension {
        /// [`Mark::step`](crate::tool_calls::Mark::step).
        step: u64,
    },
    /// The user let it go on.
    #[serde(rename = "drp:resumption")]
    Resumption {
        /// The digest of what they signed.
        resumption_digest: Digest,
    },
    /// The Data Flow Receipt. The destinations are its committed `resource`.
    #[serde(rename = "drp:data-flow")]
    DataFlow {
        /// The levels of all payloads.
        seen: BTreeSet<Sensitivity>,
        /// Of those that went ahead.
        sent: BTreeSet<Sensitivity>,
        /// The root over its [`fields`], in hex.
        committed_fields_root: String,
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
    /// For an application's action, the least tier that it is for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub required_tier: Option<Tier>,
    /// And how it was judged. Its committed `resource` is then the whole action.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub risk: Option<Assessment>,
}

/// What anyone may be told of a [`Call`](crate::tool_calls::Call). Numbers are whole, since verifiers differ on others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assessment {
    /// [`Mark::step`](crate::tool_calls::Mark::step).
    pub step: u64,
    /// The trust afterwards.
    pub trust_thousandths: u32,
    /// Its score, if it came to one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub score_thousandths: Option<u32>,
    /// What added to that.
    pub signals: Vec<Signal>,
    /// The payload's level.
    pub sensitivity: Sensitivity,
    /// Whether the caller went ahead whatever was decided.
    pub shadow: bool,
    /// The request under which it was held, or released.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
    /// Likewise for approval under a policy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval_id: Option<String>,
}

/// Yes or no.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// Yes.
    Allow,
    /// No.
    Deny,
    /// Not so soon.
    RateLimit,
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
        event if let Some((action, call)) = event.call() => BTreeMap::from([
            ("resource", json!(action)),
            ("payload", json!({"hash": call.payload_hash, "domains": call.domains})),
        ]),
        Event::Approval(step) => {
            BTreeMap::from([("resource", json!(step.action)), ("payload", json!(step.change))])
        }
        Event::DataFlow(flow) => BTreeMap::from([("resource", json!(flow.flows))]),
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

/// An MCP tool's own name, as the draft asks; for any other action, its scheme and operation.
fn tool_name(action: &str) -> String {
    let (resource, verb) = action.rsplit_once(':').unwrap_or_default();
    let (scheme, rest) = resource.split_once("://").unwrap_or((resource, ""));
    let is_plain = |name: &str| {
        name != LAUNCH
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
    };
    match rest.split_once('/') {
        Some((_, tool)) if (scheme, verb) == ("mcp", "call") && is_plain(tool) => tool.to_owned(),
        _ => format!("{scheme}:{verb}"),
    }
}

/// The statements about an event, in order. `root` is that of its [`fields`].
pub fn about(
    event: &Event,
    entry: &Entry,
    root: Option<Digest>,
    agent: Option<&Agent>,
) -> Vec<Statement> {
    let call = event.call().map(|(_, call)| call);
    let agent = call.map_or(agent, |call| call.agent.as_ref());
    let (agent_id, version, tier) = match (agent, &entry.session_id) {
        (Some(agent), _) => (agent.id.clone(), agent.version.as_str(), Tier::SignedKnown),
        (None, Some(session)) => (format!("drp:session:{session}"), "0.0.0", Tier::Unknown),
        (None, None) => ("drp:launcher".to_owned(), "0.0.0", Tier::Unknown),
    };
    let committed_fields_root = root.map(|root| root.hex()).unwrap_or_default();
    let name_of =
        |action: &str| if call.is_some() { tool_name(action) } else { Tool::of(action).name };
    let decide = |tool: &str, reason: Option<Reason>, at: Timestamp, count: u64| Decision {
        tool_name: tool.to_owned(),
        decision: match reason {
            None => Outcome::Allow,
            Some(Reason::RateLimitExceeded) => Outcome::RateLimit,
            Some(_) => Outcome::Deny,
        },
        reason,
        decided_at: at,
        count,
        action_ref: action_ref(&agent_id, tool, at),
        committed_fields_root: committed_fields_root.clone(),
        required_tier: call.map(|call| call.required_tier),
        risk: call.map(|call| Assessment {
            step: call.mark.step,
            trust_thousandths: call.mark.trust.0,
            score_thousandths: call.score.map(|score| score.0),
            signals: call.signals.clone(),
            sensitivity: call.sensitivity,
            shadow: call.shadow,
            request_id: call.request_id.clone(),
            approval_id: call.approval_id.clone(),
        }),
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
            vec![Body::Decision(decide(&name_of(&allowed.action), None, allowed.at, 1))]
        }
        Event::Denial(denial) => {
            let tool = name_of(&denial.action);
            let decision = decide(&tool, Some(denial.reason), denial.at, denial.count);
            let restraint = (denial.reason == Reason::ActionExplicitlyDenied
                && !call.is_some_and(|call| call.shadow))
            .then(|| Body::Restraint {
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
        Event::Approval(step) => vec![Body::Approval {
            request_id: step.request_id.clone(),
            state: step.state,
            committed_fields_root,
        }],
        Event::Suspension(mark) => vec![Body::Suspension { step: mark.step }],
        Event::Resumption { resumption } => {
            vec![Body::Resumption { resumption_digest: resumption.digest() }]
        }
        Event::DataFlow(DataFlow { seen, flows }) => vec![Body::DataFlow {
            seen: seen.clone(),
            sent: flows.iter().map(|flow| flow.sensitivity).collect(),
            committed_fields_root,
        }],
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
        agent_tier: call.map_or(tier, |call| call.tier),
        session_id: entry.session_id.clone(),
        policy_digest: entry.delegation_id,
        sandbox_state: if entry.session_id.is_some() { "enabled" } else { "disabled" }.to_owned(),
        platform: entry.platform.clone(),
        enforcer: entry.enforcer,
        time_status: entry.time_status,
        degraded: entry.degraded.is_some(),
    };
    bodies.into_iter().map(statement).collect()
}
