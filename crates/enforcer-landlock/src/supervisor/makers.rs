//! What a session has made: files, for `create`, and Unix sockets and terminals, which are its own.

use std::collections::HashMap;
use std::hash::{BuildHasher as _, BuildHasherDefault, DefaultHasher};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Mutex;

use drp_privsep::lock;
use rustix::fs::{AtFlags, FileType, FsWord, Statx, StatxFlags, fstat, fstatfs, makedev, statx};
use rustix::io::Result;

use crate::sys::files::file_handle;

/// A file past this many is merely out of the session's reach.
const MAX_FILES: usize = 1 << 20;

/// ext4, XFS and F2FS, which can be made without times of birth.
const WITH_GENERATIONS: [FsWord; 3] = [0xef53, 0x5846_5342, 0xf2f5_2010];

/// A file that is held by an `O_PATH` descriptor, so that it stays the same whatever is renamed.
pub struct Object {
    pub descriptor: OwnedFd,
    pub status: Statx,
}

/// Tells a file from a later one with the same inode number.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity {
    device: u64,
    inode: u64,
    born: Option<(i64, u32)>,
}

fn status_of(file: impl AsFd) -> Result<Statx> {
    statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS | StatxFlags::BTIME)
}

fn handle_of(file: impl AsFd) -> Option<u64> {
    Some(BuildHasherDefault::<DefaultHasher>::new().hash_one(file_handle(file.as_fd()).ok()?))
}

impl Identity {
    fn of(status: &Statx) -> Self {
        let has_birth = status.stx_mask & StatxFlags::BTIME.bits() != 0;
        Self {
            device: makedev(status.stx_dev_major, status.stx_dev_minor),
            inode: status.stx_ino,
            born: has_birth.then_some((status.stx_btime.tv_sec, status.stx_btime.tv_nsec)),
        }
    }
}

impl Object {
    pub fn of(descriptor: OwnedFd) -> Result<Self> {
        Ok(Self { status: status_of(&descriptor)?, descriptor })
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.status.stx_mode.into())
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileType::Directory
    }

    pub fn device(&self) -> u64 {
        self.identity().device
    }

    pub fn identity(&self) -> Identity {
        Identity::of(&self.status)
    }

    /// The major and minor number, if it is a character device.
    pub fn character_device(&self) -> Option<(u32, u32)> {
        let numbers = (self.status.stx_rdev_major, self.status.stx_rdev_minor);
        (self.kind() == FileType::CharacterDevice).then_some(numbers)
    }

    /// Whether it has no name left.
    fn is_gone(&self) -> bool {
        fstat(&self.descriptor).map_or(true, |now| now.st_nlink == 0)
    }
}

impl AsFd for Object {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

#[derive(Default)]
pub struct Makers {
    /// With a digest of each file's handle, which has its generation, where the filesystem gives one.
    files: Mutex<HashMap<Identity, Option<u64>>>,
    /// Each is held open, since a terminal has no time of birth and its number is soon reused.
    terminals: Mutex<HashMap<Identity, Object>>,
}

impl Makers {
    /// No maker is noted where a later file with the same inode number could not be told from this one.
    pub fn note(&self, file: impl AsFd) {
        let Ok(identity) = status_of(&file).map(|status| Identity::of(&status)) else { return };
        let handle = handle_of(&file);
        let has_generation = || {
            handle.is_some()
                && fstatfs(&file).is_ok_and(|found| WITH_GENERATIONS.contains(&found.f_type))
        };
        let mut files = lock(&self.files);
        if files.len() < MAX_FILES && (identity.born.is_some() || has_generation()) {
            files.insert(identity, handle);
        }
    }

    pub fn made(&self, file: &Object) -> bool {
        lock(&self.files).get(&file.identity()).is_some_and(|&handle| handle == handle_of(file))
    }

    /// Times of birth are coarse, so the next file with this inode number could have the same. The
    /// number is not reused while `file` is held.
    pub fn forget_if_gone(&self, file: &Object) {
        if self.made(file) && file.is_gone() {
            lock(&self.files).remove(&file.identity());
        }
    }

    pub fn note_terminal(&self, terminal: Object) {
        let mut terminals = lock(&self.terminals);
        terminals.retain(|_, held| !held.is_gone());
        terminals.insert(terminal.identity(), terminal);
    }

    pub fn made_terminal(&self, terminal: &Object) -> bool {
        lock(&self.terminals).get(&terminal.identity()).is_some_and(|held| !held.is_gone())
    }
}
