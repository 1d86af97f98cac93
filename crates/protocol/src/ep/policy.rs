//! Policies: which actions need approval, by whom, how many and for how long.

use std::collections::BTreeSet;

use drp_common::verdict::Operation::Create;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::profile::{self, NAMES, is_name};
use super::{Class, Condition};
use crate::digest::Digest;
use crate::json;
use crate::scope::{Boundary, Entry, Resource, Verb};
use crate::text::excerpt;
use crate::version::V1;

const MAX_RULES: usize = 100;
const MAX_CONDITIONS: usize = 16;
const MAX_REQUIRED: u64 = 16;
const MAX_WINDOW: u32 = 7 * 24 * 3600;
const MAX_TEMPLATE: usize = 1000;

/// A policy. Its hash is that of the canonical form, so no member has a default.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    /// The format.
    pub version: V1,
    /// Its name and its own version, as in `ep:policy:wires@v3`.
    pub policy_id: String,
    /// Which actions.
    pub rules: Vec<Rule>,
    /// An approver needs one of these.
    pub roles: Vec<String>,
    /// How many must approve.
    pub required_approvals: u64,
    /// How long they and the action have, from the request.
    pub window_seconds: u32,
    /// `A` if only passkeys will do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_class: Option<Class>,
    /// A sentence for the approver, with JSON Pointers into the Action Object in braces.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub template: Option<String>,
}

/// Some actions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    /// Its name.
    pub id: String,
    /// They are those that this scope entry would grant.
    pub entry: String,
    /// And, for a tool call, whose payload meets all of these.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub when: Option<Vec<Condition>>,
}

/// Part of a rendered template.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    /// The policy's own words.
    Words(String),
    /// Part of the action, which its initiator chose, as canonical JSON.
    Value(String),
}

impl Rule {
    pub(super) fn conditions(&self) -> &[Condition] {
        self.when.as_deref().unwrap_or_default()
    }

    fn covered(&self) -> Result<Boundary, String> {
        let entry: Entry = self.entry.parse().map_err(|error| format!("{error}"))?;
        self.conditions().iter().try_for_each(Condition::check)?;
        let fault = match (&entry.resource, &entry.verb) {
            _ if !is_name(&self.id) => NAMES,
            _ if self.conditions().len() > MAX_CONDITIONS => "it has too many conditions",
            (Resource::Program(_), _) => {
                "name the program by its place, as in file:///usr/bin/git:run"
            }
            (_, Verb::Kernel(Create)) => "making a file is a `write`",
            (_, Verb::Kernel(_)) if self.when.is_some() => "only a tool call has parameters",
            _ if entry.is_beyond_the_relay() => "a host's name serves only for connecting over TCP",
            _ => return Ok(Boundary::new(entry.resource, Some(entry.verb))),
        };
        Err(fault.to_owned())
    }
}

impl Policy {
    /// Its hash.
    pub fn digest(&self) -> Digest {
        json::digest(&json::value(self))
    }

    /// What each rule covers, or why the policy cannot be enforced.
    pub fn covered(&self) -> Result<Vec<Boundary>, String> {
        profile::check(&json::value(self))?;
        let is_versioned = self
            .policy_id
            .rsplit_once('@')
            .is_some_and(|(name, version)| !name.is_empty() && !version.is_empty());
        let template = self.template.as_deref().unwrap_or_default();
        let fault = if !self.roles.iter().chain([&self.policy_id]).all(|name| is_name(name)) {
            NAMES.to_owned()
        } else if !is_versioned {
            "`policy_id` ends in its version, as in ep:policy:wires@v1".to_owned()
        } else if self.roles.is_empty() || !(1..=MAX_RULES).contains(&self.rules.len()) {
            format!("it needs a role, and 1 to {MAX_RULES} rules")
        } else if !(1..=MAX_REQUIRED).contains(&self.required_approvals) {
            format!("`required_approvals` is from 1 to {MAX_REQUIRED}")
        } else if !(1..=MAX_WINDOW).contains(&self.window_seconds) {
            format!("`window_seconds` is from 1 to {MAX_WINDOW}")
        } else if self.key_class == Some(Class::C) {
            "`key_class` is A or B, since no operator signs for an approver here".to_owned()
        } else if template.len() > MAX_TEMPLATE
            || !template.split('{').skip(1).all(|rest| rest.starts_with('/') && rest.contains('}'))
        {
            format!(
                "`template` has up to {MAX_TEMPLATE} bytes, and a JSON Pointer in each pair of braces"
            )
        } else {
            let in_rule = |rule: &Rule| {
                rule.covered()
                    .map_err(|fault| format!("in the rule `{}`, {fault}", excerpt(&rule.id)))
            };
            return self.rules.iter().map(in_rule).collect();
        };
        Err(fault)
    }

    /// Whether someone with these roles and a key of this class may approve.
    pub fn admits(&self, roles: &BTreeSet<String>, class: Class) -> bool {
        class <= self.key_class.unwrap_or_default()
            && self.roles.iter().any(|role| roles.contains(role))
    }

    /// Whether approvals that satisfy it would satisfy `other` too, their window aside.
    pub fn implies(&self, other: &Self) -> bool {
        self.required_approvals >= other.required_approvals
            && self.key_class.unwrap_or_default() <= other.key_class.unwrap_or_default()
            && self.roles.iter().all(|role| other.roles.contains(role))
    }

    /// The template, filled in from an Action Object.
    pub fn render(&self, action: &Value) -> Vec<Piece> {
        let mut rest = self.template.as_deref().unwrap_or("{/target/resource}");
        let mut pieces = Vec::new();
        while let Some((words, after)) = rest.split_once('{')
            && let Some((pointer, after)) = after.split_once('}')
        {
            let value = action.pointer(pointer).map_or("(missing)".to_owned(), json::canonical);
            pieces.extend([Piece::Words(words.to_owned()), Piece::Value(value)]);
            rest = after;
        }
        pieces.push(Piece::Words(rest.to_owned()));
        pieces
    }
}
