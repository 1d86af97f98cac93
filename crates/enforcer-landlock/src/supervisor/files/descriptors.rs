//! What can be done through a descriptor beyond what it was opened for: `ioctl`, locks, and signals
//! to its owner.

use std::os::fd::AsFd as _;

use drp_common::event::Subject;
use drp_common::verdict::Operation::Write;
use drp_common::verdict::Refusal;
use rustix::fs::{FileType, OFlags};
use rustix::io::Errno;

use crate::filter::{OTHERWISE, Step, Test, When, equals, lacks, masked};
use crate::proc;
use crate::supervisor::call::{Answer, Call, Reply, SUCCESS};
use crate::supervisor::sandbox::Name;
use crate::sys::files::{FS_IOC_FSSETXATTR, FS_IOC_SETFLAGS, set_flags};
use crate::sys::process::landlock_abi;

const SIGNAL_SCOPE_ABI: u32 = 6;
const F_SETOWN_EX: i32 = 15;
const F_SETDELEG: i32 = 1040;
const FIOASYNC: u32 = 0x5452;
const FIOSETOWN: u32 = 0x8901;
const SIOCSPGRP: u32 = 0x8902;
const TIOCSTI: u32 = 0x5412;
const TIOCLINUX: u32 = 0x541c;
const TIOCSETD: u32 = 0x5423;
const FOR_BTRFS: u32 = 0x94;

const fn request(number: u32) -> Test {
    masked(1, u32::MAX, number)
}

/// The second byte of a request names the driver that it is for.
const fn driver(letter: u8) -> Test {
    masked(1, 0xff00, (letter as u32) << 8)
}

pub const GUARDED_REQUESTS: When = When::Steps(&[
    Step::Notify(&[request(FIOASYNC), request(FIOSETOWN), request(SIOCSPGRP)]),
    Step::Notify(&[request(TIOCSTI), request(TIOCLINUX), request(TIOCSETD)]),
    Step::Allow(HARMLESS_REQUESTS),
    Step::Notify(OTHERWISE),
]);

/// The requests that the kernel answers directly. The filter cannot tell which file one is for, so none
/// of them may do more to a file or directory than read what it was opened for.
const HARMLESS_REQUESTS: &[Test] = &[
    driver(b'T'),         // Terminals
    driver(0x89),         // Sockets
    request(0xc020_660b), // FS_IOC_FIEMAP
    request(0x801c_581f), // FS_IOC_FSGETXATTR
    request(0x8008_6601), // FS_IOC_GETFLAGS
    request(0x8100_9431), // FS_IOC_GETFSLABEL
    request(0x8081_1501), // FS_IOC_GETFSSYSFSPATH
    request(0x8011_1500), // FS_IOC_GETFSUUID
    request(0x8008_7601), // FS_IOC_GETVERSION
    request(0x400c_6615), // FS_IOC_GET_ENCRYPTION_POLICY
    request(0xc009_6616), // FS_IOC_GET_ENCRYPTION_POLICY_EX
    request(0xc004_6686), // FS_IOC_MEASURE_VERITY
    request(0xc028_6687), // FS_IOC_READ_VERITY_METADATA
    request(0xc060_6610), // PAGEMAP_SCAN
    request(0xc068_6611), // PROCMAP_QUERY
    request(0x800c_581e), // XFS_IOC_DIOINFO
    request(0x4004_9409), // FICLONE, which needs its target open for writing
    request(0x4020_940d), // FICLONERANGE
    driver(0),            // FIGETBSZ, and NVIDIA's unified memory
    driver(b'F'),         // NVIDIA
    driver(b'K'),         // AMD's compute driver
    driver(b'R'),         // /dev/random
    driver(b'd'),         // DRM
    driver(0x8a),         // epoll
    driver(0xae),         // KVM
];

pub fn ioctl(call: &Call) -> Answer {
    let request = call.int(1).cast_unsigned();
    match (request, request >> 8 & 0xff) {
        (FIOASYNC, _) => signal_when_ready(call),
        (FIOSETOWN | SIOCSPGRP, _) => Err(call.never(Subject::Process, Write)),
        // The first two type into the terminal, where the user's shell would read it. The third changes
        // the terminal for good, and has the kernel load a module.
        (TIOCSTI | TIOCLINUX | TIOCSETD, _) => Err(call.never(Subject::Terminal, Write)),
        (_, FOR_BTRFS) => Err(call.never(Subject::Mounts, Write)),
        (FS_IOC_SETFLAGS | FS_IOC_FSSETXATTR, _) => change_flags(call, request),
        _ => {
            if let Some(name) = call.name_of(&call.descriptor(call.int(0))?, Write)? {
                call.refuse(
                    Write,
                    &Name { subject: Subject::Ioctl, ..name },
                    Refusal::NeverGranted,
                );
            }
            // Programs take this to mean that the feature is missing, and do without.
            Err(Errno::NOTTY)
        }
    }
}

/// The owner of a descriptor is sent a signal when it becomes ready, and a terminal makes its foreground
/// group the owner. Only where Landlock scopes signals is it safe if a terminal is swapped in.
fn signal_when_ready(call: &Call) -> Answer {
    let is_safe = landlock_abi()? >= SIGNAL_SCOPE_ABI
        && call.descriptor(call.int(0))?.character_device().is_none();
    if is_safe { Ok(Reply::Continue) } else { Err(call.never(Subject::Process, Write)) }
}

fn change_flags(call: &Call, request: u32) -> Answer {
    let (file, mut argument) = (call.descriptor(call.int(0))?, [0; 28]);
    if !matches!(file.kind(), FileType::RegularFile | FileType::Directory) {
        return Err(Errno::NOTTY);
    }
    let length = if request == FS_IOC_SETFLAGS { 4 } else { argument.len() };
    call.read_into(call.arguments[2], &mut argument[..length])?;
    call.authorize_on(&file, Write)?;
    set_flags(call.reopen(&file, OFlags::NONBLOCK)?.as_fd(), request, &argument).and(SUCCESS)
}

pub const GUARDED_COMMANDS: When = When::Steps(&[
    Step::Notify(&[
        equals(1, libc::F_SETOWN),
        equals(1, F_SETOWN_EX),
        equals(1, libc::F_SETLEASE),
        equals(1, F_SETDELEG),
    ]),
    Step::Allow(&[lacks(2, libc::O_ASYNC)]),
    Step::Notify(&[equals(1, libc::F_SETFL)]),
]);

pub fn fcntl(call: &Call) -> Answer {
    match (call.int(1), call.int(2)) {
        (libc::F_SETFL, _) => signal_when_ready(call),
        // The owner is in a register.
        (libc::F_SETOWN, owner) if owner == 0 || owner == call.pid() => Ok(Reply::Continue),
        // Even a lease for reading makes everyone who opens the file for writing wait.
        (libc::F_SETLEASE | F_SETDELEG, _) => Err(Errno::ACCESS),
        _ => Err(call.never(Subject::Process, Write)),
    }
}

/// `flock` gives an exclusive lock to anyone who can read the file, and so keeps every other user of it
/// waiting. The lock must be on the caller's own open file, so the kernel takes it. A thread that swaps
/// the descriptor can then lock a file that it may only read, which a shared lock nearly does anyway.
pub fn lock_exclusively(call: &Call) -> Answer {
    let (file, info) = (call.descriptor(call.int(0))?, format!("fdinfo/{}", call.int(0)));
    let flags = i32::from_str_radix(proc::field(&proc::read(call.tid, &info)?, "flags"), 8);
    if flags.unwrap_or(libc::O_RDONLY) & libc::O_ACCMODE == libc::O_RDONLY
        && let Some(name) = call.name_of(&file, Write)?
    {
        name.verdict.decide(Write).map_err(|refusal| call.refuse(Write, &name, refusal))?;
    }
    Ok(Reply::Continue)
}
