//! Making actions wait for the approval of named people.

use anyhow::{Result, anyhow, ensure};
use drp_common::verdict::Operation::Run;
use drp_protocol::ep::{Approvals, Directory, Gates, Pinned, Policy};
use drp_protocol::scope::{Entry, Resource, Verb};
use jiff::Timestamp;

use crate::draft::Draft;
use crate::paths;

/// Pins `policies`, and the key of the directory that lists their approvers.
pub fn require(draft: &mut Draft, policies: Vec<Policy>, directory: &Directory) -> Result<()> {
    for policy in &policies {
        if (directory.approvers(policy, Timestamp::now()).len() as u64) < policy.required_approvals
        {
            draft
                .cautions
                .push(format!("The directory has too few approvers for {}.", policy.policy_id));
        }
        check_names(policy)?;
    }
    set(
        draft,
        Some(Approvals {
            directory_key: directory.key().clone(),
            directory_sequence: directory.head().directory_sequence,
            policies: policies.into_iter().map(Pinned::from).collect(),
        }),
    )
}

/// Sets the draft's approvals. A program that needs approval is then granted by path, since one
/// granted by content hash could be copied and started from anywhere.
pub(crate) fn set(draft: &mut Draft, approvals: Option<Approvals>) -> Result<()> {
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

/// Refuses a rule whose path goes through a symbolic link: the kernel sees resolved paths, so it
/// would never match. A policy is pinned by its hash, so it cannot be corrected here.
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
