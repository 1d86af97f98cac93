//! The policies of one receipt, and which of them an action comes under.

use drp_common::verdict::Operation::{Delete, Read, Write};
use drp_common::verdict::Verdict;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Policy, Rule};
use crate::digest::Digest;
use crate::keys::PublicKey;
use crate::reason::{Reason, Refused};
use crate::scope::{Action, Boundary, Resource, Verb};
use crate::text::excerpt;

const MAX_POLICIES: usize = 16;

/// The `approvals` member of a scope.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Approvals {
    /// The organization's key, which signs the directory of approvers.
    pub directory_key: PublicKey,
    /// No earlier state of that directory is believed.
    pub directory_sequence: u64,
    /// What needs approval.
    pub policies: Vec<Pinned>,
}

/// A policy with its hash.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Pinned {
    /// What each approver signs.
    pub policy_hash: Digest,
    /// The policy.
    pub policy: Policy,
}

impl From<Policy> for Pinned {
    fn from(policy: Policy) -> Self {
        Self { policy_hash: policy.digest(), policy }
    }
}

/// A scope's policies, parsed.
#[derive(Clone, Debug, Default)]
pub struct Gates {
    /// Each with what its rules cover.
    policies: Vec<(Policy, Vec<Boundary>)>,
}

/// Why an action needs approval.
#[derive(Clone, Copy, Debug)]
pub struct Gated<'a> {
    /// The policy.
    pub policy: &'a Policy,
    /// The rule that fired.
    pub rule: &'a Rule,
    /// Another that applies, and asks for something that this does not. Then nobody can approve.
    pub rival: Option<&'a Policy>,
}

impl Gated<'_> {
    /// What the action is told meanwhile.
    pub fn refusal(&self) -> Refused {
        let Policy { policy_id, required_approvals, roles, .. } = self.policy;
        Reason::ApprovalRequired.because(format_args!(
            "the policy {policy_id} needs {required_approvals} of the role {} to approve it",
            roles.join(" or ")
        ))
    }
}

impl Gates {
    /// Parses the policies, or says why they cannot be enforced.
    pub(crate) fn parse(pinned: &[Pinned]) -> Result<Self, Refused> {
        let parse = |(place, Pinned { policy_hash, policy }): (usize, &Pinned)| {
            let covered = if place >= MAX_POLICIES {
                Err(format!("a receipt may have {MAX_POLICIES} policies"))
            } else if policy.digest() != *policy_hash {
                Err("it is not the one that `policyHash` pins".to_owned())
            } else if pinned[..place].iter().any(|other| other.policy.policy_id == policy.policy_id)
            {
                Err("another has the same id".to_owned())
            } else {
                policy.covered()
            };
            covered.map(|covered| (policy.clone(), covered)).map_err(|fault| {
                Reason::UnenforceableScope.because(format_args!(
                    "the policy `{}` cannot be enforced: {fault}",
                    excerpt(&policy.policy_id)
                ))
            })
        };
        Ok(Self { policies: pinned.iter().enumerate().map(parse).collect::<Result<_, _>>()? })
    }

    /// What `action` comes under. With no payload, only rules with no conditions count.
    pub fn gate(&self, action: &Action, payload: Option<&Value>) -> Option<Gated<'_>> {
        let fires = |(rule, boundary): &(&Rule, &Boundary)| {
            boundary.denies(action)
                && rule.conditions().iter().all(|one| payload.is_some_and(|it| one.holds(it)))
        };
        let all = Vec::from_iter(self.policies.iter().filter_map(|(policy, covered)| {
            policy.rules.iter().zip(covered).find(fires).map(|(rule, _)| (policy, rule))
        }));
        let each = all.iter().map(|&(policy, rule)| {
            let rival = all.iter().map(|&(other, _)| other).find(|other| !policy.implies(other));
            Gated { policy, rule, rival }
        });
        each.min_by_key(|gated| gated.rival.is_some())
    }

    /// The policy with this id.
    pub fn policy(&self, id: &str) -> Option<&Policy> {
        self.policies.iter().map(|(policy, _)| policy).find(|policy| policy.policy_id == id)
    }

    /// The files that a rename must not bring within an approval's reach.
    pub(crate) fn marks(&self) -> impl Iterator<Item = (&Resource, Verdict)> {
        (0..).zip(&self.policies).flat_map(|(place, (_, covered))| {
            let on_files = covered
                .iter()
                .filter(|gate| matches!(gate.verb, Some(Verb::Kernel(Read | Write | Delete))));
            on_files.map(move |gate| (&gate.resource, Verdict::gated_by(place)))
        })
    }

    /// The gates on what the kernel and the relay see. Each is enforced as a boundary would be, and
    /// so holds against renames and links, and for the session's own files. An approval lifts it once.
    pub fn as_boundaries(&self) -> impl Iterator<Item = Boundary> {
        let all = self.policies.iter().flat_map(|(_, covered)| covered);
        all.filter(|boundary| matches!(boundary.verb, Some(Verb::Kernel(_)))).cloned()
    }
}
