//! The working directory, and the repository around it.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::git::Repository;
use crate::storage::Storage;
use crate::{files, paths};

/// Where a session is to work.
pub struct Project {
    /// The working directory.
    pub here: PathBuf,
    /// The top of the repository, or else the working directory.
    pub top: PathBuf,
    /// The repository, if there is one that can be believed.
    pub repository: Option<Repository>,
    /// What `drpctl` keeps for it.
    pub storage: Storage,
}

impl Project {
    /// The one of this process's working directory.
    pub fn current() -> Result<Self> {
        let here = paths::absolute(Path::new("."))?;
        let repository = Repository::around(&here, &files::home()?).ok().flatten();
        let top = repository.as_ref().map_or(&here, |found| &found.top).clone();
        Ok(Self { storage: Storage::of(&here, &top)?, here, top, repository })
    }

    /// Whether `path` leads somewhere without passing through the project. A link in the project could
    /// be an agent's, so no other path is granted for where it leads.
    pub fn is_elsewhere(&self, path: &Path) -> bool {
        !paths::passes_through(path, &self.top)
    }

    /// The top of the repository and the working directory, or the one if they are the same.
    pub fn roots(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.top].into_iter().chain((self.here != self.top).then_some(&self.here))
    }
}
