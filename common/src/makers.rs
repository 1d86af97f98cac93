//! Remembering who made a file after its inode has left memory.
//!
//! The hooks keep a file's maker with its inode, which a disk filesystem drops when memory is
//! short. So where a session's rights depend on being the maker, they also keep a [`Made`] under the
//! file's [`FileId`], until the file is deleted or the session ends.

/// How many records there can be.
pub const MAX_RECORDS: u32 = 1 << 18;

/// How many of them one session can have. Further files are remembered with their inodes only.
pub const RECORDS_PER_SESSION: u64 = 1 << 16;

/// Where a file is on its filesystem.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct FileId {
    /// The device number of the filesystem.
    pub device: u64,
    /// On btrfs, where each subvolume numbers its own inodes, the subvolume. Otherwise zero.
    pub subvolume: u64,
    /// The inode number.
    pub number: u64,
}

/// Who made a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Made {
    /// The session's cgroup.
    pub cgroup: u64,
    /// The session's [slot](crate::maps::Session::slot), under which its records are counted.
    pub slot: u32,
    /// The inode's generation, which differs for a later file with the same number.
    pub generation: u32,
}
