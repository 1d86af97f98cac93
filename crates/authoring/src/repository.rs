//! The grants that git needs in a project, and the boundaries that protect its hooks and settings.

use std::os::unix::ffi::OsStrExt as _;
use std::path::Path;

use anyhow::Result;
use drp_common::verdict::Operation::{Delete, Read, Run, Write};
use drp_protocol::scope::{Boundary, Resource};

use crate::draft::Draft;
use crate::git::edits::{self, GitEdits};
use crate::git::{self, HOOKS, Repository};
use crate::project::Project;
use crate::{files, paths};

/// Grants the repository that contains `here`, and denies changing its hooks.
pub fn grant(draft: &mut Draft, here: &Path) -> Result<()> {
    let home = files::home()?;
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
        draft.add_for_preset(&paths::literal(top).and_below(), &[Run]);
    }
    // An agent could have written this file, so what it names is not granted.
    let borrowed =
        git::settings::content(&common.join("objects/info/alternates")).unwrap_or_default();
    for objects in
        String::from_utf8_lossy(&borrowed).lines().filter(|line| !line.is_empty()).take(4)
    {
        let objects = paths::resolve(&common.join("objects").join(objects));
        draft.cautions.push(format!(
            "The repository borrows objects from {}; git needs --read for that.",
            objects.display()
        ));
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

/// Denies changing the hooks of the repository that contains `here`, and grants nothing.
pub fn fix_hooks(draft: &mut Draft, here: &Path) -> Result<()> {
    let mut granting = Draft::default();
    grant(&mut granting, here)?;
    draft.protections.fixed.extend(granting.protections.fixed);
    Ok(())
}

/// Denies changing the configuration of the repository and its submodules.
pub fn fix_settings(draft: &mut Draft, here: &Path) -> Result<()> {
    let home = files::home()?;
    let files = match Repository::around(here, &home) {
        Ok(Some(repository)) => repository.settings(&home).files,
        _ => vec![here.join(".git/config")],
    };
    files.iter().for_each(|file| draft.protections.fix(file));
    Ok(())
}

/// Applies [`Draft::git_edits`], once the user's own grants and boundaries are known. With no repository
/// yet nothing is denied, since `git init` must change the mode of its configuration.
pub(crate) fn limit_edits(draft: &mut Draft, project: &Project) -> Result<()> {
    let Some(repository) = project.repository.as_ref().filter(|_| draft.git_edits != GitEdits::Any)
    else {
        return Ok(());
    };
    fix_settings(draft, &project.here)?;
    // With this file, and a damaged `.git`, git would take the directory itself for the repository.
    project.roots().for_each(|root| draft.protections.fix(&root.join("HEAD")));
    for directory in repository.git_directories() {
        let is_denied = |boundary: &Boundary| {
            let config = directory.join("config").into_os_string();
            matches!(&boundary.resource, Resource::File(glob) if glob.matches(config.as_bytes()))
        };
        if draft.git_edits == GitEdits::SafeOnly && !draft.boundaries.iter().any(is_denied) {
            draft.protections.fix(&directory.join(edits::STAGING_NAME));
            draft.from_presets.push(edits::entry(&directory)?);
        }
    }
    // A push runs the hooks of a local remote, so only one whose hooks are protected may be named.
    for tree in draft.trees().iter().map(|tree| paths::fixed_part(tree).0) {
        let is_bare = tree.join("HEAD").is_file() && tree.join("objects").is_dir();
        if is_bare && !project.here.starts_with(&tree) && tree != repository.common {
            for name in ["hooks", "config", "commondir", ".git"] {
                draft.protections.fix_tree(&tree.join(name));
            }
            // Git turns to this name if the repository is damaged.
            draft.protections.fix_tree(&tree.with_added_extension("git"));
            draft.from_presets.push(edits::remote_entry(&tree)?);
        }
    }
    // These lead git to its settings when it runs in another working tree.
    for other in paths::children(&repository.common.join("worktrees")) {
        draft.protections.fix(&other.join("commondir"));
        draft.protections.fix(&other.join("config.worktree"));
    }
    Ok(())
}

fn fix_hooks_by_name(draft: &mut Draft, directory: &Path) {
    HOOKS.iter().for_each(|hook| draft.protections.fix(&directory.join(hook)));
}
