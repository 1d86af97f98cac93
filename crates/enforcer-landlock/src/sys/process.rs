//! Processes, signals and tracing.

use std::os::fd::{AsRawFd as _, BorrowedFd};
use std::ptr;

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use rustix::io::Result;

use super::checked;

const LANDLOCK_CREATE_RULESET_VERSION: u32 = 1;

pub fn landlock_abi() -> Result<u32> {
    let (call, flag) = (libc::SYS_landlock_create_ruleset, LANDLOCK_CREATE_RULESET_VERSION);
    // SAFETY: with this flag the call takes no pointer.
    Ok(checked(unsafe { libc::syscall(call, 0_usize, 0_usize, flag) })? as u32)
}

/// Returns a process's hard `RLIMIT_LOCKS`, and sets both its limits to `new` if that is given.
pub fn lock_limit(pid: i32, new: Option<u64>) -> Result<u64> {
    Ok(lock_limits(pid, new.map(|limit| (limit, limit)))?.1)
}

/// The same with the soft and the hard limit.
pub fn lock_limits(pid: i32, new: Option<(u64, u64)>) -> Result<(u64, u64)> {
    let new = new.map(|(rlim_cur, rlim_max)| libc::rlimit { rlim_cur, rlim_max });
    let mut old = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    let new = new.as_ref().map_or(ptr::null(), ptr::from_ref);
    // SAFETY: the pointers are null or to local values.
    checked(unsafe { libc::prlimit(pid, libc::RLIMIT_LOCKS, new, &raw mut old) })?;
    Ok((old.rlim_cur, old.rlim_max))
}

/// Returns the child's id in the parent. Fails with `EDEADLK` if the process has other threads.
pub fn fork() -> Result<Option<i32>> {
    if rustix::fs::stat("/proc/self/task")?.st_nlink > 3 {
        return Err(rustix::io::Errno::DEADLK);
    }
    // SAFETY: this is the only thread, so the child may do anything that the parent could.
    Ok(Some(checked(unsafe { libc::fork() })? as i32).filter(|&pid| pid != 0))
}

/// Ends a forked process without running its parent's exit handlers.
pub fn exit(status: i32) -> ! {
    // SAFETY: the call takes no pointers.
    unsafe { libc::_exit(status) }
}

/// Closes all that a new process was left above standard error. Call it before anything is opened.
pub fn close_inherited() {
    // SAFETY: no value in this process owns a descriptor yet.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
}

/// The descriptors that a forked process has from its parent.
pub struct Inherited(Vec<i32>);

impl Inherited {
    /// Those of `listed` that are open, without `kept`.
    pub fn except(kept: BorrowedFd<'_>, mut listed: Vec<i32>) -> Self {
        // SAFETY: the call only looks the number up.
        let is_open = |number: i32| unsafe { libc::fcntl(number, libc::F_GETFD) } >= 0;
        listed.retain(|&number| number != kept.as_raw_fd() && is_open(number));
        Self(listed)
    }

    /// Points each at `/dev/null`, so that the values which own them stay valid.
    pub fn close(self) -> std::io::Result<()> {
        let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
        for number in self.0 {
            // SAFETY: the number stays open, so it is not handed out again.
            checked(unsafe { libc::dup2(null.as_raw_fd(), number) })?;
        }
        Ok(())
    }
}

/// Sends any signal, including a real-time one, or with 0 only checks that one could be sent.
pub fn signal_pidfd(pidfd: BorrowedFd<'_>, number: i32) -> Result<()> {
    let (call, info) = (libc::SYS_pidfd_send_signal, ptr::null::<libc::siginfo_t>());
    // SAFETY: the pointer is null.
    checked(unsafe { libc::syscall(call, pidfd.as_raw_fd(), number, info, 0) }).map(drop)
}

/// The same with a `siginfo_t` as `sigqueue` fills it in.
pub fn queue_to_pidfd(pidfd: BorrowedFd<'_>, number: i32, info: &[u8; 128]) -> Result<()> {
    let call = libc::SYS_pidfd_send_signal;
    // SAFETY: the kernel reads the 128 bytes of a `siginfo_t`.
    checked(unsafe { libc::syscall(call, pidfd.as_raw_fd(), number, info.as_ptr(), 0) }).map(drop)
}

/// Signals a thread, if it belongs to that process.
pub fn signal_thread(pid: i32, tid: i32, number: i32) -> Result<()> {
    // SAFETY: the call takes no pointers.
    checked(unsafe { libc::syscall(libc::SYS_tgkill, pid, tid, number) }).map(drop)
}

/// Makes `signal` interrupt a blocking call, and do nothing else.
pub fn interrupt_on(signal: Signal) -> nix::Result<()> {
    extern "C" fn ignore(_: libc::c_int) {}
    let action = SigAction::new(SigHandler::Handler(ignore), SaFlags::empty(), SigSet::empty());
    // SAFETY: the handler does nothing.
    unsafe { sigaction(signal, &action) }.map(drop)
}

/// A child or tracee that has stopped or ended, and its status. Fails with `ECHILD` if there are none.
pub fn reap_any() -> Result<Option<(i32, i32)>> {
    let (mut status, options) = (0, libc::WNOHANG | libc::WUNTRACED | libc::__WALL);
    // SAFETY: the pointer is to a local integer.
    let pid = checked(unsafe { libc::waitpid(-1, &raw mut status, options) })? as i32;
    Ok((pid != 0).then_some((pid, status)))
}

/// Traces a thread, which then stops after its next exec, and is killed if this thread ends first.
pub fn trace_exec(tid: i32) -> Result<()> {
    let options = (libc::PTRACE_O_TRACEEXEC | libc::PTRACE_O_EXITKILL) as usize;
    // SAFETY: the request takes no pointers.
    checked(unsafe { libc::ptrace(libc::PTRACE_SEIZE, tid, 0_usize, options) }).map(drop)
}

/// Makes a tracee stop as soon as it would next run its own code.
pub fn interrupt(tid: i32) -> Result<()> {
    // SAFETY: the request takes no pointers.
    checked(unsafe { libc::ptrace(libc::PTRACE_INTERRUPT, tid, 0_usize, 0_usize) }).map(drop)
}

/// For a tracee that has stopped after an exec, the id of the thread that made the call.
pub fn thread_before_exec(pid: i32) -> Result<i32> {
    let mut former: libc::c_ulong = 0;
    // SAFETY: the request writes one `unsigned long`.
    checked(unsafe { libc::ptrace(libc::PTRACE_GETEVENTMSG, pid, 0_usize, &raw mut former) })?;
    Ok(former as i32)
}

/// Lets a stopped tracee go on, with this signal unless it is 0. Fails if it is no tracee.
pub fn detach(tid: i32, signal: i32) -> Result<()> {
    // SAFETY: the request takes no pointers.
    checked(unsafe { libc::ptrace(libc::PTRACE_DETACH, tid, 0_usize, signal as usize) }).map(drop)
}
