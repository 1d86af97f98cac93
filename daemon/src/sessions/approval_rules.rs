//! Which of a session's actions need approval under a policy. A rule that says so is a *gate*.

use std::sync::Arc;

use drp_protocol::ep::{Approvals, Attempt, Gates, Policy};
use drp_protocol::micro::{self, Target};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::{Action, Resource, Rules, Verb};

use crate::errors::internal;

/// The kernel knows files here by a second name too, whose boundaries a permit would lift unseen.
const ALIASED: [&[u8]; 2] = [b"/proc/", b"/dev/pts/"];

/// What a session's receipt says about approvals.
pub struct ApprovalRules {
    pub pinned: Approvals,
    pub gates: Gates,
    /// With the daemon's own boundaries, and without the gates.
    rules: Rules,
}

impl ApprovalRules {
    /// `None` if the receipt has no policies.
    pub fn of(receipt: &Receipt, rules: &Rules) -> Result<Option<Arc<Self>>, Refused> {
        let scope = &receipt.terms().scope;
        let Some(pinned) = scope.approvals.clone() else { return Ok(None) };
        Ok(Some(Arc::new(Self { pinned, gates: Gates::of(scope)?, rules: rules.clone() })))
    }

    pub fn policy_of(&self, attempt: &Attempt) -> Result<&Policy, Refused> {
        let policy = self.gates.policy(&attempt.request().action.policy_id);
        policy.ok_or_else(|| internal("a request is under none of its receipt's policies"))
    }

    /// Whether a gate is all that denies `action`.
    pub fn only_gates(&self, action: &Action) -> bool {
        matches!(action.entry().verb, Verb::Kernel(_))
            && self.gates.gate(action, None).is_some()
            && self.rules.boundary_for(action).is_none()
    }

    /// Who lets an approved action through.
    pub fn target(&self, action: &Action) -> Result<Target, Refused> {
        // The relay takes a permit for a grant.
        if matches!(action.entry().resource, Resource::Network(_))
            && self.rules.grant_for(action).is_none()
        {
            return Err(Reason::ActionNotInScope
                .because("the receipt does not grant it, and no approval does"));
        }
        let is_liftable = |target: &Target| !matches!(target, Target::Kernel(_, name) if ALIASED.iter().any(|top| name.starts_with(top)));
        micro::target(action, &self.rules).ok().filter(is_liftable).ok_or_else(|| {
            Reason::ApprovalRefused.because(
                "it needs approval, which cannot be had for a path of over 1024 bytes, one in /proc \
                 or /dev/pts, or a DNS server",
            )
        })
    }
}
