//! A receipt's policies for approval.

use drp_protocol::ep::{Approvals, Class, Pinned};
use drp_protocol::json;
use jiff::SignedDuration;

/// Each policy in words.
pub fn review(approvals: &Approvals) -> Vec<String> {
    let mut lines = Vec::new();
    for Pinned { policy, .. } in &approvals.policies {
        lines.push(format!(
            "{}: {} of the role {}{}, within {:#}, for each",
            policy.policy_id,
            policy.required_approvals,
            policy.roles.join(" or "),
            if policy.key_class == Some(Class::A) { " with passkeys" } else { "" },
            SignedDuration::from_secs(policy.window_seconds.into())
        ));
        lines.extend(policy.rules.iter().map(|rule| match &rule.when {
            Some(conditions) => format!("  {} when {}", rule.entry, json::value(conditions)),
            None => format!("  {}", rule.entry),
        }));
        lines.extend(policy.template.iter().map(|words| format!("  Approvers are told: {words}")));
    }
    lines.push(format!(
        "The approvers are those in the directory of the key {}.",
        approvals.directory_key.thumbprint()
    ));
    lines
}
