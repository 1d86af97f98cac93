//! The environment of a session, while it is being drafted.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use drp_protocol::environment::Environment;

/// What becomes `scope.environment`.
#[derive(Clone, Default)]
pub struct Variables {
    /// Whether a session inherits only `ordinary`, `secrets` and `requested`.
    pub is_filtered: bool,
    /// What the presets pass on, which is not secret.
    pub ordinary: BTreeSet<String>,
    /// The credentials that the presets pass on, and that are set now.
    pub secrets: BTreeSet<String>,
    /// What the user or the project has asked to pass on.
    pub requested: BTreeSet<String>,
    /// What is set in the session.
    pub set: BTreeMap<String, String>,
}

impl Variables {
    /// Takes the names of one `--env`, which commas may separate.
    pub(crate) fn request(&mut self, given: &str) -> Result<()> {
        if let Some((name, _)) = given.split_once('=') {
            bail!(
                "--env takes only a name, since a value would be signed and logged; set {name} in \
                 your shell, and give `--env {name}`"
            );
        }
        let names = given.split(',').map(|name| name.trim().trim_start_matches('$').to_owned());
        self.requested.extend(names);
        Ok(())
    }

    /// `None` if the environment is left as it is.
    pub(crate) fn for_scope(&self) -> Option<Environment> {
        let all = self.ordinary.iter().chain(&self.secrets).chain(&self.requested);
        let keep =
            self.is_filtered.then(|| BTreeSet::from_iter(all).into_iter().cloned().collect());
        // The user's own value wins over a preset's.
        let mut set = self.set.clone();
        set.retain(|name, _| !self.requested.contains(name));
        Some(Environment { keep, set }).filter(|environment| *environment != Environment::default())
    }
}
