//! The names that a session has written directly in shared directories such as `/tmp`. The next
//! session cannot use what is left under them, so `drpctl run` asks which they are.

use std::collections::BTreeSet;

use drp_common::verdict::Operation::Create;
use drp_protocol::scope::{Rules, Verb};

/// Further names are not noted.
const MAX_NAMES: usize = 256;

#[derive(Default)]
pub struct SharedNames {
    /// As `file:///tmp/`, for each entry such as `file:///tmp/*:create`.
    directories: Vec<String>,
    /// The actions, as `file:///tmp/name:write`.
    pub written: BTreeSet<String>,
}

impl SharedNames {
    pub fn under(rules: &Rules) -> Self {
        let creating = rules.grants.iter().filter(|entry| entry.verb == Verb::Kernel(Create));
        let directories = creating.filter_map(|entry| {
            let pattern = entry.resource.to_string();
            pattern.strip_suffix('*').filter(|rest| rest.ends_with('/')).map(str::to_owned)
        });
        Self { directories: directories.collect(), written: BTreeSet::new() }
    }

    /// Takes an action that was allowed.
    pub fn note(&mut self, action: &str) {
        let is_directly_in = |directory: &String| {
            action.strip_prefix(directory).is_some_and(|rest| !rest.contains('/'))
        };
        if self.written.len() < MAX_NAMES
            && action.ends_with(":write")
            && self.directories.iter().any(is_directly_in)
        {
            self.written.insert(action.to_owned());
        }
    }
}
