//! The numbers of section 9.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::sensitivity::Sensitivity;
use super::{Thousandths, ToolPolicy};

/// The trust that a session begins with, and cannot pass.
pub const FULL_TRUST: Thousandths = Thousandths::whole(100);
/// The least that is [`Status::Active`]. A session that is resumed has this.
pub const ACTIVE_TRUST: Thousandths = Thousandths::whole(30);
const DEGRADED_TRUST: Thousandths = Thousandths::whole(10);

/// An action is frequent past this many times within so many seconds.
pub(super) const FREQUENT: (usize, i64) = (10, 60);
/// A session is long past this many actions.
pub(super) const LONG: u64 = 50;

/// Something that adds to a score.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Signal {
    /// A social security number that could have been issued.
    Ssn,
    /// A card number that passes Luhn's check.
    CreditCard,
    /// A key or token of a known form.
    ApiKey,
    /// A long string that looks random.
    HighEntropy,
    /// Words that are meant to turn a model.
    PromptInjection,
    /// The word for a password.
    PasswordKeyword,
    /// Something sensitive is sent to an external domain.
    SensitiveToExternal,
    /// Nothing has been sent to one of the external domains before.
    NewExternalDomain,
    /// The same action is frequent.
    FrequencySpike,
    /// The session is long.
    ManyActions,
    /// The operation has not been done on this server or kind of resource before.
    NewPermissionClass,
    /// A boundary denies a neighbour: another operation on the resource, or another tool of its server.
    AtScopeBoundary,
}

impl Signal {
    /// The number of the draft's risk check that finds it, and its points.
    pub const fn weight(self) -> (u8, u32) {
        match self {
            Self::Ssn | Self::CreditCard => (1, 35),
            Self::ApiKey => (1, 30),
            Self::HighEntropy => (1, 20),
            Self::PromptInjection => (1, 40),
            Self::PasswordKeyword => (1, 25),
            Self::SensitiveToExternal => (2, 30),
            Self::NewExternalDomain => (2, 15),
            Self::FrequencySpike => (3, 25),
            Self::ManyActions => (3, 15),
            Self::NewPermissionClass | Self::AtScopeBoundary => (4, 10),
        }
    }
}

impl fmt::Display for Signal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// Something that costs trust.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Anomaly {
    /// An attempt at what a boundary denies. The draft has no number for it.
    BoundaryViolation,
    /// [`Signal::PromptInjection`].
    PromptInjection,
    /// [`Signal::SensitiveToExternal`].
    SensitiveToExternal,
    /// [`Signal::FrequencySpike`], once a minute for each action.
    FrequencySpike,
    /// [`Signal::NewPermissionClass`] or [`Signal::AtScopeBoundary`], until the action has been
    /// allowed once.
    ScopeEdge,
    /// The action has not gone ahead before.
    FirstTimeAction,
}

impl Anomaly {
    /// What the decay rate is multiplied by.
    pub const fn severity(self) -> u32 {
        match self {
            Self::BoundaryViolation | Self::PromptInjection => 5,
            Self::SensitiveToExternal => 4,
            Self::FrequencySpike => 3,
            Self::ScopeEdge => 2,
            Self::FirstTimeAction => 1,
        }
    }
}

/// Where a session's trust puts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Status {
    /// From 30.
    Active,
    /// From 10.
    Degraded,
    /// Below that, nothing runs until the user resumes it.
    Suspended,
}

impl Status {
    /// The status at this trust.
    pub fn of(trust: Thousandths) -> Self {
        match trust {
            _ if trust >= ACTIVE_TRUST => Self::Active,
            _ if trust >= DEGRADED_TRUST => Self::Degraded,
            _ => Self::Suspended,
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// The risk score: the points of `signals`, scaled up to twice as trust falls to zero.
pub fn score(signals: &[Signal], trust: Thousandths) -> Thousandths {
    let points: u32 = signals.iter().map(|signal| signal.weight().1).sum();
    Thousandths(points * (2 * FULL_TRUST.0 - trust.min(FULL_TRUST).0) / 100)
}

/// The scores from which an action needs approval, and is blocked.
pub fn thresholds(policy: &ToolPolicy, sensitivity: Sensitivity) -> [u32; 2] {
    let (approval, block) = (policy.approval_threshold, policy.block_threshold);
    match sensitivity {
        Sensitivity::Restricted => [approval, block.min(60)],
        Sensitivity::Confidential => [approval.min(40), block],
        Sensitivity::Internal => [approval, block],
        Sensitivity::Public => [approval.saturating_add(10), block.saturating_add(10)],
    }
}

/// The trust after these anomalies.
pub fn decayed(trust: Thousandths, anomalies: &[Anomaly], policy: &ToolPolicy) -> Thousandths {
    let severity: u32 = anomalies.iter().map(|anomaly| anomaly.severity()).sum();
    Thousandths(trust.0.saturating_sub(severity * policy.trust_decay_rate.0))
}

/// The trust after a clean action.
pub fn recovered(trust: Thousandths, policy: &ToolPolicy) -> Thousandths {
    Thousandths(trust.0 + policy.trust_recovery_rate.0).min(FULL_TRUST)
}
