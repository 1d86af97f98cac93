//! The magic numbers of filesystems, as `s_magic` has them.

pub const BTRFS: u64 = 0x9123_683e;
pub const DEVPTS: u64 = 0x1cd1;
/// Also ext2 and ext3.
pub const EXT4: u64 = 0xef53;
pub const F2FS: u64 = 0xf2f5_2010;
pub const OVERLAY: u64 = 0x794c_7630;
pub const PIDFS: u64 = 0x5049_4446;
pub const PROC: u64 = 0x9fa0;
pub const TMPFS: u64 = 0x0102_1994;
pub const XFS: u64 = 0x5846_5342;

/// In `s_flags`: the filesystem cannot be mounted, so its files have no names.
pub const SB_NOUSER: u64 = 1 << 31;
