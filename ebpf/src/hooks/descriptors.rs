//! Descriptors that a session is handed, and what it can do to others through one that it holds:
//! signals, locks and leases.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::{File, ForeignSocket, Process};
use drp_common::layout::Field;
use drp_common::verdict::Operation::{Connect, Read, Write};

use super::files::{FMODE_WRITE, S_IFCHR, S_IFSOCK, file_type, require_open};
use super::session::{never, refuse_all};
use crate::caller::{in_session, unresolved};
use crate::kernel::{Inode, Target, Typed, cgroup_of_sock, own_process_number};

const F_SETFL: u32 = 4;
const F_SETOWN: u32 = 8;
const F_SETOWN_EX: u32 = 15;
const F_SETLEASE: u32 = 1024;
const F_SETDELEG: u32 = 1040;

const F_WRLCK: u32 = 1;
const F_UNLCK: u32 = 2;

const O_ASYNC: u32 = 0o20_000;
const O_PATH: u32 = 0o10_000_000;

/// A descriptor that arrives over a Unix socket is judged as if the session had opened it.
#[lsm(hook = "file_receive")]
pub fn file_receive(context: LsmContext) -> i32 {
    in_session(|caller| {
        let file = caller.known(Typed::argument(&context, 0), File, Read)?;
        let flags: u32 = file.load(Field::FileFlags);
        // Such a descriptor is only a name, and whatever is done with it passes a hook.
        if flags & O_PATH != 0 {
            return Ok(());
        }
        if file.address().follow(Field::FileInode).and_then(file_type) != Some(S_IFSOCK) {
            return require_open(caller, file, flags, false);
        }
        let socket = file.address().follow(Field::FilePrivate);
        match socket.and_then(|socket| cgroup_of_sock(socket.follow(Field::SocketSock)?)) {
            Some(cgroup) if cgroup == caller.cgroup => Ok(()),
            _ => Err(never(caller, ForeignSocket, Connect)),
        }
    })
}

#[lsm(hook = "file_fcntl")]
pub fn file_fcntl(context: LsmContext) -> i32 {
    let Some(file) = Typed::argument(&context, 0) else { return unresolved() };
    match (context.arg(1), context.arg::<u32>(2)) {
        // The owner of a descriptor is sent a signal of the caller's choice when it becomes ready,
        // and `task_kill` is not asked. So a process may name only itself, or nobody.
        (F_SETOWN, owner) if owner != 0 => in_session(|caller| match own_process_number() {
            Some(own) if own == owner => Ok(()),
            _ => Err(never(caller, Process, Write)),
        }),
        (F_SETOWN_EX, _) => refuse_all(Process),
        (F_SETFL, flags) if flags & O_ASYNC != 0 => {
            Inode::of_file(file).checked().map_or_else(unresolved, refuse_for_devices)
        }
        (F_SETLEASE, F_UNLCK) => 0,
        // Even a lease for reading makes everyone who opens the file for writing wait.
        (F_SETLEASE | F_SETDELEG, _) => require_writable(file),
        _ => 0,
    }
}

/// `flock` gives an exclusive lock to anyone who can read the file, which would let a session keep
/// every other reader and writer waiting. Shared locks stay allowed, because readers need them.
#[lsm(hook = "file_lock")]
pub fn file_lock(context: LsmContext) -> i32 {
    match context.arg(1) {
        F_WRLCK => Typed::argument(&context, 0).map_or_else(unresolved, require_writable),
        _ => 0,
    }
}

/// Nothing is written, so a yes is not reported, and a permit for one write does not count.
#[inline(always)]
fn require_writable(file: Typed) -> i32 {
    if file.load::<u32>(Field::FileMode) & FMODE_WRITE != 0 {
        return 0;
    }
    in_session(|caller| {
        let target = Target::of_file(file);
        if caller.known(target.is_exempt(), File, Write)? {
            return Ok(());
        }
        let mut name = caller.claim_name(File, Write)?;
        name.match_target(caller, target);
        let decision = name.outcome().and_then(|verdict| verdict.decide(Write));
        decision.map_err(|refusal| caller.refuse_name(File, Write, refusal, &name))
    })
}

/// A terminal that is asked to signal when it is ready signals its foreground group, and the session
/// can put the user's shell in the foreground.
#[inline(always)]
pub fn refuse_for_devices(inode: Typed) -> i32 {
    in_session(|caller| match file_type(inode.address()) {
        Some(S_IFCHR) | None => Err(never(caller, Process, Write)),
        Some(_) => Ok(()),
    })
}
