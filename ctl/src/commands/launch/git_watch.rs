//! Telling the user of git settings and hooks that changed during a session. Git needs to write its
//! settings, and some of them name programs that it would later run outside any session.

use std::collections::BTreeSet;
use std::path::PathBuf;

use drp_authoring::files;
use drp_authoring::git::{HOOKS, Repository};
use drp_protocol::text::excerpt;

use crate::output;

const MAX_LISTED: usize = 10;

/// What everyday commands set, as section and name. None makes git run or fetch anything.
const HARMLESS: &[(&str, &[&str])] = &[
    ("branch", &["description", "merge", "rebase"]),
    (
        "core",
        &[
            "autocrlf",
            "bare",
            "filemode",
            "ignorecase",
            "logallrefupdates",
            "repositoryformatversion",
            "symlinks",
        ],
    ),
    ("pull", &["ff", "rebase"]),
    ("push", &["autosetupremote", "default"]),
    ("remote", &["fetch"]),
    ("user", &["email", "name"]),
];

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

    /// The settings that matter with their values, and the hooks that exist.
    fn facts(&self) -> BTreeSet<(String, String)> {
        let repository = match Repository::around(&self.here, &self.home) {
            Ok(Some(repository)) => repository,
            Ok(None) => return BTreeSet::new(),
            Err(doubt) => return BTreeSet::from([(doubt.to_string(), String::new())]),
        };
        let settings = repository.settings(&self.home).entries.into_iter();
        let settings = settings.filter(|(key, value)| !is_harmless(key, value));
        let directories = repository.git_directories().into_iter();
        let hooks = directories
            .flat_map(|directory| HOOKS.iter().map(move |hook| directory.join("hooks").join(hook)));
        let files = hooks.chain([repository.common.join("commondir")]).filter(|file| file.exists());
        settings.chain(files.map(|file| (file.display().to_string(), String::new()))).collect()
    }
}

fn is_harmless(key: &str, value: &str) -> bool {
    match (key.split('.').next().unwrap_or_default(), key.rsplit('.').next().unwrap_or_default()) {
        // It may also be an address.
        ("branch", "remote") => !value.contains([':', '/']),
        (section, name) => {
            HARMLESS.iter().any(|(known, names)| *known == section && names.contains(&name))
        }
    }
}
