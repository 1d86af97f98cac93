//! A request for approval: the Action Object (section 3), and what each approver's context is made
//! from (section 4).

use std::fmt;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Directory, Gated, Policy, profile};
use crate::digest::Digest;
use crate::reason::{Reason, Refused};
use crate::scope::Action;
use crate::{json, webauthn};

const EP_VERSION: &str = "1.0";
/// The most that an approver is asked to read, and how deeply that may nest.
const MAX_PARAMETERS: usize = 32 << 10;
const MAX_VALUES: usize = 1000;
const MAX_DEPTH: usize = 16;

/// Who stands between the agent and the action (section 9). Nothing here is `STRONG`, which takes a
/// system of record that verifies for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Enforcement {
    /// The kernel, the relay or a gateway.
    Standard,
    /// Nobody: the session asked for itself, and could act without asking.
    Basic,
}

/// Why an initiator says that it asks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Trigger {
    /// The action cannot be undone.
    Irreversibility,
    /// It is too large.
    Magnitude,
    /// The initiator is unsure.
    Uncertainty,
    /// It has no precedent.
    Novelty,
    /// The initiator lacks the authority.
    AuthorityGap,
    /// A rule fired, and it gives none of those reasons.
    #[default]
    PolicyRule,
}

impl fmt::Display for Trigger {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// The initiator's own account (section 4.1). It is shown and signed, and decides nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Attestation {
    /// Why.
    pub escalation_trigger: Trigger,
    /// The rule that fired.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy_basis: Option<String>,
    /// In its own words.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub statement: Option<String>,
}

impl Attestation {
    /// Says how it breaks the rules of section 4.1, if it does.
    pub fn check(&self) -> Result<(), &'static str> {
        if self.statement.as_ref().is_some_and(|text| text.chars().count() > 280) {
            Err("the initiator's statement is longer than 280 characters")
        } else if self.escalation_trigger == Trigger::PolicyRule && self.policy_basis.is_none() {
            Err("the initiator's attestation names no rule")
        } else {
            Ok(())
        }
    }
}

/// What is to be done.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ActionObject {
    ep_version: String,
    /// Such as `file.delete` or `mcp.call`.
    pub action_type: String,
    /// Where.
    pub target: Target,
    /// A tool call's payload, with each number that is no safe integer as a string.
    pub parameters: Value,
    /// The digest of that payload as it was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload_hash: Option<Digest>,
    /// The session.
    pub initiator: String,
    /// The policy that it comes under.
    pub policy_id: String,
    /// When it was asked for.
    pub requested_at: Timestamp,
    /// Under which delegation.
    pub provenance: Provenance,
    /// How the answer is enforced.
    pub enforcement_class: Enforcement,
}

/// Where an action is done.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Target {
    /// The name of the host.
    pub system: String,
    /// The action as a scope entry.
    pub resource: String,
}

/// The delegation that an action is done under.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Provenance {
    /// The Delegation Receipt.
    pub delegation_id: Digest,
    /// The session that runs under it.
    pub session_id: String,
}

/// All that the contexts of one attempt share.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    /// What people call it by.
    pub request_id: String,
    /// The action.
    pub action: ActionObject,
    /// Its digest.
    pub action_hash: Digest,
    /// The policy's.
    pub policy_hash: Digest,
    /// The initiator's account.
    pub initiator_attestation: Attestation,
    /// Who may approve. An approver's index is their place here, from 1.
    pub approvers: Vec<String>,
    /// How many must.
    pub required_approvals: u64,
    /// What is consumed.
    pub nonce: String,
    /// The last moment.
    pub expires_at: Timestamp,
    /// The leaf of the log's latest Trust Receipt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prev_receipt_hash: Option<Digest>,
}

/// What a request is made from.
pub struct Opening<'a> {
    /// The action.
    pub action: &'a Action,
    /// Its payload, if it is a tool call.
    pub payload: Option<&'a Value>,
    /// Why it needs approval.
    pub gated: Gated<'a>,
    /// What the initiator says. Its `policy_basis` is replaced.
    pub attestation: Attestation,
    /// How the answer is enforced.
    pub enforcement: Enforcement,
    /// The name of the host.
    pub host: &'a str,
    /// The receipt.
    pub delegation_id: Digest,
    /// The session.
    pub session_id: &'a str,
    /// The approvers.
    pub directory: &'a Directory,
    /// See [`Request::prev_receipt_hash`].
    pub previous: Option<Digest>,
    /// The time, in whole seconds.
    pub now: Timestamp,
    /// Fresh random bytes, for the nonce and the id.
    pub random: [u8; 32],
}

impl Request {
    /// A new request, unless it could never be approved.
    pub fn new(opening: Opening<'_>) -> Result<Self, Refused> {
        let Opening { gated: Gated { policy, rule, rival }, payload, session_id, now, .. } =
            opening;
        if let Some(rival) = rival {
            return Err(Reason::ApprovalRefused.because(format_args!(
                "it comes under both {} and {}, and neither asks for all that the other does; write its parameters plainly",
                policy.policy_id, rival.policy_id
            )));
        }
        let parameters =
            payload.map_or(Some(json!({})), |payload| profile::fit(payload, MAX_DEPTH));
        let parameters = parameters.filter(|fitted| {
            profile::count(fitted) <= MAX_VALUES && json::canonical(fitted).len() <= MAX_PARAMETERS
        });
        let parameters = parameters.ok_or_else(|| {
            Reason::ApprovalRefused.because(format_args!(
                "it needs approval, and nobody is asked to read more than {} KiB, {MAX_VALUES} values or {MAX_DEPTH} levels; make it smaller",
                MAX_PARAMETERS >> 10
            ))
        })?;
        let policy_basis = Some(format!("{}/rule:{}", policy.policy_id, rule.id));
        let initiator_attestation = Attestation { policy_basis, ..opening.attestation };
        initiator_attestation.check().map_err(|fault| Reason::BadRequest.because(fault))?;

        let (entry, initiator) =
            (opening.action.entry(), format!("ep:entity:drp-session-{session_id}"));
        let mut approvers = opening.directory.approvers(policy, now);
        approvers.remove(&initiator);
        if (approvers.len() as u64) < policy.required_approvals {
            return Err(Reason::InvalidDirectory.because(format_args!(
                "{}, and the directory has {}; enrol more with `drpctl ep directory add`",
                opening.gated.refusal().message,
                approvers.len()
            )));
        }

        let resource = entry.to_string();
        let action = ActionObject {
            ep_version: EP_VERSION.to_owned(),
            action_type: format!(
                "{}.{}",
                resource.split(':').next().unwrap_or_default(),
                entry.verb
            ),
            target: Target { system: opening.host.to_owned(), resource },
            parameters,
            payload_hash: payload.map(json::digest),
            initiator,
            policy_id: policy.policy_id.clone(),
            requested_at: now,
            provenance: Provenance {
                delegation_id: opening.delegation_id,
                session_id: session_id.to_owned(),
            },
            enforcement_class: opening.enforcement,
        };
        let (id, nonce) = opening.random.split_at(8);
        let window = SignedDuration::from_secs(policy.window_seconds.into());
        Ok(Self {
            request_id: hex::encode(id),
            action_hash: json::digest(&json::value(&action)),
            action,
            policy_hash: policy.digest(),
            initiator_attestation,
            approvers: approvers.into_iter().collect(),
            required_approvals: policy.required_approvals,
            nonce: webauthn::encode(nonce),
            expires_at: now.checked_add(window).unwrap_or(Timestamp::MAX),
            prev_receipt_hash: opening.previous,
        })
    }

    /// What a signing client must make sure of before it shows anything.
    pub fn check(&self, policy: &Policy) -> Result<(), String> {
        let action = json::value(&self.action);
        profile::check(&action).and(policy.covered())?;
        if json::digest(&action) != self.action_hash {
            Err("the action is not the one whose hash would be signed".to_owned())
        } else if (policy.digest(), &policy.policy_id, policy.required_approvals)
            != (self.policy_hash, &self.action.policy_id, self.required_approvals)
        {
            Err("the policy is not the one whose hash would be signed".to_owned())
        } else {
            Ok(self.initiator_attestation.check()?)
        }
    }

    /// What `approver` signs, in their own place or in that of `principal`.
    pub fn context(
        &self,
        approver: &str,
        principal: Option<&str>,
        is_denial: bool,
    ) -> Option<Value> {
        let place = self.approvers.iter().position(|one| one == principal.unwrap_or(approver))?;
        let mut context = json!({
            "ep_version": EP_VERSION,
            "context_type": "ep.signoff.v1",
            "action_hash": self.action_hash,
            "policy_id": self.action.policy_id,
            "policy_hash": self.policy_hash,
            "initiator": self.action.initiator,
            "initiator_attestation": self.initiator_attestation,
            "approver": approver,
            "approver_index": place + 1,
            "required_approvals": self.required_approvals,
            "nonce": self.nonce,
            "issued_at": self.action.requested_at,
            "expires_at": self.expires_at,
            "prev_receipt_hash": self.prev_receipt_hash,
            "on_behalf_of": principal,
            "decision": is_denial.then_some("denied"),
        });
        context.as_object_mut()?.retain(|_, member| !member.is_null());
        Some(context)
    }
}
