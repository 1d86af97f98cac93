//! The flags for a scope's `approvals`, and their review.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use drp_common::verdict::Operation::Run;
use drp_protocol::ep::{Approvals, Class, Gates, Pinned, Policy};
use drp_protocol::json;
use drp_protocol::scope::{Entry, Resource, Verb};
use jiff::{SignedDuration, Timestamp};

use super::draft::Draft;
use super::paths;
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
        for policy in &policies {
            if (directory.approvers(policy, Timestamp::now()).len() as u64)
                < policy.required_approvals
            {
                draft
                    .cautions
                    .push(format!("The directory has too few approvers for {}.", policy.policy_id));
            }
            check_names(policy)?;
        }
        gate(
            draft,
            Some(Approvals {
                directory_key: directory.key().clone(),
                directory_sequence: directory.head().directory_sequence,
                policies: policies.into_iter().map(Pinned::from).collect(),
            }),
        )
    }
}

/// Gives the draft these approvals. A program that they gate is then granted by its place, since one
/// that is granted by content could be copied and started from anywhere.
pub fn gate(draft: &mut Draft, approvals: Option<Approvals>) -> Result<()> {
    draft.approvals = approvals;
    let gates = Gates::of(&draft.scope())?;
    for entry in draft.grants.iter_mut().chain(&mut draft.from_presets).chain(&mut draft.system) {
        if let Resource::Program(digest) = &entry.resource
            && let Some(path) = draft.program_paths.get(digest)
            && let by_place = Entry::new(Resource::File(paths::literal(path)), Run)
            && gates.gate(&by_place.clone().try_into()?, None).is_some()
        {
            *entry = by_place;
        }
    }
    if gates.as_boundaries().any(|gate| gate.verb == Some(Verb::Kernel(Run))) {
        let caution = "A gate on a program holds for its place: not for a copy that the agent may make and start, nor for a script that it hands to an interpreter.";
        draft.cautions.push(caution.to_owned());
    }
    Ok(())
}

/// The kernel sees a path with its symbolic links resolved, so a rule that goes through one would
/// gate nothing. A policy is pinned as it is written, and cannot be mended here.
fn check_names(policy: &Policy) -> Result<()> {
    for mut covered in policy.covered().map_err(|fault| anyhow!(fault))? {
        let Some(glob) = covered.resource.path_mut() else { continue };
        let written = paths::fixed_part(glob).0;
        let actual = paths::resolve(&written);
        ensure!(
            actual == written,
            "{} names {}, which leads to {} on this machine; write that in the policy",
            policy.policy_id,
            written.display(),
            actual.display()
        );
    }
    Ok(())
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
