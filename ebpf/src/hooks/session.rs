//! What no receipt can grant, because it would undo the rest.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::{self, Bpf, Mounts, Process};
use drp_common::verdict::Operation::{self, Read, Write};
use drp_common::verdict::Refusal;

use crate::caller::{Caller, Errno, in_session, in_session_unless};
use crate::kernel::{Address, cgroup_of_task};
use crate::maps::PARENTS;

/// The kernel is only choosing how much of a `/proc` file to show.
const PTRACE_MODE_NOAUDIT: u32 = 0x04;

#[inline(always)]
pub fn never(caller: &Caller, subject: Subject, operation: Operation) -> Errno {
    caller.refuse(subject, operation, Refusal::NeverGranted);
    Errno::NotPermitted
}

#[inline(always)]
pub fn refuse_all(subject: Subject) -> i32 {
    in_session(|caller| Err(never(caller, subject, Write)))
}

/// Guards `ptrace`, and also another process's memory, descriptors and root in `/proc`.
#[lsm(hook = "ptrace_access_check")]
pub fn ptrace_access_check(context: LsmContext) -> i32 {
    in_session(|caller| {
        if Address::argument(&context, 0).and_then(cgroup_of_task) == Some(caller.cgroup) {
            Ok(())
        } else if context.arg::<u32>(1) & PTRACE_MODE_NOAUDIT != 0 {
            Err(Errno::NotPermitted)
        } else {
            Err(never(caller, Process, Read))
        }
    })
}

/// A process that made the launcher its tracer could have it take any signal for its own.
#[lsm(hook = "ptrace_traceme")]
pub fn ptrace_traceme(context: LsmContext) -> i32 {
    only_within_session(&context)
}

#[lsm(hook = "task_kill")]
pub fn task_kill(context: LsmContext) -> i32 {
    // With credentials given, a driver is sending the signal, from whichever task it interrupted.
    let is_from_driver =
        || Address::argument(&context, 3).is_some_and(|cred| cred != Address::NULL);
    in_session_unless(is_from_driver, |caller| match Address::argument(&context, 0) {
        Some(task) if is_own_or_sub_agent(caller, task) => Ok(()),
        _ => Err(never(caller, Process, Write)),
    })
}

/// Whether a task is in the caller's session, or in one that was launched from inside it.
#[inline(always)]
pub fn is_own_or_sub_agent(caller: &Caller, task: Address) -> bool {
    let Some(cgroup) = cgroup_of_task(task) else { return false };
    let parent = || PARENTS.get(Caller::of(cgroup)?.session.slot).copied();
    cgroup == caller.cgroup || parent() == Some(caller.cgroup)
}

#[lsm(hook = "task_setnice")]
pub fn task_setnice(context: LsmContext) -> i32 {
    only_within_session(&context)
}

#[lsm(hook = "task_setioprio")]
pub fn task_setioprio(context: LsmContext) -> i32 {
    only_within_session(&context)
}

/// Also asked about a change of the processors that a task may use.
#[lsm(hook = "task_setscheduler")]
pub fn task_setscheduler(context: LsmContext) -> i32 {
    only_within_session(&context)
}

/// For a hook whose first argument is the task that is acted on.
#[inline(always)]
fn only_within_session(context: &LsmContext) -> i32 {
    in_session(|caller| match Address::argument(context, 0).and_then(cgroup_of_task) {
        Some(cgroup) if cgroup == caller.cgroup => Ok(()),
        _ => Err(never(caller, Process, Write)),
    })
}

#[lsm(hook = "bpf")]
pub fn bpf(_: LsmContext) -> i32 {
    refuse_all(Bpf)
}

// Rules follow names, and each of the following would give files new names.

#[lsm(hook = "sb_mount")]
pub fn sb_mount(_: LsmContext) -> i32 {
    refuse_all(Mounts)
}

#[lsm(hook = "sb_umount")]
pub fn sb_umount(_: LsmContext) -> i32 {
    refuse_all(Mounts)
}

#[lsm(hook = "sb_pivotroot")]
pub fn sb_pivotroot(_: LsmContext) -> i32 {
    refuse_all(Mounts)
}

#[lsm(hook = "move_mount")]
pub fn move_mount(_: LsmContext) -> i32 {
    refuse_all(Mounts)
}

#[lsm(hook = "path_chroot")]
pub fn path_chroot(_: LsmContext) -> i32 {
    refuse_all(Mounts)
}
