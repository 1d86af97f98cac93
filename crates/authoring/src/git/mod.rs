//! Finding a project's repository. Git is not run for this: an agent may have written the project,
//! and with it a `git` on the user's PATH.

pub mod edits;
mod index;
pub(crate) mod redaction;
pub mod settings;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, ensure};

use self::settings::{Settings, content};
use crate::paths::{children, resolve};

/// The hooks that git runs in a repository that is worked in.
pub const HOOKS: &[&str] = &[
    "applypatch-msg",
    "commit-msg",
    "fsmonitor-watchman",
    "post-applypatch",
    "post-checkout",
    "post-commit",
    "post-index-change",
    "post-merge",
    "post-rewrite",
    "pre-applypatch",
    "pre-auto-gc",
    "pre-commit",
    "pre-merge-commit",
    "pre-push",
    "pre-rebase",
    "prepare-commit-msg",
    "reference-transaction",
    "sendemail-validate",
];

/// The directories of a git repository.
pub struct Repository {
    /// The top of the working tree.
    pub top: PathBuf,
    /// The working tree's own git directory.
    pub own: PathBuf,
    /// The git directory with the objects and hooks. It differs from `own` only in a linked
    /// worktree.
    pub common: PathBuf,
}

impl Repository {
    /// Finds the repository that contains `here`, ignoring one at or above `home`. A `.git` file
    /// that points elsewhere is an error unless its target points back, or was made with it.
    pub fn around(here: &Path, home: &Path) -> Result<Option<Self>> {
        let home = resolve(home);
        let mut above = here.ancestors().take_while(|directory| !home.starts_with(directory));
        let Some(top) = above.find(|directory| directory.join(".git").exists()) else {
            return Ok(None);
        };
        let marker = top.join(".git");
        let is_shared = top != here && top.metadata().is_ok_and(|found| found.mode() & 0o002 != 0);
        ensure!(!is_shared, "anyone could have made {}", marker.display());
        let own = resolve(&pointer(&marker, b"gitdir: ").unwrap_or(marker.clone()));
        let mut repository = Self { top: top.to_owned(), common: own.clone(), own };
        if repository.own == marker {
            return Ok(Some(repository));
        }

        let own = &repository.own;
        let mut settings = Settings::new(&home);
        settings.read(&own.join("config"));
        let is_submodule =
            settings.path("core.worktree").is_some_and(|tree| resolve(&own.join(tree)) == top);
        let is_linked = own.parent().is_some_and(|parent| parent.ends_with("worktrees"))
            && pointer(&own.join("gitdir"), b"").is_some_and(|back| resolve(&back) == marker);
        // Any other git directory has a working tree of its own, or is meant to have none.
        let is_separate = !own.ends_with(".git")
            && settings.path("core.worktree").is_none()
            && settings.path("core.bare").is_some_and(|bare| bare == Path::new("false"));
        if is_linked {
            repository.common = resolve(&own.join("../.."));
        }
        // An agent can make a cache, or /tmp, look like a repository, but cannot rename it.
        let is_named_as_gits = repository
            .common
            .iter()
            .any(|name| name.as_bytes().ends_with(b".git") || name == ".bare");
        let is_named_for_git = own
            .iter()
            .rev()
            .take(2)
            .any(|name| name != "git" && name.to_string_lossy().contains("git"));
        ensure!(
            (((is_submodule || is_linked) && is_named_as_gits)
                || (is_separate && is_named_for_git && were_made_together(&marker, own)))
                && repository.common.join("objects").is_dir(),
            "{} leads to {}, which does not lead back or is not named as git directories are",
            marker.display(),
            repository.own.display()
        );
        Ok(Some(repository))
    }

    /// The repository's own configuration files.
    pub fn setting_files(&self) -> [PathBuf; 2] {
        [self.common.join("config"), self.own.join("config.worktree")]
    }

    /// Reads the configuration of the repository and its submodules.
    pub fn settings(&self, home: &Path) -> Settings {
        let mut settings = Settings::new(home);
        let of_submodules =
            self.git_directories().into_iter().map(|directory| directory.join("config"));
        self.setting_files().into_iter().chain(of_submodules).for_each(|file| settings.read(&file));
        settings
    }

    /// The common git directory, and those of the submodules.
    pub fn git_directories(&self) -> Vec<PathBuf> {
        let mut found = vec![self.common.clone()];
        let modules_of =
            |directory: &Path| Some(directory.join("modules")).filter(|below| !below.is_symlink());
        let mut pending = Vec::from_iter(modules_of(&self.common));
        // A submodule's name may have several components.
        while let Some(directory) = pending.pop() {
            for child in children(&directory).filter(|child| child.is_dir() && !child.is_symlink())
            {
                if child.join("HEAD").is_file() {
                    pending.extend(modules_of(&child));
                    found.push(child);
                } else {
                    pending.push(child);
                }
            }
        }
        found
    }
}

/// `git init --separate-git-dir` writes the `.git` file and makes the directory in the same instant. An
/// agent cannot give a file that it writes later the time of a directory that it did not make.
fn were_made_together(marker: &Path, git_directory: &Path) -> bool {
    let gap = || {
        let written = marker.symlink_metadata().ok().filter(|found| found.is_file())?;
        let written =
            Duration::new(written.ctime().try_into().ok()?, written.ctime_nsec().try_into().ok()?);
        let made =
            git_directory.metadata().ok()?.created().ok()?.duration_since(UNIX_EPOCH).ok()?;
        Some(written.abs_diff(made))
    };
    gap().is_some_and(|gap| gap < Duration::from_secs(1))
}

/// The path that a small file holds, after `prefix`.
fn pointer(file: &Path, prefix: &[u8]) -> Option<PathBuf> {
    let content = content(file)?;
    Some(file.parent()?.join(OsStr::from_bytes(content.strip_prefix(prefix)?.trim_ascii_end())))
}
