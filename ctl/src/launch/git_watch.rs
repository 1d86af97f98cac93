//! Telling the user of git settings that appeared during a session. Git needs to write its
//! settings, and some of them name programs that it would later run outside any session.

use std::collections::BTreeSet;
use std::path::PathBuf;

use drp_protocol::text::excerpt;

use crate::git::Repository;
use crate::git::settings::Settings;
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
    files: Vec<PathBuf>,
    home: PathBuf,
    before: BTreeSet<(String, String)>,
}

impl GitWatch {
    pub fn begin() -> Option<Self> {
        let (here, home) = (std::env::current_dir().ok()?, input::home().ok()?);
        let files = match Repository::around(&here, &home) {
            Ok(Some(repository)) => repository.setting_files().to_vec(),
            _ => vec![here.join(".git/config")],
        };
        let watch = Self { files, home, before: BTreeSet::new() };
        Some(Self { before: watch.settings(), ..watch })
    }

    pub fn report(&self) {
        let after = self.settings();
        let new: Vec<_> = after
            .difference(&self.before)
            .filter(|(key, value)| !is_harmless(key, value))
            .collect();
        if !new.is_empty() {
            output::note(format_args!(
                "the session's project has {}, which git will obey outside the session; review {}",
                output::counted(new.len() as u64, "new git setting"),
                self.files[0].display()
            ));
        }
        for (key, value) in new.into_iter().take(SHOWN) {
            output::aside(format_args!("  {} = {}", excerpt(key), excerpt(value)));
        }
    }

    fn settings(&self) -> BTreeSet<(String, String)> {
        let mut settings = Settings::new(&self.home);
        self.files.iter().for_each(|file| settings.read(file));
        settings.entries.into_iter().collect()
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
