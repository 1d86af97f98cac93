//! Descriptors that a session is handed, and requests that reach further than the open did.

use aya_ebpf::helpers::bpf_get_current_pid_tgid;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::{ForeignSocket, Mounts, Process};
use drp_common::hashing::ASK_FOR_WRITERS;
use drp_common::layout::Field;
use drp_common::verdict::Operation::{Connect, Write};

use super::files::{S_IFCHR, S_IFSOCK, file_type, require_open, require_path};
use super::session::{never, refuse_all};
use crate::caller::in_session;
use crate::hashed;
use crate::kernel::{Target, Typed, cgroup_of_sock};

const FS_IOC_SETFLAGS: u32 = 0x4008_6602;
const FS_IOC_SETVERSION: u32 = 0x4008_7602;
const EXT4_IOC_SETVERSION: u32 = 0x4008_6604;
const FS_IOC_FSSETXATTR: u32 = 0x401c_5820;
const FS_IOC_ENABLE_VERITY: u32 = 0x4080_6685;
const FS_IOC_SET_ENCRYPTION_POLICY: u32 = 0x800c_6613;
const FICLONE: u32 = 0x4004_9409;
const FICLONERANGE: u32 = 0x4020_940d;
const FIOASYNC: u32 = 0x5452;
const FIOSETOWN: u32 = 0x8901;
const SIOCSPGRP: u32 = 0x8902;

/// The second byte of a request names the driver that it is for.
const BTRFS: u32 = 0x94;
const BCACHEFS: u32 = 0xbc;

const F_SETFL: u32 = 4;
const F_SETOWN: u32 = 8;
const F_SETOWN_EX: u32 = 15;

const O_ASYNC: u32 = 0o20_000;
const O_PATH: u32 = 0o10_000_000;

/// A descriptor that arrives over a Unix socket is judged as if the session had opened it.
#[lsm(hook = "file_receive")]
pub fn file_receive(context: LsmContext) -> i32 {
    in_session(|caller| {
        let file = Typed::argument(&context, 0);
        let flags: u32 = file.load(Field::FileFlags);
        // Such a descriptor is only a name, and whatever is done with it passes a hook.
        if flags & O_PATH != 0 {
            return Ok(());
        }
        if file_type(file.follow(Field::FileInode).address()) != Some(S_IFSOCK) {
            return require_open(caller, file, flags, false);
        }
        let socket = file.address().follow(Field::FilePrivate);
        match socket.and_then(|socket| cgroup_of_sock(socket.follow(Field::SocketSock)?)) {
            Some(cgroup) if cgroup == caller.cgroup => Ok(()),
            _ => Err(never(caller, ForeignSocket, Connect)),
        }
    })
}

#[lsm(hook = "file_ioctl")]
pub fn file_ioctl(context: LsmContext) -> i32 {
    match context.arg(1) {
        // These change a file through a descriptor that was opened only for reading.
        FS_IOC_SETFLAGS
        | FS_IOC_SETVERSION
        | EXT4_IOC_SETVERSION
        | FS_IOC_FSSETXATTR
        | FS_IOC_ENABLE_VERITY
        | FS_IOC_SET_ENCRYPTION_POLICY => in_session(|caller| {
            require_path(caller, Write, Target::of_file(Typed::argument(&context, 0)))
        }),
        ASK_FOR_WRITERS => {
            hashed::answer_for_writers(Typed::argument(&context, 0).follow(Field::FileInode))
        }
        // A reflink is a copy between two open files.
        FICLONE | FICLONERANGE => 0,
        // Subvolumes and snapshots are made and deleted with no other hook, and a snapshot gives
        // every file in it a new name.
        request if matches!(request >> 8 & 0xff, BTRFS | BCACHEFS) => refuse_all(Mounts),
        FIOASYNC => refuse_for_devices(&context),
        FIOSETOWN | SIOCSPGRP => refuse_all(Process),
        _ => 0,
    }
}

/// The owner of a descriptor is sent a signal of the caller's choice when it becomes ready, and
/// `task_kill` is not asked. So a process may name only itself.
#[lsm(hook = "file_fcntl")]
pub fn file_fcntl(context: LsmContext) -> i32 {
    match context.arg(1) {
        F_SETOWN => in_session(|caller| match context.arg::<u32>(2) {
            0 => Ok(()),
            owner if u64::from(owner) == bpf_get_current_pid_tgid() >> 32 => Ok(()),
            _ => Err(never(caller, Process, Write)),
        }),
        F_SETFL if context.arg::<u32>(2) & O_ASYNC != 0 => refuse_for_devices(&context),
        F_SETOWN_EX => refuse_all(Process),
        _ => 0,
    }
}

/// A terminal that is asked for such signals makes its foreground group the owner, and the session
/// can put the user's shell in the foreground.
#[inline(always)]
fn refuse_for_devices(context: &LsmContext) -> i32 {
    in_session(|caller| {
        match file_type(Typed::argument(context, 0).follow(Field::FileInode).address()) {
            Some(S_IFCHR) | None => Err(never(caller, Process, Write)),
            Some(_) => Ok(()),
        }
    })
}
