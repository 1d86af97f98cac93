//! Putting a session's [safe changes](edits) to git's settings in place.
//!
//! Git writes a new version to `config.lock` and renames that to `config`, which the receipt denies. The
//! rename is stopped before the enforcer refuses it. If the new version is safe, this code, which runs
//! outside the session, installs a copy of it, and the rename is reported as done. Otherwise the enforcer
//! refuses and logs it as usual.

use std::ffi::CStr;
use std::fs::File;
use std::io::{self, Read as _, Write as _};
use std::os::fd::{AsRawFd as _, BorrowedFd};
use std::os::unix::fs::MetadataExt as _;
use std::sync::{Mutex, PoisonError};

use drp_authoring::git::edits::{Granted, STAGING_NAME};
use drp_protocol::receipt::Scope;
use rustix::fs::{AtFlags, Mode, OFlags, openat, renameat, unlinkat};

pub const LOCK: &CStr = c"config.lock";
pub const CONFIG: &CStr = c"config";
const MAX_BYTES: u64 = 1 << 20;

/// The git directories in which a session may make such changes.
#[derive(Clone, Default)]
pub struct GitSettings(Granted);

impl GitSettings {
    pub(super) fn of(scope: &Scope) -> Self {
        Self(Granted::of(scope))
    }

    pub(super) fn is_granted(&self) -> bool {
        !self.0.directories.is_empty()
    }

    /// Returns true if this has had the effect of renaming `from` to `to` in `directory`.
    pub(super) fn stand_in_for_rename(
        &self,
        directory: BorrowedFd<'_>,
        from: &CStr,
        to: &CStr,
    ) -> bool {
        let path = || std::fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd()));
        (from, to) == (LOCK, CONFIG)
            && path().is_ok_and(|path| {
                let is_safe = |before: &str, after: &str| self.0.allows(&path, before, after);
                self.0.directories.contains(&path)
                    && install_if(is_safe, directory).unwrap_or(false)
            })
    }
}

/// What was checked is what is written, so the session gains nothing by changing its file meanwhile.
fn install_if(is_safe: impl Fn(&str, &str) -> bool, directory: BorrowedFd<'_>) -> io::Result<bool> {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    let ((before, mode), (after, _)) = (read(directory, CONFIG)?, read(directory, LOCK)?);
    if !is_safe(&before, &after) {
        return Ok(false);
    }
    let _ = unlinkat(directory, STAGING_NAME, AtFlags::empty());
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let mut staged = File::from(openat(directory, STAGING_NAME, flags, Mode::RUSR | Mode::WUSR)?);
    staged.write_all(after.as_bytes())?;
    rustix::fs::fchmod(&staged, mode)?;
    staged.sync_all()?;
    renameat(directory, STAGING_NAME, directory, CONFIG)?;
    let _ = unlinkat(directory, LOCK, AtFlags::empty());
    Ok(true)
}

/// The session chose what has this name, so only a regular file with no other name is opened.
fn read(directory: BorrowedFd<'_>, name: &CStr) -> io::Result<(String, Mode)> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let held = File::from(openat(directory, name, flags, Mode::empty())?);
    let (status, mut text) = (held.metadata()?, String::new());
    if status.is_file() && status.nlink() == 1 {
        let file = File::open(format!("/proc/self/fd/{}", held.as_raw_fd()))?;
        if (file.take(MAX_BYTES).read_to_string(&mut text)? as u64) < MAX_BYTES {
            return Ok((text, Mode::from(status.mode() & 0o777)));
        }
    }
    Err(io::ErrorKind::InvalidData.into())
}
