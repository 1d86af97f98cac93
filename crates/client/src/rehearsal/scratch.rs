//! The directory behind the overlay.

use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd as _;
use std::os::unix::fs::{OpenOptionsExt as _, PermissionsExt as _};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context as _, Result};
use drp_authoring::paths::children;
use rustix::fs::{XattrFlags, setxattr};
use tempfile::TempDir;

/// The start of its name. It holds copies of files under paths that their boundaries do not cover,
/// so a rehearsal must be denied it.
pub const PREFIX: &str = "drp-rehearsal-";

/// The directory that receives a rehearsal's writes. It is removed on drop.
pub struct Scratch(TempDir);

impl Scratch {
    /// Creates it on a filesystem with extended attributes, which overlayfs needs for opaque
    /// directories.
    pub fn new() -> Result<Self> {
        let places = [PathBuf::from("/var/tmp"), std::env::temp_dir()];
        let made = places.iter().filter_map(|place| {
            tempfile::Builder::new()
                .prefix(PREFIX)
                .permissions(Permissions::from_mode(0o700))
                .tempdir_in(place)
                .ok()
        });
        let best = made.min_by_key(|made| {
            setxattr(made.path(), "user.drp", b"", XattrFlags::empty()).is_err()
        });
        best.map(Self).context(
            "cannot make a directory in /var/tmp or $TMPDIR; set TMPDIR to one that you may write",
        )
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

/// Makes each directory removable. With the daemon down, a process of the rehearsal may still be
/// there to swap one for a link, so each is reached through a descriptor for its parent.
impl Drop for Scratch {
    fn drop(&mut self) {
        let mut waiting = vec![(self.path().to_owned(), None::<Rc<File>>)];
        while let Some((path, _parent)) = waiting.pop() {
            let flags = libc::O_PATH | libc::O_DIRECTORY | libc::O_NOFOLLOW;
            let Ok(directory) =
                File::options().read(true).custom_flags(flags).open(path).map(Rc::new)
            else {
                continue;
            };
            let held = PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd()));
            drop(fs::set_permissions(&held, Permissions::from_mode(0o700)));
            waiting.extend(children(&held).map(|path| (path, Some(Rc::clone(&directory)))));
        }
    }
}
