//! A receipt's policy for tool calls.

use drp_protocol::tool_calls::ToolPolicy;
use drp_protocol::tool_calls::identity::EVIDENCE_NEEDED;

use crate::output::counted;

/// Each rule in words.
pub fn review(policy: &ToolPolicy) -> Vec<String> {
    let rates = policy.rate_limits.iter().map(|limit| {
        format!(
            "{} at most {} in {} s, in each session",
            limit.entry,
            counted(limit.calls.get().into(), "time"),
            limit.seconds
        )
    });
    let tiers = policy
        .required_tiers
        .iter()
        .map(|rule| format!("{} only for agents that are at least {}", rule.entry, rule.tier));
    let privileged =
        policy.privileged_agents.iter().map(|jwk| format!("{} is privileged", jwk.key.id("agent")));
    let issuers = policy
        .evidence_issuers
        .iter()
        .map(|jwk| format!("{EVIDENCE_NEEDED} receipts from {} make an agent evidenced", jwk.kid));
    let internal = policy.internal_names.iter().map(|name| format!("{name} is your own"));
    let risk = format!(
        "approval from a risk of {}, blocked from {}; trust decays by {} and recovers by {}",
        policy.approval_threshold,
        policy.block_threshold,
        policy.trust_decay_rate,
        policy.trust_recovery_rate
    );
    rates.chain(tiers).chain(privileged).chain(issuers).chain(internal).chain([risk]).collect()
}
