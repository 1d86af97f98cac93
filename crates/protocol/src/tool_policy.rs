//! The `toolPolicy` member of a receipt.

use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::acta::keys::Jwk;
use crate::reason::{Reason, Refused};
use crate::scope::{Entry, Resource};
use crate::text::excerpt;

/// The most items of each list.
const MAX_ITEMS: usize = 100;
const MAX_CALLS: u32 = 100_000;

/// What a receipt asks of an application's actions, beyond its scope. A member that is not known
/// would go unenforced, so it is refused.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct ToolPolicy {
    /// How often.
    pub rate_limits: Vec<RateLimit>,
    /// By whom.
    pub required_tiers: Vec<RequiredTier>,
    /// The keys of the agents that are [`Tier::Privileged`].
    pub privileged_agents: Vec<Jwk>,
    /// The keys whose receipts make an agent [`Tier::Evidenced`].
    pub evidence_issuers: Vec<Jwk>,
    /// The user's own domains, and the names of their projects.
    pub internal_names: Vec<String>,
    /// The score from which an action needs approval.
    pub approval_threshold: u32,
    /// The score from which it is blocked.
    pub block_threshold: u32,
    /// What an anomaly costs for each degree of severity.
    pub trust_decay_rate: Thousandths,
    /// What a clean action earns.
    pub trust_recovery_rate: Thousandths,
}

impl Default for ToolPolicy {
    fn default() -> Self {
        Self {
            rate_limits: Vec::new(),
            required_tiers: Vec::new(),
            privileged_agents: Vec::new(),
            evidence_issuers: Vec::new(),
            internal_names: Vec::new(),
            approval_threshold: 70,
            block_threshold: 85,
            trust_decay_rate: Thousandths(50),
            trust_recovery_rate: Thousandths(10),
        }
    }
}

impl ToolPolicy {
    /// Refuses one that is past a limit.
    pub(crate) fn check(&self) -> Result<(), Refused> {
        let lengths = [
            self.rate_limits.len(),
            self.required_tiers.len(),
            self.privileged_agents.len(),
            self.evidence_issuers.len(),
            self.internal_names.len(),
        ];
        let fault = if lengths.iter().any(|&length| length > MAX_ITEMS) {
            format!("a list may have {MAX_ITEMS} items")
        } else if self.rate_limits.iter().any(|limit| limit.calls.get() > MAX_CALLS) {
            format!("a rate limit may be for {MAX_CALLS} calls")
        } else if self.internal_names.iter().any(|name| !(1..=253).contains(&name.len())) {
            "an internal name has 1 to 253 bytes".to_owned()
        } else {
            return Ok(());
        };
        Err(Reason::UnenforceableScope.because(format_args!("in `toolPolicy`, {fault}")))
    }
}

/// The actions that a rule of the policy is about.
pub(crate) fn entry(text: &str) -> Result<Entry, Refused> {
    let entry = text
        .parse::<Entry>()
        .ok()
        .filter(|entry| matches!(entry.resource, Resource::Application { .. }));
    entry.ok_or_else(|| {
        Reason::UnenforceableScope.because(format_args!(
            "in `toolPolicy`, `{}` is not an application's entry, such as mcp://SERVER/*:call",
            excerpt(text)
        ))
    })
}

/// The actions of an entry may together go ahead this often in a session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RateLimit {
    /// Which.
    pub entry: String,
    /// How many times.
    pub calls: NonZeroU32,
    /// In any stretch of this length.
    pub seconds: NonZeroU32,
}

/// The actions of an entry are for agents of this tier or above.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RequiredTier {
    /// Which.
    pub entry: String,
    /// The least.
    pub tier: Tier,
}

/// Acta's trust tiers, the least first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tier {
    /// It has shown no manifest.
    #[default]
    Unknown,
    /// It has.
    SignedKnown,
    /// Issuers that the user trusts have also signed receipts for its conduct.
    Evidenced,
    /// The user has named its key.
    Privileged,
}

impl fmt::Display for Tier {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

impl FromStr for Tier {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        Self::deserialize(Value::from(name))
            .map_err(|_| "the tiers are unknown, signed-known, evidenced and privileged")
    }
}

/// A number from 0 to 1,000 that is kept in thousandths, so that every host computes the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct Thousandths(pub u32);

impl Thousandths {
    /// A whole number.
    pub const fn whole(number: u32) -> Self {
        Self(1000 * number)
    }
}

impl TryFrom<f64> for Thousandths {
    type Error = &'static str;

    fn try_from(number: f64) -> Result<Self, Self::Error> {
        let rounded = Self((number * 1000.0).round() as u32);
        (number <= 1000.0 && f64::from(rounded) == number)
            .then_some(rounded)
            .ok_or("write a number from 0 to 1000, with at most three decimals")
    }
}

impl From<Thousandths> for f64 {
    fn from(number: Thousandths) -> Self {
        Self::from(number.0) / 1000.0
    }
}

impl fmt::Display for Thousandths {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        f64::from(*self).fmt(formatter)
    }
}
