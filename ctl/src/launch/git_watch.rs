//! Telling the user of git settings and hooks that changed during a session. Git needs to write its
//! settings, and some of them name programs that it would later run outside any session.

use std::collections::BTreeSet;
use std::path::PathBuf;

use drp_protocol::text::excerpt;

use crate::git::Repository;
use crate::issue::paths::children;
use crate::{input, output};

const SHOWN: usize = 10;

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
    before: BTreeSet<String>,
}

impl GitWatch {
    pub fn begin() -> Option<Self> {
        let watch = Self {
            here: std::env::current_dir().ok()?,
            home: input::home().ok()?,
            before: BTreeSet::new(),
        };
        Some(Self { before: watch.facts(), ..watch })
    }

    pub fn report(&self) {
        let after = self.facts();
        let added = after.difference(&self.before).map(|fact| format!("  + {}", excerpt(fact)));
        let removed = self.before.difference(&after).map(|fact| format!("  - {}", excerpt(fact)));
        let changes: Vec<String> = added.chain(removed).collect();
        if !changes.is_empty() {
            output::note(format_args!(
                "the project has {} to git's settings or hooks, which git will obey outside the session",
                output::counted(changes.len() as u64, "change")
            ));
        }
        changes.into_iter().take(SHOWN).for_each(output::aside);
    }

    /// The settings that matter, and the names of the hooks.
    fn facts(&self) -> BTreeSet<String> {
        let repository = match Repository::around(&self.here, &self.home) {
            Ok(Some(repository)) => repository,
            Ok(None) => return BTreeSet::new(),
            Err(doubt) => return BTreeSet::from([doubt.to_string()]),
        };
        let settings = repository.settings(&self.home).entries.into_iter();
        let settings = settings.filter(|(key, value)| !is_harmless(key, value));
        let hooks = repository
            .git_directories()
            .into_iter()
            .flat_map(|directory| children(&directory.join("hooks")));
        let hooks =
            hooks.filter(|hook| hook.extension().is_none_or(|extension| extension != "sample"));
        let redirected = Some(repository.common.join("commondir")).filter(|file| file.exists());
        let files = hooks.chain(redirected).map(|file| file.display().to_string());
        settings.map(|(key, value)| format!("{key} = {value}")).chain(files).collect()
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
