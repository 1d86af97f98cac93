//! Calls that name another process, and those that would take a process out of the supervisor's reach.
//!
//! Landlock already keeps a session from tracing a process outside, or reading its memory. It covers
//! signals only from ABI 6, so the supervisor sends those itself, through a pidfd.

use std::os::fd::AsFd as _;
use std::sync::atomic::Ordering;

use drp_common::event::Subject;
use drp_common::verdict::Operation::Write;
use rustix::io::{Errno, Result};

use super::call::{Answer, Call, Reply, SUCCESS};
use crate::proc::{self, Process, Stat};
use crate::sys::process as sys;
use crate::tag;

/// A session may signal its own processes, and those of its sub-agents.
fn may_signal(call: &Call, tag: u64) -> bool {
    tag == call.sandbox.id
        || call.supervisor.sandbox(tag).is_some_and(|other| other.parent == Some(call.sandbox.id))
}

fn target(call: &Call, pid: i32) -> Result<Process> {
    let process = Process::open(pid)?;
    match tag::of(pid) {
        // If the number has been reused since it was opened, the signal goes nowhere.
        Ok(Some(tag)) if may_signal(call, tag) => Ok(process),
        Err(Errno::SRCH) => Err(Errno::SRCH),
        _ => Err(call.never(Subject::Process, Write)),
    }
}

/// The caller's own number cannot be reused while it waits, so a signal to itself is left to the kernel.
pub fn kill(call: &Call) -> Answer {
    let (pid, signal) = (call.int(0), call.int(1));
    if pid == call.pid() {
        return Ok(Reply::Continue);
    } else if pid > 0 {
        return sys::signal_pidfd(target(call, pid)?.pidfd.as_fd(), signal).and(SUCCESS);
    }
    let (own, group) =
        (call.pid(), if pid == 0 { Stat::of(call.tid)?.group } else { pid.wrapping_neg() });
    let is_in_group = |pid: i32| Stat::of(pid).is_ok_and(|stat| stat.group == group);
    let mut members = tag::members(|tag| may_signal(call, tag))?;
    members.retain(|member| if pid == -1 { member.pid != own } else { is_in_group(member.pid) });
    if members.is_empty() {
        let is_stranger =
            |pid: i32| !matches!(tag::of(pid), Ok(Some(tag)) if may_signal(call, tag));
        let is_outside =
            pid != -1 && proc::pids()?.into_iter().any(|pid| is_in_group(pid) && is_stranger(pid));
        return Err(if is_outside { call.never(Subject::Process, Write) } else { Errno::SRCH });
    }
    let sent = members.iter().map(|member| sys::signal_pidfd(member.pidfd.as_fd(), signal));
    sent.fold(Err(Errno::SRCH), Result::or).and(SUCCESS)
}

/// `tgkill`, and `tkill`, which gives no process.
pub fn kill_thread(call: &Call, pid: Option<i32>, tid: i32, signal: i32) -> Answer {
    if tid == call.tid || pid == Some(call.pid()) {
        return Ok(Reply::Continue);
    }
    let owner = || proc::field(&proc::read(tid, "status").ok()?, "Tgid").parse().ok();
    let process = target(call, pid.or_else(owner).ok_or(Errno::SRCH)?)?;
    process.inspect(|_| Ok(()))?;
    sys::signal_thread(process.pid, tid, signal).and(SUCCESS)
}

/// `rt_sigqueueinfo`, and `rt_tgsigqueueinfo`, whose signal for another process goes to any of its threads.
pub fn queue_signal(call: &Call, signal: i32, info: u64) -> Answer {
    if call.int(0) == call.pid() {
        return Ok(Reply::Continue);
    }
    sys::queue_to_pidfd(target(call, call.int(0))?.pidfd.as_fd(), signal, &call.read(info)?)
        .and(SUCCESS)
}

pub fn signal_pidfd(call: &Call) -> Answer {
    let (signal, info) = (call.int(1), call.arguments[2]);
    if call.int(3) != 0 {
        return Err(Errno::INVAL);
    }
    let described =
        proc::read(call.tid, &format!("fdinfo/{}", call.int(0))).map_err(|_| Errno::BADF)?;
    let process = target(call, proc::field(&described, "Pid").parse().map_err(|_| Errno::BADF)?)?;
    match info {
        0 => sys::signal_pidfd(process.pidfd.as_fd(), signal),
        _ => sys::queue_to_pidfd(process.pidfd.as_fd(), signal, &call.read(info)?),
    }
    .and(SUCCESS)
}

/// For a change of priority or processors. The number is in a register, and no call takes a pidfd for
/// these, so the supervisor could do no better than the kernel against a number that is reused.
pub fn within_session(call: &Call, pid: i32) -> Answer {
    match tag::of(pid) {
        _ if pid == 0 || call.is_member(pid) => Ok(Reply::Continue),
        Err(Errno::SRCH) => Err(Errno::SRCH),
        _ => Err(call.never(Subject::Process, Write)),
    }
}

/// `setpriority` and `ioprio_set` can also name a group, or all of a user's processes.
pub fn set_priority(call: &Call, one_process: i32) -> Answer {
    match call.int(0) == one_process {
        true => within_session(call, call.int(1)),
        false => Err(call.never(Subject::Process, Write)),
    }
}

/// Landlock decides on attaching too, which is here for the report, and to keep the supervisor from being
/// made a tracer. Any request that looks inside a process waits for the [check](super::unchecked) of its
/// program.
pub fn ptrace(call: &Call) -> Answer {
    let tid = call.int(1);
    match call.int(0).cast_unsigned() {
        libc::PTRACE_TRACEME => within_session(call, Stat::of(call.tid)?.parent),
        libc::PTRACE_ATTACH | libc::PTRACE_SEIZE => within_session(call, tid),
        libc::PTRACE_INTERRUPT | libc::PTRACE_KILL => Ok(Reply::Continue),
        // The kernel wants a stop too. It must come first here, or the thread could exec and stop
        // between this answer and the request.
        _ if !proc::is_in_tracing_stop(tid) => Err(Errno::SRCH),
        _ => call.supervisor.unchecked.check_target(tid).map(|()| Reply::Continue),
    }
}

/// Another process may have just loaded a program that is about to be refused, and that the session may not
/// read. Debuggers fall back on `/proc/PID/mem`, where that is checked.
pub fn access_memory(call: &Call) -> Answer {
    if call.int(0) == call.pid() { Ok(Reply::Continue) } else { Err(Errno::NOSYS) }
}

/// `RLIMIT_CPU` can kill a process, so no limit of another may be set.
pub fn prlimit(call: &Call) -> Answer {
    let [_, _, new, old, ..] = call.arguments;
    if call.int(0) != 0 && new != 0 {
        Err(call.never(Subject::Process, Write))
    } else if call.int(1).cast_unsigned() == libc::RLIMIT_LOCKS {
        limit_locks(new, old)
    } else {
        Ok(Reply::Continue)
    }
}

/// The limit on locks is the process's [tag]. Programs that set every limit expect no error.
pub fn limit_locks(new: u64, old: u64) -> Answer {
    match (new, old) {
        (0, _) => Ok(Reply::Continue),
        (_, 0) => SUCCESS,
        _ => Err(Errno::PERM),
    }
}

/// A program's own Landlock rules would not hold for what the supervisor opens for it, so it is told that
/// there is no Landlock. Only a sub-agent that is being launched may [isolate](crate::isolate) itself.
pub fn use_landlock(call: &Call) -> Answer {
    let is_entering = call.sandbox.entering.load(Ordering::Relaxed) == call.tid;
    if is_entering { Ok(Reply::Continue) } else { Err(Errno::NOSYS) }
}
