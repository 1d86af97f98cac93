//! The main thread, which is the parent of the command and of every orphan, and the tracer of each exec.

use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use drp_privsep::{Channel, lock};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::process::Signal as Kill;

use super::state::{Supervisor, Tracees};
use crate::orders::{self, Progress};
use crate::sys::process as sys;
use crate::tag;

/// The pause between two rounds of killing what is left.
const KILL_INTERVAL: Duration = Duration::from_millis(2);

/// Returns when no process is left.
pub fn run(supervisor: &Supervisor, launcher: &Channel) -> Result<()> {
    let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
    let children = SignalFd::with_flags(&SigSet::from(Signal::SIGCHLD), flags)?;
    let (mut tracees, mut has_launcher, mut has_command) = (Tracees::new(), true, true);
    loop {
        supervisor.take_errands().into_iter().for_each(|errand| errand(&mut tracees));
        let _ = children.read_signal();
        loop {
            let (pid, status) = match sys::reap_any() {
                Ok(Some(changed)) => changed,
                Err(Errno::CHILD) => return Ok(()),
                _ => break,
            };
            let is_stopped = libc::WIFSTOPPED(status);
            let check = tracees.remove(&pid);
            if is_stopped && status >> 16 == libc::PTRACE_EVENT_EXEC {
                // When another thread than the first makes the call, it takes the first's id.
                let former = sys::thread_before_exec(pid).unwrap_or(pid);
                let check = if former == pid { check } else { tracees.remove(&former) };
                finish_exec(pid, check.is_some_and(|may_run| may_run(pid)));
            } else if is_stopped && sys::detach(pid, signal_to_deliver(status)).is_ok() {
                // Its exec has failed, and this is its first stop since.
            } else if pid == supervisor.command.pid && has_command {
                has_command = is_stopped;
                let is_pause = is_stopped && is_paused(supervisor);
                let progress = if is_pause { Progress::Paused } else { Progress::Changed(status) };
                drop(orders::send(launcher, &progress, None));
            }
        }

        let is_over = supervisor.has_lost_daemon.load(Ordering::Relaxed)
            || (!has_command && lock(&supervisor.sandboxes).is_empty());
        if is_over || !has_launcher {
            // The daemon sees the command end, and ends the rest.
            let _ = supervisor.command.signal(Kill::KILL);
        }
        if is_over {
            let tags = lock(&supervisor.tags).clone();
            let _ = tag::signal_members(|tag| tags.contains(&tag), Kill::KILL);
        }
        let mut events = [
            PollFd::new(&children, PollFlags::IN),
            PollFd::new(&supervisor.bell, PollFlags::IN),
            PollFd::new(launcher, PollFlags::IN),
        ];
        let timeout = is_over.then(|| KILL_INTERVAL.try_into()).transpose()?;
        let _ = poll(&mut events[..if has_launcher { 3 } else { 2 }], timeout.as_ref());
        has_launcher &= events[2].revents().is_empty();
    }
}

/// The new program has not run an instruction yet.
fn finish_exec(pid: i32, may_run: bool) {
    let _ = match may_run {
        true => sys::detach(pid, 0),
        // A tracee's number is not reused until its tracer has reaped it.
        false => sys::signal_thread(pid, pid, libc::SIGKILL),
    };
}

/// A tracee that has stopped for a signal must still get it. One in a group stop goes back to that.
fn signal_to_deliver(status: i32) -> i32 {
    if status >> 16 == 0 { libc::WSTOPSIG(status) } else { 0 }
}

/// A pause is not the user's Ctrl-Z, so the launcher must not stop too.
fn is_paused(supervisor: &Supervisor) -> bool {
    let tag = tag::of(supervisor.command.pid).ok().flatten();
    tag.and_then(|id| supervisor.sandbox(id)).is_some_and(|sandbox| sandbox.lease.is_frozen())
}
