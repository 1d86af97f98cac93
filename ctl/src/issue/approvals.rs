//! The flags for a scope's `approvals`, and their review.

use std::path::PathBuf;

use anyhow::Result;
use drp_authoring::{Draft, approvals, paths};
use drp_protocol::ep::{Approvals, Class, Pinned, Policy};
use drp_protocol::json;
use jiff::SignedDuration;

use crate::ep;

#[derive(clap::Args)]
#[command(next_help_heading = "Approvals")]
pub struct ApprovalFlags {
    /// Have the actions that this policy names approved, each time, by its approvers
    #[arg(long, value_name = "FILE", requires = "directory")]
    policy: Vec<PathBuf>,
    /// The organization's directory of approvers. Its key is pinned
    #[arg(long, value_name = "FILE", requires = "policy")]
    directory: Option<PathBuf>,
}

impl ApprovalFlags {
    pub fn apply(&self, draft: &mut Draft) -> Result<()> {
        let Some(directory) = self.directory.as_deref().map(ep::directory::read).transpose()?
        else {
            return Ok(());
        };
        let policies: Vec<Policy> =
            self.policy.iter().map(|file| ep::policy(file)).collect::<Result<_>>()?;
        for file in self.policy.iter().chain(&self.directory) {
            draft.protections.fix(&paths::absolute(file)?);
        }
        approvals::require(draft, policies, &directory)
    }
}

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
