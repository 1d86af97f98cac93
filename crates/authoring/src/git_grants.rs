//! What git needs of the user's own settings. It gives up if one of those files exists and cannot be read.

use std::path::{Path, PathBuf};

use anyhow::Result;
use drp_common::verdict::Operation::Read;

use crate::draft::Draft;
use crate::git::redaction;
use crate::git::settings::{self, Settings, content};
use crate::project::Project;
use crate::{credentials, files, paths};

fn holds_credential(file: &Path) -> bool {
    content(file).is_some_and(|bytes| credentials::seem_to_be_in(&String::from_utf8_lossy(&bytes)))
}

/// Grants reading the settings, and the files that they name. With `redact_for`, settings that hold a
/// credential are replaced by copies without it.
pub fn add_users_settings(draft: &mut Draft, redact_for: Option<&Project>) -> Result<()> {
    let home = files::home()?;
    let all = settings::of_user(&home);
    let replaced = redact_for.map_or(Ok(Vec::new()), |project| redact(draft, project, &home))?;
    for file in all.files_in_use().iter().filter(|file| !replaced.contains(file)) {
        let caution = format!(
            "{} seems to hold a credential, and is granted because git needs it.",
            file.display()
        );
        if all.files.contains(file) && holds_credential(file) {
            draft.cautions.push(caution);
        }
        draft.add_system(&paths::literal(&paths::resolve(file)), &[Read]);
    }
    if let Some(templates) =
        all.path("init.templatedir").filter(|path| path.is_absolute() && *path != home)
    {
        draft.add_system(&paths::literal(&paths::resolve(&templates)).and_below(), &[Read]);
    }
    Ok(())
}

/// Returns the files that the session then does without.
fn redact(draft: &mut Draft, project: &Project, home: &Path) -> Result<Vec<PathBuf>> {
    let (mut own, roots) = (Settings::new(home), settings::users_files(home));
    roots.iter().for_each(|file| own.read(file));
    let with_credentials =
        Vec::from_iter(own.files.iter().filter(|file| holds_credential(file)).cloned());
    if with_credentials.is_empty() {
        return Ok(Vec::new());
    }
    draft.redacted.extend(with_credentials);
    let name = |index: usize| format!("git/config-{index}");
    let place_of = |index: usize| project.storage.generated().join(name(index));
    for (index, copy) in redaction::copies(&own, place_of).into_iter().enumerate() {
        draft.add_file(project, &name(index), copy);
    }
    let indexes = roots.iter().filter_map(|root| own.files.iter().position(|file| file == root));
    let includes = indexes.map(|index| redaction::including("include.path", &place_of(index)));
    let global = draft.add_file(project, "git/config", includes.collect());
    set(draft, "GIT_CONFIG_GLOBAL", &global)?;
    Ok(own.files)
}

/// Has git ignore these patterns, besides the user's own. Otherwise `git add -A` fails on a hidden file.
pub fn ignore(draft: &mut Draft, project: &Project, patterns: &[String]) -> Result<()> {
    let home = files::home()?;
    let users =
        settings::of_user(&home).path("core.excludesfile").filter(|file| file.is_absolute());
    let users = content(&users.unwrap_or_else(|| settings::user_directory(&home).join("ignore")));
    let text = format!(
        "{}\n{}\n",
        String::from_utf8_lossy(&users.unwrap_or_default()),
        patterns.join("\n")
    );
    let file = draft.add_file(project, "git/ignore", text);
    let setting = [("GIT_CONFIG_COUNT", "1"), ("GIT_CONFIG_KEY_0", "core.excludesFile")];
    draft.variables.set.extend(setting.map(|(name, value)| (name.to_owned(), value.to_owned())));
    set(draft, "GIT_CONFIG_VALUE_0", &file)
}

fn set(draft: &mut Draft, variable: &str, file: &Path) -> Result<()> {
    draft.variables.set.insert(variable.to_owned(), paths::as_text(file)?);
    Ok(())
}
