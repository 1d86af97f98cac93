//! A caller's files, with the caller's mounts and rights. The daemon measures a model itself, since
//! a launcher could say anything, and must not read for a user what they could not.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt as _;
use std::path::Path;
use std::sync::Arc;
use std::thread::Builder;

use drp_tee::model::View;
use rustix::fs::{Dir, Gid, Mode, OFlags, PROC_SUPER_MAGIC, ResolveFlags, Uid, fstatfs, openat2};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use crate::daemon::Daemon;
use crate::hashing::Tickets;
use crate::process::Process;

/// Room for the most deeply nested description that the parser takes.
const STACK: usize = 16 << 20;

/// A thread that can [`enter`](CallersView::enter) a view.
pub fn thread() -> Builder {
    Builder::new().stack_size(STACK)
}

pub struct CallersView {
    root: OwnedFd,
    uid: u32,
    groups: Vec<u32>,
    tickets: Arc<Tickets>,
    /// Whether a file that someone has open for writing is refused. They might have mapped it, and
    /// could then change it and leave its times as they are.
    pub refuses_writers: bool,
}

impl CallersView {
    pub fn of(daemon: &Daemon, process: &Process, uid: u32) -> io::Result<Self> {
        let (root, groups) = process.root_and_groups()?;
        Ok(Self { root, uid, groups, tickets: Arc::clone(&daemon.tickets), refuses_writers: false })
    }

    /// Gives this thread, for the rest of its life, the caller's rights in place of root's, and
    /// only then the view. Its real user stays root, so the caller cannot signal it.
    pub fn enter(self) -> io::Result<impl View> {
        let groups = Vec::from_iter(self.groups.iter().copied().map(Gid::from_raw));
        set_thread_groups(&groups)?;
        set_thread_res_gid(None, groups.first().copied(), None)?;
        set_thread_res_uid(None, Uid::from_raw(self.uid), None)?;
        Ok(Entered(self))
    }
}

struct Entered(CallersView);

impl Entered {
    /// In `/proc`, a thread may look into its own process whatever its user, so that is refused.
    fn reach(&self, path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
        let resolve = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
        let open = || openat2(&self.0.root, path, flags | OFlags::CLOEXEC, Mode::empty(), resolve);
        // A path with `..` must be tried again if anything on the host was renamed meanwhile.
        let opened = (0..1000)
            .map(|_| open())
            .find(|opened| !matches!(opened, Err(rustix::io::Errno::AGAIN)));
        let opened = opened.unwrap_or_else(open)?;
        if fstatfs(&opened)?.f_type == PROC_SUPER_MAGIC {
            return Err(io::Error::other("it is in /proc"));
        }
        Ok(opened)
    }
}

impl View for Entered {
    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        File::from(self.reach(path, OFlags::PATH)?).metadata()
    }

    /// A write through a mapping on tmpfs leaves a file's times alone. Elsewhere it does not, and a
    /// ticket would be lost whenever its inode left memory.
    fn mark(&self, path: &Path) -> io::Result<u64> {
        let file = File::from(self.reach(path, OFlags::PATH)?);
        match fstatfs(&file)?.f_type {
            libc::TMPFS_MAGIC => self.0.tickets.on(&file).map_err(io::Error::other),
            _ => Ok(0),
        }
    }

    fn open(&self, path: &Path) -> io::Result<File> {
        let file =
            File::from(self.reach(path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY)?);
        if self.0.refuses_writers {
            self.0.tickets.take(&file).map_err(io::Error::other)?;
        }
        Ok(file)
    }

    fn list(&self, path: &Path, limit: usize) -> io::Result<Vec<OsString>> {
        let entries = Dir::new(self.reach(path, OFlags::RDONLY | OFlags::DIRECTORY)?)?;
        let names =
            entries.map(|entry| Ok(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned()));
        names
            .filter(|name| !name.as_ref().is_ok_and(|name| name == "." || name == ".."))
            .take(limit)
            .collect()
    }
}
