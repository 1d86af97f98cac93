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

use super::state::Supervisor;
use super::tracer::Tracer;
use crate::counters::Counter;
use crate::orders::{self, Progress};
use crate::sys::process as sys;
use crate::tag;

/// The pause between two rounds of killing what is left.
const KILL_INTERVAL: Duration = Duration::from_millis(2);

/// Returns when no process is left.
pub fn run(supervisor: &Supervisor, launcher: &Channel) -> Result<()> {
    let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
    let children = SignalFd::with_flags(&SigSet::from(Signal::SIGCHLD), flags)?;
    let (mut tracer, mut has_launcher, mut has_command) = (Tracer::default(), true, true);
    let mut was_paused = false;
    loop {
        supervisor.take_tasks().into_iter().for_each(|task| task(&mut tracer));
        let _ = children.read_signal();
        loop {
            let (pid, status) = match sys::reap_any() {
                Ok(Some(changed)) => changed,
                Err(Errno::CHILD) => {
                    for sandbox in lock(&supervisor.sandboxes).values() {
                        lock(&sandbox.ipc).close();
                        sandbox.counters.add(Counter::Emptied);
                    }
                    return Ok(());
                }
                _ => break,
            };
            if !tracer.handle(pid, status) && pid == supervisor.command.pid && has_command {
                has_command = libc::WIFSTOPPED(status);
                drop(orders::send(launcher, &Progress::Changed(status), None));
            }
        }
        tracer.stop_paused();
        let is_paused = lock(&supervisor.tags).first().is_some_and(|&id| tracer.is_paused(id));
        if is_paused && !was_paused {
            drop(orders::send(launcher, &Progress::Paused, None));
        }
        was_paused = is_paused;

        let is_over = supervisor.has_lost_daemon.load(Ordering::Relaxed)
            || (!has_command && lock(&supervisor.sandboxes).is_empty());
        if !has_launcher {
            // The daemon sees the command end, and ends the rest.
            let _ = supervisor.command.signal(Kill::KILL);
        }
        // A command that was never enrolled is spared, so that it can say why its launch was refused.
        if is_over {
            let tags = lock(&supervisor.tags).clone();
            let _ = tag::kill_members(|tag| tags.contains(&tag));
        }
        let mut events = [
            PollFd::new(&children, PollFlags::IN),
            PollFd::new(&supervisor.wake_event, PollFlags::IN),
            PollFd::new(launcher, PollFlags::IN),
        ];
        let timeout = is_over.then(|| KILL_INTERVAL.try_into()).transpose()?;
        let _ = poll(&mut events[..if has_launcher { 3 } else { 2 }], timeout.as_ref());
        has_launcher &= events[2].revents().is_empty();
    }
}
