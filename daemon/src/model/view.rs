//! A caller's files, with the caller's mounts and rights. The daemon measures a model itself, since
//! a launcher could say anything, and must not read for a user what they could not.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt as _;
use std::path::Path;

use drp_tee::model::View;
use rustix::fs::{Dir, Gid, Mode, OFlags, PROC_SUPER_MAGIC, ResolveFlags, Uid, fstatfs, openat2};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use crate::hashing::Tickets;
use crate::process::Process;

/// What is needed to see as a process does.
pub struct Vantage {
    root: OwnedFd,
    uid: u32,
    groups: Vec<u32>,
}

impl Vantage {
    pub fn of(process: &Process, uid: u32) -> io::Result<Self> {
        let (root, groups) = process.root_and_groups()?;
        Ok(Self { root, uid, groups })
    }

    /// Gives this thread, for the rest of its life, the caller's rights in place of root's. Its
    /// real user stays root, so the caller cannot signal it.
    ///
    /// With `tickets`, no file is opened that someone has open for writing. They might have mapped
    /// it, and could then change it and leave its times as they are.
    pub fn enter(self, tickets: Option<&Tickets>) -> io::Result<CallersView<'_>> {
        let groups = Vec::from_iter(self.groups.into_iter().map(Gid::from_raw));
        set_thread_groups(&groups)?;
        set_thread_res_gid(None, groups.first().copied(), None)?;
        set_thread_res_uid(None, Uid::from_raw(self.uid), None)?;
        Ok(CallersView { root: self.root, tickets })
    }
}

pub struct CallersView<'a> {
    root: OwnedFd,
    tickets: Option<&'a Tickets>,
}

impl CallersView<'_> {
    /// In `/proc`, a thread may look into its own process whatever its user, so that is refused.
    fn reach(&self, path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
        let resolve = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
        let open = || openat2(&self.root, path, flags | OFlags::CLOEXEC, Mode::empty(), resolve);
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

impl View for CallersView<'_> {
    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        File::from(self.reach(path, OFlags::PATH)?).metadata()
    }

    fn open(&self, path: &Path) -> io::Result<File> {
        let file =
            File::from(self.reach(path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY)?);
        self.tickets.map(|tickets| tickets.take(&file)).transpose().map_err(io::Error::other)?;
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
