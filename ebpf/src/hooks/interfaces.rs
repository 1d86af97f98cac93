//! Kernel interfaces that no receipt can grant, because the other hooks cannot see what is done
//! through them.
//!
//! `drpctl launch` also takes most of these away with seccomp, so that programs see an older kernel and fall
//! back. The daemon cannot tell which filter a caller has installed, so these hooks are what it relies on.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::{
    self, Cgroup, HostActivity, IoUring, Keyring, Process, UserNamespace, Userfaultfd,
};
use drp_common::layout::Field;
use drp_common::verdict::Operation::Write;

use super::session::{never, refuse_all};
use crate::caller::{Errno, in_session, in_session_unless};
use crate::kernel::{Address, Typed, current_system_call};

const CLONE_INTO_CGROUP: u64 = 1 << 33;
const CAP_OPT_NOAUDIT: u32 = 1 << 1;
const LSM_PRLIMIT_WRITE: u32 = 1 << 1;

/// `add_key`, `request_key` and `keyctl`, and the same in the 32-bit ABI. The calls that have these
/// numbers in the other ABI use no keys.
const KEY_CALLS: [u32; 6] = [248, 249, 250, 286, 287, 288];
/// It has the same number in both.
const SYSLOG_CALL: [u32; 1] = [103];

/// Programs for hooks that are refused whatever their arguments.
macro_rules! refused {
    ($($name:ident($hook:literal) => $subject:ident,)*) => {$(
        #[lsm(hook = $hook)]
        pub fn $name(_: LsmContext) -> i32 {
            refuse_all($subject)
        }
    )*};
}

refused! {
    userns_create("userns_create") => UserNamespace,
    // A ring that was made before the launch passes the other hooks, except with these two.
    uring_cmd("uring_cmd") => IoUring,
    uring_override_creds("uring_override_creds") => IoUring,
    // A polling thread is started before the hook below refuses its ring.
    uring_sqpoll("uring_sqpoll") => IoUring,
    perf_event_open("perf_event_open") => HostActivity,
}

/// A user has every capability in the user namespaces that they made, and so could join one.
#[lsm(hook = "capable")]
pub fn capable(context: LsmContext) -> i32 {
    let is_usual = || {
        let own = Typed::current_task().address().follow(Field::TaskRealCred)?;
        // With other credentials, the kernel is acting for someone else.
        Some(
            Address::argument(&context, 0)? != own
                || Address::argument(&context, 1)? == own.follow(Field::CredNamespace)?,
        )
    };
    in_session_unless(
        || is_usual() == Some(true),
        |caller| match context.arg::<u32>(3) & CAP_OPT_NOAUDIT {
            0 => Err(never(caller, UserNamespace, Write)),
            _ => Err(Errno::NotPermitted),
        },
    )
}

/// `clone3` can start the child in another cgroup without opening any file for writing.
#[lsm(hook = "task_alloc")]
pub fn task_alloc(context: LsmContext) -> i32 {
    if context.arg::<u64>(1) & CLONE_INTO_CGROUP == 0 { 0 } else { refuse_all(Cgroup) }
}

/// A limit on processor time ends a process. The hook is not told which process is meant, but is not
/// called when that is the caller.
#[lsm(hook = "task_prlimit")]
pub fn task_prlimit(context: LsmContext) -> i32 {
    if context.arg::<u32>(2) & LSM_PRLIMIT_WRITE == 0 { 0 } else { refuse_all(Process) }
}

/// The one hook that every supported kernel calls when a ring or a userfaultfd is made. The latter
/// can stall the kernel in the middle of a call, which turns a narrow race into a certain one.
#[lsm(hook = "inode_init_security_anon")]
pub fn inode_init_security_anon(context: LsmContext) -> i32 {
    let subject = || {
        let name = Address::argument(&context, 1)?.follow(Field::QstrName)?;
        Some(match &name.read::<[u8; 4]>()? {
            b"[io_" => Some(IoUring),
            b"[use" => Some(Userfaultfd),
            _ => None,
        })
    };
    in_session(|caller| match caller.known(subject(), Subject::File, Write)? {
        Some(subject) => Err(never(caller, subject, Write)),
        None => Ok(()),
    })
}

#[lsm(hook = "key_alloc")]
pub fn key_alloc(_: LsmContext) -> i32 {
    refuse_in_calls(KEY_CALLS, Keyring)
}

/// Encrypted and network filesystems come here too, to find the caller's keys for themselves.
#[lsm(hook = "key_permission")]
pub fn key_permission(_: LsmContext) -> i32 {
    refuse_in_calls(KEY_CALLS, Keyring)
}

/// Opening `/dev/kmsg` comes here too, and is for the scope to decide.
#[lsm(hook = "syslog")]
pub fn syslog(_: LsmContext) -> i32 {
    refuse_in_calls(SYSLOG_CALL, HostActivity)
}

#[inline(always)]
fn refuse_in_calls<const N: usize>(calls: [u32; N], subject: Subject) -> i32 {
    in_session_unless(
        || current_system_call().is_some_and(|call| calls.into_iter().all(|other| other != call)),
        |caller| Err(never(caller, subject, Write)),
    )
}
