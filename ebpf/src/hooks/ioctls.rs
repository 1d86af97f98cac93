//! `ioctl`, whose requests can reach further than the open did.
//!
//! Files and directories answer only the requests that are listed here, because each filesystem adds
//! its own, and some change the whole filesystem through any descriptor. A device is granted with all
//! that its driver does, except what would reach processes outside the session.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::{File, Ioctl, Mounts, Process, Terminal};
use drp_common::hashing::ASK_FOR_WRITERS;
use drp_common::layout::Field;
use drp_common::verdict::Operation::{Read, Write};
use drp_common::verdict::Refusal;

use super::descriptors::refuse_for_devices;
use super::files::{S_IFDIR, S_IFMT, S_IFREG};
use super::session::{is_own_or_sub_agent, never, refuse_all};
use crate::caller::{Caller, Decision, Errno, in_session, unresolved};
use crate::filesystems::{PIDFS, SB_NOUSER};
use crate::hashed;
use crate::kernel::{Address, Inode, Target, Typed, unpredictable};

// Requests that only read, or that concern the descriptor alone.
const FIGETBSZ: u32 = 2;
const FIONREAD: u32 = 0x541b;
const FIONBIO: u32 = 0x5421;
const FIONCLEX: u32 = 0x5450;
const FIOCLEX: u32 = 0x5451;
const FIOASYNC: u32 = 0x5452;
const FIOQSIZE: u32 = 0x5460;
const FS_IOC_FIEMAP: u32 = 0xc020_660b;
const FS_IOC_FSGETXATTR: u32 = 0x801c_581f;
const FS_IOC_GETFLAGS: u32 = 0x8008_6601;
const FS_IOC_GETFSLABEL: u32 = 0x8100_9431;
const FS_IOC_GETFSSYSFSPATH: u32 = 0x8081_1501;
const FS_IOC_GETFSUUID: u32 = 0x8011_1500;
const FS_IOC_GETVERSION: u32 = 0x8008_7601;
const FS_IOC_GET_ENCRYPTION_POLICY: u32 = 0x400c_6615;
const FS_IOC_GET_ENCRYPTION_POLICY_EX: u32 = 0xc009_6616;
const FS_IOC_MEASURE_VERITY: u32 = 0xc004_6686;
const FS_IOC_READ_VERITY_METADATA: u32 = 0xc028_6687;
const PAGEMAP_SCAN: u32 = 0xc060_6610;
const PROCMAP_QUERY: u32 = 0xc068_6611;
const XFS_IOC_DIOINFO: u32 = 0x800c_581e;

// A reflink is a copy from a file that is open for reading to one that is open for writing.
const FICLONE: u32 = 0x4004_9409;
const FICLONERANGE: u32 = 0x4020_940d;

// Requests that change a file through a descriptor that was opened only for reading.
const EXT4_IOC_SETVERSION: u32 = 0x4008_6604;
const FS_IOC_ENABLE_VERITY: u32 = 0x4080_6685;
const FS_IOC_FSSETXATTR: u32 = 0x401c_5820;
const FS_IOC_SETFLAGS: u32 = 0x4008_6602;
const FS_IOC_SETVERSION: u32 = 0x4008_7602;
const FS_IOC_SET_ENCRYPTION_POLICY: u32 = 0x800c_6613;

// Requests that reach other processes.
const FIOSETOWN: u32 = 0x8901;
const SIOCSPGRP: u32 = 0x8902;
const TIOCLINUX: u32 = 0x541c;
const TIOCSETD: u32 = 0x5423;
const TIOCSTI: u32 = 0x5412;

/// The low half of `PIDFD_GET_INFO`. The high half has the size of its argument, which grows.
const PIDFD_GET_INFO: u16 = 0xff0b;
/// The requests for a process's namespaces, which the kernel checks as it does `ptrace`.
const PIDFD_GET_NAMESPACES: core::ops::RangeInclusive<u32> = 0xff01..=0xff0a;

// The second byte of a request names the driver that it is for.
const FOR_BCACHEFS: u32 = 0xbc;
const FOR_BTRFS: u32 = 0x94;
const FOR_TERMINALS: u32 = 0x54;

#[lsm(hook = "file_ioctl")]
pub fn file_ioctl(context: LsmContext) -> i32 {
    let request: u32 = context.arg(1);
    let Some(file) = Typed::argument(&context, 0) else { return unresolved() };
    let Some(inode) = Inode::of_file(file).checked() else { return unresolved() };
    if request == ASK_FOR_WRITERS
        && let Some(answer) = hashed::answer_for_writers(Inode::of_file(file))
    {
        return answer;
    }
    let filesystem = inode.follow(Field::InodeSuper);
    let has_name = filesystem.load::<u64>(Field::SuperFlags) & SB_NOUSER == 0;
    let is_file = matches!(inode.load::<u16>(Field::InodeMode) & S_IFMT, S_IFREG | S_IFDIR);
    match request {
        FIONREAD | FIONBIO | FIONCLEX | FIOCLEX | FS_IOC_GETVERSION => 0,
        FIOASYNC => refuse_for_devices(inode),
        FIOSETOWN | SIOCSPGRP => refuse_all(Process),
        // The first two type into the terminal, where the user's shell would read it. The third
        // changes the terminal for good.
        TIOCSTI | TIOCLINUX | TIOCSETD => refuse_all(Terminal),
        _ if filesystem.load::<u64>(Field::SuperMagic) == PIDFS => {
            in_session(|caller| on_process(caller, inode.address(), request))
        }
        _ if has_name && (is_file || is_change(request)) => {
            in_session(|caller| on_file(caller, file, request))
        }
        // `/dev/btrfs-control` and the like.
        _ if matches!(request >> 8 & 0xff, FOR_BTRFS | FOR_BCACHEFS) && has_name => {
            refuse_all(Mounts)
        }
        _ => 0,
    }
}

/// The 32-bit ABIs number many requests differently, and none of those has been reviewed.
#[lsm(hook = "file_ioctl_compat")]
pub fn file_ioctl_compat(_: LsmContext) -> i32 {
    refuse_all(Ioctl)
}

#[inline(always)]
fn is_change(request: u32) -> bool {
    matches!(
        request,
        EXT4_IOC_SETVERSION
            | FS_IOC_ENABLE_VERITY
            | FS_IOC_FSSETXATTR
            | FS_IOC_SETFLAGS
            | FS_IOC_SETVERSION
            | FS_IOC_SET_ENCRYPTION_POLICY
    )
}

#[inline(always)]
fn on_file(caller: &Caller, file: Typed, request: u32) -> Decision {
    match request {
        FIGETBSZ
        | FIOQSIZE
        | FS_IOC_FIEMAP
        | FS_IOC_FSGETXATTR
        | FS_IOC_GETFLAGS
        | FS_IOC_GETFSLABEL
        | FS_IOC_GETFSSYSFSPATH
        | FS_IOC_GETFSUUID
        | FS_IOC_GET_ENCRYPTION_POLICY
        | FS_IOC_GET_ENCRYPTION_POLICY_EX
        | FS_IOC_MEASURE_VERITY
        | FS_IOC_READ_VERITY_METADATA
        | PAGEMAP_SCAN
        | PROCMAP_QUERY
        | XFS_IOC_DIOINFO
        | FICLONE
        | FICLONERANGE => return Ok(()),
        _ => match request >> 8 & 0xff {
            // `isatty` asks this of every file, so it gets the usual answer and no report.
            FOR_TERMINALS => return Err(Errno::NoSuchRequest),
            // Subvolumes and snapshots are made and deleted with no other hook, and a snapshot gives
            // every file in it a new name.
            FOR_BTRFS | FOR_BCACHEFS => return Err(never(caller, Mounts, Write)),
            _ => {}
        },
    }
    let target = Target::of_file(file);
    if caller.known(target.is_exempt(), File, Write)? {
        return Ok(());
    }
    let mut name = caller.claim_name(File, Write)?;
    name.match_target(caller, target);
    if unpredictable(is_change(request)) {
        caller.require(File, Write, &name)?;
        return caller.allow(File, Write, &name);
    }
    caller.refuse_name(Ioctl, Write, Refusal::NeverGranted, &name);
    // Programs take this to mean that the filesystem lacks the feature, and do without.
    Err(Errno::NoSuchRequest)
}

/// Anyone can open a pidfd, and `PIDFD_GET_INFO` tells much of what `/proc` would about the process.
#[inline(always)]
fn on_process(caller: &Caller, inode: Address, request: u32) -> Decision {
    if PIDFD_GET_NAMESPACES.contains(&request) {
        return Ok(());
    } else if request as u16 != PIDFD_GET_INFO {
        return Err(Errno::NoSuchRequest);
    }
    match inode.follow(Field::InodePrivate).and_then(|pid| pid.at(Field::PidTasks).read()) {
        // It has been reaped, and only how it ended can be read.
        Some(Address::NULL) => Ok(()),
        Some(link) if is_own_or_sub_agent(caller, link.container(Field::TaskPidLinks)) => Ok(()),
        _ => Err(never(caller, Process, Read)),
    }
}
