//! The project, home and temporary directories, which limit how wide a rule may become.

use std::path::{Path, PathBuf};

use anyhow::Result;
use drp_protocol::scope::Glob;

use crate::{files, paths};

/// These hold the files of many programs and users side by side.
const SHARED: [&str; 14] = [
    "/dev", "/etc", "/home", "/media", "/mnt", "/opt", "/proc", "/root", "/run", "/srv", "/sys",
    "/var", "/var/lib", "/var/log",
];

const SHARED_AT_HOME: [&str; 5] = [".cache", ".config", ".local", ".local/share", ".local/state"];

/// The directories that decide how far a rule may reach. None has a symbolic link in it.
pub struct Places {
    /// The working directory.
    pub project: PathBuf,
    /// The user's home directory.
    pub home: PathBuf,
    /// The directories for temporary files.
    pub temporary: Vec<PathBuf>,
}

impl Places {
    /// Those of this process.
    pub fn here() -> Result<Self> {
        let temporary = [std::env::temp_dir(), "/tmp".into(), "/var/tmp".into(), "/dev/shm".into()];
        Ok(Self {
            project: std::env::current_dir()?,
            home: paths::resolve(&files::home()?),
            temporary: temporary.iter().filter_map(|place| place.canonicalize().ok()).collect(),
        })
    }

    /// Whether `path` is in the project. A shared directory, or one that contains the home
    /// directory, is not a project.
    pub fn is_in_project(&self, path: &Path) -> bool {
        let others = Self {
            project: self.home.clone(),
            home: self.home.clone(),
            temporary: self.temporary.clone(),
        };
        path.starts_with(&self.project) && !is_shared(&self.project, &others)
    }

    /// Whether `glob` is the project with all below it.
    pub fn is_whole_project(&self, glob: &Glob) -> bool {
        *glob == paths::literal(&self.project).and_below()
    }
}

/// Whether a directory is never granted whole.
pub fn is_shared(directory: &Path, places: &Places) -> bool {
    [&places.home, &places.project]
        .into_iter()
        .chain(&places.temporary)
        .any(|place| place.starts_with(directory))
        || SHARED.iter().any(|shared| directory == Path::new(shared))
        || directory.parent() == Some(Path::new("/home"))
        || SHARED_AT_HOME.iter().any(|shared| directory == places.home.join(shared))
}
