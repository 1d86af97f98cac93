//! What a receipt says about an application's actions.

use std::collections::BTreeSet;

use serde_json::Value;

use super::identity::Standing;
use super::scan::{self, MAX_DOMAINS, Scan};
use super::{Tier, ToolPolicy};
use crate::digest::Digest;
use crate::json;
use crate::reason::{Reason, Refused};
use crate::scope::{Action, Boundary, Component, Entry, Glob, Resource, Rules};
use crate::text::excerpt;
use crate::tool_policy;

/// The longest action, in bytes.
pub const MAX_ACTION: usize = 400;
/// How much of a payload the user is shown.
const SHOWN_BYTES: usize = 4096;

/// A receipt's rules for applications, and its policy.
#[derive(Debug)]
pub struct CompiledToolPolicy {
    rules: Rules,
    policy: ToolPolicy,
    /// The entries of the policy's two lists.
    limited: Vec<Entry>,
    tiered: Vec<Entry>,
}

/// An action, with all that can be said of it without the session's history.
#[derive(Clone, Debug)]
pub struct Examined {
    /// What is to be done.
    pub action: Action,
    /// Who asks.
    pub standing: Standing,
    /// Whether they go ahead whatever is decided.
    pub shadow: bool,
    /// Whether a gateway asks, and not the session itself.
    pub is_from_gateway: bool,
    /// The start of the canonical payload, for the user if it is held.
    pub payload_start: String,
    /// The length of the whole.
    pub payload_bytes: usize,
    /// Why the receipt does not allow it, if it does not.
    pub refusal: Option<Refused>,
    /// If a policy has it wait for approvers: the request, and what the caller is told.
    pub approval: Option<(String, Refused)>,
    /// Whether a boundary denies it.
    pub is_violation: bool,
    pub(super) payload_hash: Digest,
    pub(super) scan: Scan,
    pub(super) required_tier: Tier,
    pub(super) is_at_boundary: bool,
}

impl CompiledToolPolicy {
    /// Takes what concerns applications from a receipt's rules, or says why its policy cannot be enforced.
    pub fn new(rules: &Rules, policy: Option<&ToolPolicy>) -> Result<Self, Refused> {
        let mut policy = policy.cloned().unwrap_or_default();
        policy.check()?;
        policy.internal_names.iter_mut().for_each(|name| name.make_ascii_lowercase());
        let grants = rules.grants.iter().filter(|entry| pattern(&entry.resource).is_some());
        let boundaries = rules.boundaries.iter().filter(|one| pattern(&one.resource).is_some());
        Ok(Self {
            rules: Rules {
                grants: grants.cloned().collect(),
                boundaries: boundaries.cloned().collect(),
            },
            limited: policy
                .rate_limits
                .iter()
                .map(|limit| tool_policy::entry(&limit.entry))
                .collect::<Result<_, _>>()?,
            tiered: policy
                .required_tiers
                .iter()
                .map(|rule| tool_policy::entry(&rule.entry))
                .collect::<Result<_, _>>()?,
            policy,
        })
    }

    /// The policy, or the default one.
    pub fn policy(&self) -> &ToolPolicy {
        &self.policy
    }

    /// Reads an application's action, and spells it in the one way that it is logged and counted.
    pub fn action(text: &str) -> Result<Action, Refused> {
        let respelled = || {
            let action: Action = text.parse().ok()?;
            let path = pattern(&action.entry().resource)?.to_string();
            let spelled = format!("{}:{}", path[1..].replacen('/', "://", 1), action.entry().verb);
            Some(spelled).filter(|spelled| spelled.len() <= MAX_ACTION)?.parse().ok()
        };
        (text.len() <= MAX_ACTION).then(respelled).flatten().ok_or_else(|| {
            Reason::BadRequest.because(format_args!(
                "`{}` is not an application's action of up to {MAX_ACTION} bytes, such as email:send or mcp://SERVER/TOOL:call",
                excerpt(text)
            ))
        })
    }

    /// Checks an action against the grants and the boundaries.
    pub fn check_scope(&self, action: &Action) -> Result<(), Refused> {
        match (self.rules.grant_for(action), self.rules.boundary_for(action)) {
            (None, _) => Err(Reason::ActionNotInScope
                .because(format_args!("the user's receipt does not grant {}", action.entry()))),
            (_, Some(boundary)) => Err(Reason::ActionExplicitlyDenied
                .because(format_args!("the user has set the boundary {boundary}"))),
            _ => Ok(()),
        }
    }

    /// The least tier that may do `action`.
    pub fn required_tier(&self, action: &Action) -> Tier {
        let rules = self.tiered.iter().zip(&self.policy.required_tiers);
        rules
            .filter(|(entry, _)| entry.grants(action))
            .map(|(_, rule)| rule.tier)
            .max()
            .unwrap_or_default()
    }

    /// The places in the policy of the rate limits on `action`.
    pub(super) fn limits_on(&self, action: &Action) -> impl Iterator<Item = usize> {
        (0..self.limited.len()).filter(|&place| self.limited[place].grants(action))
    }

    /// `destinations` are hosts, URLs or mail addresses that the caller knows of.
    pub fn examine(
        &self,
        action: Action,
        payload: &Value,
        destinations: &[String],
        standing: Standing,
    ) -> Result<Examined, Refused> {
        let mut scan = scan::scan(payload, &self.policy.internal_names);
        let named = destinations.iter().map(|text| {
            scan::domain_of(text).or_else(|| scan::as_domain(text.rsplit('@').next()?))
        });
        let named: Option<BTreeSet<String>> = named.collect();
        scan.domains.extend(named.ok_or_else(|| {
            Reason::BadRequest.because("a destination is a host, a URL or a mail address")
        })?);
        if scan.domains.len() > MAX_DOMAINS {
            return Err(Reason::BadRequest
                .because(format_args!("an action may name {MAX_DOMAINS} domains; split it up")));
        }
        let canonical = json::canonical(payload);
        Ok(Examined {
            refusal: self.check_scope(&action).err(),
            payload_start: canonical[..canonical.floor_char_boundary(SHOWN_BYTES)].to_owned(),
            payload_bytes: canonical.len(),
            payload_hash: Digest::of(&canonical),
            scan,
            required_tier: self.required_tier(&action),
            is_violation: self.rules.boundary_for(&action).is_some(),
            is_at_boundary: self
                .rules
                .boundaries
                .iter()
                .any(|boundary| is_beside(boundary, &action)),
            action,
            standing,
            approval: None,
            shadow: false,
            is_from_gateway: false,
        })
    }
}

fn pattern(resource: &Resource) -> Option<&Glob> {
    match resource {
        Resource::Application { pattern, .. } => Some(pattern),
        _ => None,
    }
}

/// The scheme and the server of an action.
pub(super) fn family(action: &Action) -> &[Component] {
    pattern(&action.entry().resource).map_or(&[], |Glob(parts)| &parts[..parts.len().min(2)])
}

fn is_beside(boundary: &Boundary, action: &Action) -> bool {
    let own = pattern(&action.entry().resource).and_then(Glob::as_path).unwrap_or_default();
    pattern(&boundary.resource)
        .is_some_and(|denied| denied.matches(&own) || denied.0.starts_with(family(action)))
}
