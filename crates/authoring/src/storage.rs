//! Where `drpctl` keeps what it makes for sessions. None of it is in the project.

use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::Result;
use drp_protocol::digest::Digest;

use crate::{files, paths};

/// The directories for one project.
pub struct Storage {
    project: PathBuf,
    home: PathBuf,
    /// The last component of the working directory, and a digest of its whole path.
    id: String,
}

impl Storage {
    /// For sessions that start in `here`, and may write somewhere in `project`.
    pub fn of(here: &Path, project: &Path) -> Result<Self> {
        let name = here.file_name().unwrap_or_default().to_string_lossy();
        let name = String::from_iter(name.chars().filter(char::is_ascii_alphanumeric).take(32));
        let id = format!("{name}-{}", &Digest::of(here.as_os_str().as_bytes()).hex()[..16]);
        Ok(Self { project: project.to_owned(), home: files::home()?, id })
    }

    /// A base directory in the project is not used, since an agent could redirect it.
    fn base(&self, variable: &str, default: &str) -> PathBuf {
        let named = std::env::var_os(variable).map(PathBuf::from);
        let named =
            named.filter(|base| base.is_absolute() && !paths::passes_through(base, &self.project));
        paths::resolve(&named.unwrap_or_else(|| self.home.join(default)).join("drp"))
    }

    /// What only `drpctl` and the user daemon may read.
    pub fn private(&self) -> PathBuf {
        self.base("XDG_STATE_HOME", ".local/state")
    }

    /// The last receipt that `drpctl run` signed here, for each profile.
    pub fn receipts(&self) -> PathBuf {
        self.private().join("projects").join(&self.id)
    }

    /// Files that are written for sessions to read, such as settings without their credentials.
    pub fn generated(&self) -> PathBuf {
        self.base("XDG_DATA_HOME", ".local/share").join("projects").join(&self.id)
    }

    /// An agent's settings, login and history. All projects share it.
    pub fn agent_state(&self, profile: &str) -> PathBuf {
        self.base("XDG_DATA_HOME", ".local/share").join("agents").join(profile)
    }

    /// A cache that only sessions use. All projects share it.
    pub fn cache(&self, name: &str) -> PathBuf {
        self.base("XDG_CACHE_HOME", ".cache").join(name)
    }
}
