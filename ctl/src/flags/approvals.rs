//! The flags for a scope's `approvals`.

use std::path::PathBuf;

use anyhow::Result;
use drp_authoring::{Draft, approvals, paths};
use drp_protocol::ep::Policy;

use crate::input;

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
        let Some(directory) = self.directory.as_deref().map(input::directory).transpose()? else {
            return Ok(());
        };
        let policies: Vec<Policy> =
            self.policy.iter().map(|file| input::policy(file)).collect::<Result<_>>()?;
        for file in self.policy.iter().chain(&self.directory) {
            draft.protections.fix(&paths::absolute(file)?);
        }
        approvals::require(draft, policies, &directory)
    }
}
