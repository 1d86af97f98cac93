//! What git needs to work on a project, and what of git's stays as it is.

use std::path::{Path, PathBuf};

use anyhow::Result;
use drp_common::verdict::Operation::{Delete, Read, Run, Write};

use super::draft::Draft;
use super::{credentials, paths};
use crate::git::{self, HOOKS, Repository};
use crate::input;

/// Grants reading the user's git settings. Git gives up if one exists and cannot be read.
pub fn grant_settings(draft: &mut Draft) -> Result<()> {
    let settings = git::settings::of_user(&input::home()?);
    let named = ["core.excludesfile", "core.attributesfile", "commit.template"]
        .map(|key| settings.path(key));
    let mut files: Vec<PathBuf> =
        named.into_iter().flatten().filter(|path| path.is_absolute()).collect();
    files.extend(settings.files.iter().cloned());
    files.extend(
        ["ignore", "attributes"]
            .map(|name| git::settings::user_directory(&settings.home).join(name)),
    );
    files.push("/etc/gitattributes".into());
    for file in files {
        if std::fs::read_to_string(&file).is_ok_and(|text| credentials::seem_to_be_in(&text)) {
            let caution = format!(
                "{} seems to hold a credential, and is granted because git needs it.",
                file.display()
            );
            if !draft.cautions.contains(&caution) {
                draft.cautions.push(caution);
            }
        }
        draft.add_system(&paths::literal(&paths::resolve(&file)), &[Read]);
    }
    if let Some(templates) = settings
        .path("init.templatedir")
        .filter(|path| path.is_absolute() && *path != settings.home)
    {
        draft.add_system(&paths::literal(&paths::resolve(&templates)).and_below(), &[Read]);
    }
    Ok(())
}

/// Grants the repository that `here` is in, but not its hooks.
pub fn grant(draft: &mut Draft, here: &Path) -> Result<()> {
    grant_settings(draft)?;
    let home = input::home()?;
    let repository = match Repository::around(here, &home) {
        Ok(Some(repository)) => repository,
        Ok(None) => {
            // `git init` must be able to make the directory, and put its samples there.
            fix_hooks_by_name(draft, &here.join(".git/hooks"));
            return Ok(());
        }
        Err(doubt) => {
            draft
                .cautions
                .push(format!("{doubt}, so it is not granted; add --write for it if it is yours."));
            draft.protections.fix_tree(&here.join(".git/hooks"));
            return Ok(());
        }
    };
    let Repository { top, own, common } = &repository;
    if !common.starts_with(here) {
        draft.add_paths(&paths::literal(common).and_below(), &[Read, Write, Delete]);
    }
    if top != here {
        draft.add_paths(&paths::literal(top).and_below(), &[Read]);
    }

    let mut settings = git::settings::of_user(&home);
    let users_hooks =
        settings.path("core.hookspath").filter(|path| path.is_absolute() && *path != home);
    if let Some(hooks) = users_hooks {
        draft.add_for_preset(&paths::literal(&paths::resolve(&hooks)).and_below(), &[Read, Run]);
    }
    repository.setting_files().iter().for_each(|file| settings.read(file));
    let elsewhere =
        settings.path("core.hookspath").map(|path| top.join(path)).filter(|path| path != top);
    let usual = repository.git_directories().into_iter().map(|directory| directory.join("hooks"));
    for hooks in usual.chain(elsewhere) {
        draft.protections.fix_tree(&hooks);
        // Husky keeps stubs in `_`, and the hooks beside that.
        if let Some(beside) = hooks.parent().filter(|_| hooks.ends_with("_")) {
            fix_hooks_by_name(draft, beside);
        }
        for link in paths::children(&hooks).filter(|hook| hook.is_symlink()) {
            draft.protections.fix(&link);
        }
    }
    // Git must still be able to run them.
    if !common.starts_with(here) {
        draft.add_for_preset(&paths::literal(&common.join("hooks")).and_below(), &[Run]);
    }
    // Either of these would send git to another directory for its hooks.
    draft.protections.fix(&own.join("commondir"));
    draft.protections.fix(&common.join("commondir"));
    if top.join(".git").is_file() {
        draft.protections.fix(&top.join(".git"));
    }
    Ok(())
}

/// Keeps the hooks of the repository that `here` is in as they are, and grants nothing.
pub fn fix_hooks(draft: &mut Draft, here: &Path) -> Result<()> {
    let mut granting = Draft::default();
    grant(&mut granting, here)?;
    draft.protections.fixed.extend(granting.protections.fixed);
    Ok(())
}

/// Keeps the settings of the repository and its submodules as they are.
pub fn fix_settings(draft: &mut Draft, here: &Path) -> Result<()> {
    let home = input::home()?;
    let files = match Repository::around(here, &home) {
        Ok(Some(repository)) => repository.settings(&home).files,
        _ => vec![here.join(".git/config")],
    };
    files.iter().for_each(|file| draft.protections.fix(file));
    Ok(())
}

fn fix_hooks_by_name(draft: &mut Draft, directory: &Path) {
    HOOKS.iter().for_each(|hook| draft.protections.fix(&directory.join(hook)));
}
