//! A caller's files, as the file reader sees them: through the caller's mounts, with the caller's rights.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt as _;
use std::path::Path;

use drp_enforcer_bpf::TicketClient;
use drp_tee::model::View;
use rustix::fs::{Dir, Mode, OFlags, PROC_SUPER_MAGIC, ResolveFlags, fstatfs, openat2};

const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;

pub struct CallersView {
    /// The caller's root directory.
    pub root: OwnedFd,
    /// Only the BPF enforcer can tell who opens a file for writing.
    pub tickets: Option<TicketClient>,
    /// Whether a file that someone has open for writing is refused. They might have mapped it, and
    /// could then change it and leave its times as they are.
    pub refuses_writers: bool,
}

impl CallersView {
    /// In `/proc`, `self` would be the reader and not the caller, so that is refused.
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

impl View for CallersView {
    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        File::from(self.reach(path, OFlags::PATH)?).metadata()
    }

    /// A write through a mapping on tmpfs leaves a file's times alone. Elsewhere it does not, and a
    /// ticket would be lost whenever its inode left memory.
    fn mark(&self, path: &Path) -> io::Result<u64> {
        let file = File::from(self.reach(path, OFlags::PATH)?);
        match (fstatfs(&file)?.f_type, &self.tickets) {
            (TMPFS_MAGIC, Some(tickets)) => tickets.on(&file).map_err(io::Error::other),
            _ => Ok(0),
        }
    }

    fn open(&self, path: &Path) -> io::Result<File> {
        let file =
            File::from(self.reach(path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY)?);
        if let Some(tickets) = self.tickets.as_ref().filter(|_| self.refuses_writers) {
            tickets.ensure_no_writers(&file).map_err(io::Error::other)?;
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
