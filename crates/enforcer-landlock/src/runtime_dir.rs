//! Where a user daemon keeps its files, and where its clients, its relay and the supervisors find it.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt as _, MetadataExt as _};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use rustix::process::geteuid;

/// The directory that holds a user daemon's socket.
#[derive(Clone, Debug)]
pub struct RuntimeDir(PathBuf);

impl RuntimeDir {
    /// `$XDG_RUNTIME_DIR/drp`. Without that directory, as in a container, it is `/tmp/drp-UID`.
    pub fn of_user() -> Self {
        let uid = geteuid().as_raw();
        let given = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
        // `su` and `sudo` can leave another user's in the environment.
        let is_own = |path: &PathBuf| {
            path.is_absolute() && path.metadata().is_ok_and(|found| found.uid() == uid)
        };
        let found = given.into_iter().chain([format!("/run/user/{uid}").into()]).find(is_own);
        Self(found.map_or_else(|| format!("/tmp/drp-{uid}").into(), |base| base.join("drp")))
    }

    /// Where the daemon's API is.
    pub fn socket(&self) -> PathBuf {
        self.0.join("drpd.sock")
    }

    /// Makes the directory if it is missing, and fails unless it is the user's alone.
    pub fn prepare(&self) -> Result<()> {
        let path = self.0.display();
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.0)
            .with_context(|| format!("cannot make {path}"))?;
        let found = self.0.symlink_metadata()?;
        ensure!(
            found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & 0o077 == 0,
            "{path} is not a directory that only you can enter; remove it, or set XDG_RUNTIME_DIR"
        );
        Ok(())
    }

    /// The one that this socket is in.
    pub fn of_socket(socket: &Path) -> Self {
        Self(socket.parent().unwrap_or(socket).to_owned())
    }

    /// The directory itself, which no session may change.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The part that no session may read or connect to either.
    pub fn private(&self) -> PathBuf {
        self.0.join("private")
    }

    pub(crate) fn supervisors_socket(&self) -> PathBuf {
        self.private().join("sock")
    }

    /// Discards what an earlier daemon left. Its sessions ended with it.
    pub(crate) fn reset(&self) -> Result<()> {
        let private = self.private();
        match fs::remove_dir_all(&private) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => DirBuilder::new().mode(0o700).create(&private),
        }
        .with_context(|| format!("cannot make {}", private.display()))
    }
}

/// `$XDG_STATE_HOME/drp`, which has a user daemon's keys and log.
pub fn user_state_dir() -> Result<PathBuf> {
    let given = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let by_home = std::env::home_dir().map(|home| home.join(".local/state"));
    let base = given.into_iter().chain(by_home).find(|path| path.is_absolute());
    Ok(base.context("there is no home directory; set HOME")?.join("drp"))
}
