//! Telling the user of git settings and hooks that changed during a session. Git needs to write its
//! settings, and some of them name programs that it would later run outside any session.

use std::collections::BTreeSet;
use std::path::PathBuf;

use drp_authoring::files;
use drp_authoring::git::{HOOKS, Repository, edits};
use drp_protocol::text::excerpt;

use crate::output;

const MAX_LISTED: usize = 10;

pub struct GitWatch {
    here: PathBuf,
    home: PathBuf,
    before: BTreeSet<(String, String)>,
}

impl GitWatch {
    pub fn begin() -> Option<Self> {
        let watch = Self {
            here: std::env::current_dir().ok()?,
            home: files::home().ok()?,
            before: BTreeSet::new(),
        };
        Some(Self { before: watch.facts(), ..watch })
    }

    /// No value is shown. An agent can have any file included, and it is read here unconfined.
    pub fn report(&self) {
        let after = self.facts();
        let added =
            after.difference(&self.before).map(|(name, _)| format!("  + {}", excerpt(name)));
        let removed =
            self.before.difference(&after).map(|(name, _)| format!("  - {}", excerpt(name)));
        let changes: Vec<String> = added.chain(removed).collect();
        if !changes.is_empty() {
            output::note(format_args!(
                "the project has {} to git's settings or hooks, which git will obey outside the session",
                output::counted(changes.len() as u64, "change")
            ));
        }
        changes.into_iter().take(MAX_LISTED).for_each(output::aside);
    }

    /// The settings that matter with their values, the hooks that exist, and nested repositories.
    fn facts(&self) -> BTreeSet<(String, String)> {
        let repository = match Repository::around(&self.here, &self.home) {
            Ok(Some(repository)) => repository,
            Ok(None) => return BTreeSet::new(),
            Err(doubt) => return BTreeSet::from([(doubt.to_string(), String::new())]),
        };
        let all = repository.settings(&self.home).entries;
        let settings =
            all.iter().filter(|(key, value)| !edits::is_everyday(key, value, &all)).cloned();
        // `git status` enters these, and obeys their settings.
        let nested = repository
            .nested()
            .into_iter()
            .map(|path| (format!("the nested repository {}", path.display()), String::new()));
        let directories = repository.git_directories().into_iter();
        let hooks = directories
            .flat_map(|directory| HOOKS.iter().map(move |hook| directory.join("hooks").join(hook)));
        let files = hooks.chain([repository.common.join("commondir")]).filter(|file| file.exists());
        settings
            .chain(nested)
            .chain(files.map(|file| (file.display().to_string(), String::new())))
            .collect()
    }
}
