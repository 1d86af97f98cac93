//! Who asks, and how far the user trusts them: Acta's four tiers.

use std::collections::BTreeSet;

use base64::Engine as _;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Tier, ToolPolicy};
use crate::acta::keys::{KeySet, PublicKey};
use crate::acta::manifest::{self, Agent};
use crate::acta::verify::verify;
use crate::dpop::{Proof, Proven};
use crate::json;
use crate::keys::BASE64URL;
use crate::reason::{Reason, Refused};

/// How many receipts of good conduct make an agent [`Tier::Evidenced`].
pub const EVIDENCE_NEEDED: usize = 3;
/// The most manifests and receipts that may be shown, since each is verified for each action.
pub const MAX_SHOWN: usize = 32;

/// The subject of a chain of manifests.
#[derive(Clone, Debug)]
pub struct Identity {
    agent: Agent,
    key: PublicKey,
    /// The thumbprints of the keys that may prove its requests.
    bound: Vec<String>,
}

impl Identity {
    fn of(manifests: &[Value]) -> Result<Self, Refused> {
        let invalid = |cause: String| {
            Reason::InvalidManifest
                .because(format_args!("the agent's manifests are not accepted: {cause}"))
        };
        let agent =
            manifest::identify(manifests).map_err(|rejected| invalid(rejected.to_string()))?;
        let latest = manifests.last().map_or(&Value::Null, |latest| &latest["payload"]);
        let bindings = latest[manifest::BINDINGS].as_array().into_iter().flatten();
        Ok(Self {
            agent,
            key: manifest::own_key(latest)
                .ok_or_else(|| invalid("the last has no key".to_owned()))?,
            bound: bindings
                .filter_map(|binding| Some(binding["dpop_jkt"].as_str()?.to_owned()))
                .collect(),
        })
    }

    /// Checks that a request is this agent's.
    pub fn prove(&self, proof: Option<&Proof>, now: Timestamp) -> Result<Proven, Refused> {
        let proof = proof.ok_or_else(|| {
            Reason::InvalidProof.because("manifests are public, so each request needs a DPoP proof")
        })?;
        Some(proof.verify(now)?).filter(|proven| self.bound.contains(&proven.key)).ok_or_else(|| {
            Reason::InvalidProof.because("the latest manifest does not bind the key of the DPoP proof; sign one with `drpctl acta manifest --bind`")
        })
    }

    /// Its tier under a policy, with these receipts to speak for it.
    fn standing(&self, evidence: &[Value], policy: &ToolPolicy) -> Standing {
        let is_evidenced = || {
            let issuers = KeySet { keys: policy.evidence_issuers.clone() };
            let verified = evidence.iter().filter_map(|receipt| verify(receipt, &issuers).ok());
            let good = verified.filter(|one| speaks_for(one.kind, one.payload, &self.agent.id));
            BTreeSet::from_iter(good.map(|one| json::digest(one.payload))).len() >= EVIDENCE_NEEDED
        };
        let tier = if policy.privileged_agents.iter().any(|named| named.key == self.key) {
            Tier::Privileged
        } else if is_evidenced() {
            Tier::Evidenced
        } else {
            Tier::SignedKnown
        };
        Standing { agent: Some(self.agent.clone()), tier }
    }
}

/// The draft's examples: restraint that the agent showed by itself, and a contest that it won.
fn speaks_for(kind: &str, payload: &Value, agent: &str) -> bool {
    match (kind, payload["winner"].as_str()) {
        ("protectmcp:restraint", _) => {
            payload["agent_id"] == agent && payload["denial_type"] == "agent-refusal"
        }
        ("blindllm:arena-battle", Some("A")) => payload["agent_a"]["id"] == agent,
        ("blindllm:arena-battle", Some("B")) => payload["agent_b"]["id"] == agent,
        _ => false,
    }
}

/// Who asks, and their tier.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    /// `None` for [`Tier::Unknown`].
    pub agent: Option<Agent>,
    /// The tier.
    pub tier: Tier,
}

/// What a caller shows for the one on whose behalf it asks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Credentials {
    /// Their manifests, the latest last. With none, they are anonymous.
    pub manifests: Vec<Value>,
    /// Receipts that speak for them.
    pub evidence: Vec<Value>,
    /// Their proof for the present request.
    pub proof: Option<Proof>,
}

impl Credentials {
    /// Sorts a list of manifests and receipts.
    pub fn from_list(all: Vec<Value>) -> Self {
        let (manifests, evidence) =
            all.into_iter().partition(|one| one["payload"]["type"] == manifest::TYPE);
        Self { manifests, evidence, proof: None }
    }

    /// That list as the value of an HTTP header.
    pub fn to_header(&self) -> String {
        BASE64URL.encode(
            Value::from_iter(self.manifests.iter().chain(&self.evidence).cloned()).to_string(),
        )
    }

    /// Reads such a header.
    pub fn from_header(header: &[u8]) -> Result<Self, Refused> {
        let read = || {
            serde_json::from_value(
                json::parse(str::from_utf8(&BASE64URL.decode(header).ok()?).ok()?).ok()?,
            )
            .ok()
        };
        read().map(Self::from_list).ok_or_else(|| {
            Reason::InvalidManifest.because("the manifests must be a JSON array in base64url")
        })
    }

    /// The identity that they claim, if any.
    pub fn identity(&self) -> Result<Option<Identity>, Refused> {
        check_count(self.manifests.len() + self.evidence.len())?;
        (!self.manifests.is_empty()).then(|| Identity::of(&self.manifests)).transpose()
    }

    /// Verifies them.
    pub fn standing(&self, policy: &ToolPolicy, now: Timestamp) -> Result<Standing, Refused> {
        let Some(identity) = self.identity()? else { return Ok(Standing::default()) };
        identity.prove(self.proof.as_ref(), now)?;
        Ok(identity.standing(&self.evidence, policy))
    }
}

/// Refuses more than [`MAX_SHOWN`].
pub fn check_count(shown: usize) -> Result<(), Refused> {
    if shown > MAX_SHOWN {
        return Err(Reason::InvalidManifest
            .because(format_args!("show at most {MAX_SHOWN} manifests and receipts")));
    }
    Ok(())
}
