//! How new terms differ from those of an earlier receipt.

use std::collections::HashSet;
use std::path::PathBuf;

use drp_common::verdict::Operation::{Create, Run};
use drp_protocol::receipt::{Receipt, Scope, Terms};
use drp_protocol::scope::{Boundary, Entry, Resource, Verb};
use jiff::SignedDuration;

use super::instructions::{INSTRUCTION_FILES, InstructionFile};
use crate::paths;

/// What a user must see before signing again. The task is left out, since the user has just typed it.
#[derive(Default)]
pub struct Difference {
    /// What is granted now, and was not.
    pub granted: Vec<Entry>,
    /// What was granted, and is not now.
    pub withdrawn: Vec<Entry>,
    /// The boundaries that are new.
    pub imposed: Vec<Boundary>,
    /// Those that have gone.
    pub lifted: Vec<Boundary>,
    /// Every other change, as a phrase.
    pub others: Vec<String>,
}

impl Difference {
    /// `files` are the instruction files that go with `terms`.
    pub fn since(earlier: &Receipt, terms: &Terms, files: &[InstructionFile]) -> Self {
        let (old, new) = (earlier.terms(), terms);
        let (old_entries, new_entries) = (entries(&old.scope), entries(&new.scope));
        let boundaries = |terms: &Terms| terms.boundaries.clone();
        let mut difference = Self {
            granted: parsed(only_in(&new_entries, &old_entries)),
            withdrawn: parsed(only_in(&old_entries, &new_entries)),
            imposed: parsed(only_in(&boundaries(new), &boundaries(old))),
            lifted: parsed(only_in(&boundaries(old), &boundaries(new))),
            others: Vec::new(),
        };
        difference.drop_boundaries_that_follow(&parsed(new_entries));
        difference.compare_environments(&old.scope, &new.scope);
        let old_files = serde_json::from_value(earlier.to_json()[INSTRUCTION_FILES].take());
        difference.compare_files(&old_files.unwrap_or(Vec::new()), files);

        let lifetime = |terms: &Terms| -> SignedDuration {
            terms.window.not_after.duration_since(terms.window.not_before)
        };
        let enforcers = |terms: &Terms| {
            Vec::from_iter(terms.scope.accepted_enforcers().iter().map(ToString::to_string))
                .join(" or ")
        };
        let limits = |terms: &Terms| {
            let memory =
                terms.limits.memory_bytes.map(|bytes| format!("{} MiB", bytes.get() >> 20));
            let processes = terms.limits.processes.map(|count| format!("{count} processes"));
            let all = Vec::from_iter(memory.into_iter().chain(processes)).join(" and ");
            if all.is_empty() { "none".to_owned() } else { all }
        };
        for (what, before, now) in [
            ("time", format!("{:#}", lifetime(old)), format!("{:#}", lifetime(new))),
            ("enforcer", enforcers(old), enforcers(new)),
            ("limits", limits(old), limits(new)),
        ] {
            difference
                .others
                .extend((before != now).then(|| format!("{what}: {now}, was {before}")));
        }
        difference
    }

    /// Whether the terms are the same.
    pub fn is_empty(&self) -> bool {
        let Self { granted, withdrawn, imposed, lifted, others } = self;
        granted.is_empty()
            && withdrawn.is_empty()
            && imposed.is_empty()
            && lifted.is_empty()
            && others.is_empty()
    }

    /// Each granted tree has its own boundaries on `.env` and the like, which come and go with the grant.
    /// `entries` are all that is granted now.
    fn drop_boundaries_that_follow(&mut self, entries: &[Entry]) {
        let top = |resource: &Resource| match resource {
            Resource::File(glob) => Some(paths::fixed_part(glob).0),
            _ => None,
        };
        let is_on_tree_of = |boundary: &Boundary, entries: &[Entry]| {
            top(&boundary.resource).is_some()
                && entries.iter().any(|entry| top(&entry.resource) == top(&boundary.resource))
        };
        let may_be_granted = |tree: PathBuf| {
            let granted = entries.iter().filter(|entry| {
                entry.verb != Verb::Kernel(Run) && entry.verb != Verb::Kernel(Create)
            });
            granted
                .filter_map(|entry| {
                    if let Resource::File(glob) = &entry.resource {
                        Some(paths::fixed_part(glob))
                    } else {
                        None
                    }
                })
                .any(|(top, wild)| {
                    top.starts_with(&tree) || (!wild.is_empty() && tree.starts_with(top))
                })
        };
        self.imposed.retain(|boundary| !is_on_tree_of(boundary, &self.granted));
        self.lifted.retain(|boundary| {
            !is_on_tree_of(boundary, &self.withdrawn)
                || top(&boundary.resource).is_some_and(may_be_granted)
        });
    }

    fn compare_environments(&mut self, old: &Scope, new: &Scope) {
        let [old, new] = [old, new].map(|scope| scope.environment.clone().unwrap_or_default());
        let mut note = |what: &str, names: Vec<String>| {
            self.others
                .extend((!names.is_empty()).then(|| format!("{what}: {}", names.join(", "))));
        };
        match (&old.keep, &new.keep) {
            (Some(old), Some(new)) => {
                note("passed on", only_in(new, old));
                note("no longer passed on", only_in(old, new));
            }
            (Some(_), None) => {
                note("passed on", vec!["every variable, with any secrets".to_owned()])
            }
            (None, Some(_)) => note("passed on", vec!["only listed variables".to_owned()]),
            (None, None) => {}
        }
        let differing = new.set.iter().filter(|(name, value)| old.set.get(*name) != Some(value));
        note("set", differing.map(|(name, value)| format!("{name}={value}")).collect());
        note(
            "no longer set",
            old.set.into_keys().filter(|name| !new.set.contains_key(name)).collect(),
        );
    }

    fn compare_files(&mut self, old: &[InstructionFile], new: &[InstructionFile]) {
        let has_path =
            |files: &[InstructionFile], path: &str| files.iter().any(|file| file.path == path);
        for file in new.iter().filter(|file| !old.contains(file)) {
            let how = if has_path(old, &file.path) { "has changed" } else { "is new" };
            self.others.push(format!("instructions: {} {how}", file.path));
        }
        let gone = old.iter().filter(|file| !has_path(new, &file.path));
        self.others.extend(gone.map(|file| format!("instructions: {} has gone", file.path)));
    }
}

fn entries(scope: &Scope) -> Vec<String> {
    [&scope.reads[..], &scope.writes, &scope.deletes, &scope.executes].concat()
}

fn only_in(these: &[String], others: &[String]) -> Vec<String> {
    let others: HashSet<&String> = others.iter().collect();
    these.iter().filter(|text| !others.contains(text)).cloned().collect()
}

/// Each was written from a parsed rule.
fn parsed<T: std::str::FromStr>(rules: Vec<String>) -> Vec<T> {
    rules.iter().filter_map(|text| text.parse().ok()).collect()
}
