//! Forwarding signals and the exit status, so that to a shell the launcher behaves as the command.

#![expect(
    unsafe_code,
    reason = "`nix` cannot name real-time signals, and changing a handler is unsafe"
)]

use std::process::ExitCode;

use anyhow::Result;
use drp_enforcer_landlock::launch::Supervised;
use nix::errno::Errno;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, SigmaskHow, Signal, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd, siginfo};
use nix::unistd::{Pid, getpid};
use rustix::event::{PollFd, PollFlags, poll};

/// The signal state that the launcher was started with, while it has every signal blocked.
pub struct Signals {
    mask: SigSet,
    on_child: SigHandler,
}

/// How the child ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// It exited with this status.
    Exited(u8),
    /// It was killed by this signal.
    Killed(i32),
}

impl Signals {
    /// Blocks every signal, and saves the previous state.
    pub fn block() -> Result<Self> {
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        // SAFETY: no handler is installed. If SIGCHLD were ignored, the child's status would be lost.
        let on_child = unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
        Ok(Self { mask, on_child })
    }

    /// Restores the state from before [`Self::block`].
    pub fn restore(&self) -> Result<()> {
        // SAFETY: this is the disposition that the process had before.
        unsafe { signal(Signal::SIGCHLD, self.on_child) }?;
        Ok(self.mask.thread_set_mask()?)
    }

    /// Lets the user interrupt the launcher itself, once the child has gone.
    pub fn allow_interruption(&self) {
        let _ = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]).thread_unblock();
    }

    /// Passes signals on to the child, and stops when it stops, until it ends.
    pub fn forward_until_exit(&self, child: Pid) -> Result<End> {
        let signals = SignalFd::with_flags(&SigSet::all(), SfdFlags::SFD_CLOEXEC)?;
        loop {
            let received = match signals.read_signal() {
                Ok(Some(received)) => received,
                Ok(None) | Err(Errno::EINTR) => continue,
                Err(error) => return Err(error.into()),
            };
            let number = received.ssi_signo as i32;
            if number == libc::SIGCHLD {
                if let Some(end) = reap(child)? {
                    return Ok(end);
                }
            } else if is_for_command(&received) {
                send(child, number);
            }
        }
    }

    /// The same for a command that is a supervisor's child.
    pub(super) fn forward_to_supervised(
        &self,
        command: &Supervised,
        paused: impl Fn(),
    ) -> Result<End> {
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        let signals = SignalFd::with_flags(&SigSet::all(), flags)?;
        loop {
            let mut events =
                [PollFd::new(&signals, PollFlags::IN), PollFd::new(command, PollFlags::IN)];
            rustix::io::retry_on_intr(|| poll(&mut events, None))?;
            if let Some(received) = signals.read_signal()? {
                if received.ssi_signo as i32 != libc::SIGCHLD && is_for_command(&received) {
                    command.signal(received.ssi_signo as i32);
                }
            } else if !events[1].revents().is_empty() {
                match command.next_status().map(follow) {
                    Some(Some(end)) => return Ok(end),
                    Some(None) => {}
                    None => paused(),
                }
            }
        }
    }
}

/// What the terminal sends has reached the command too, except a hang-up, which may go to the session
/// leader alone.
fn is_for_command(signal: &siginfo) -> bool {
    signal.ssi_code != libc::SI_KERNEL
        || matches!(signal.ssi_signo as i32, libc::SIGHUP | libc::SIGCONT | libc::SIGALRM)
}

/// How the command has ended. If it has only stopped, this process stops too.
fn follow(status: i32) -> Option<End> {
    if libc::WIFEXITED(status) {
        return Some(End::Exited(libc::WEXITSTATUS(status) as u8));
    } else if libc::WIFSIGNALED(status) {
        return Some(End::Killed(libc::WTERMSIG(status)));
    }
    raise_default(libc::WSTOPSIG(status));
    None
}

fn reap(child: Pid) -> Result<Option<End>> {
    loop {
        let mut status = 0;
        // SAFETY: the pointer is to a local integer.
        let changed =
            unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG | libc::WUNTRACED) };
        if Errno::result(changed)? == 0 {
            return Ok(None);
        }
        // Any other is an orphan of the session.
        if changed == child.as_raw()
            && let Some(end) = follow(status)
        {
            return Ok(Some(end));
        }
    }
}

impl End {
    /// Returns the same exit status, or kills this process with the same signal.
    pub fn propagate(self) -> ExitCode {
        match self {
            Self::Exited(status) => status.into(),
            Self::Killed(number) => {
                // The launcher's core would overwrite the command's.
                let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
                raise_default(number);
                (128 + number as u8).into()
            }
        }
    }
}

/// Takes the default action of a signal. A real-time signal stays pending.
fn raise_default(number: i32) {
    let Ok(known) = Signal::try_from(number) else { return };
    // SAFETY: no handler is installed.
    let _ = unsafe { signal(known, SigHandler::SigDfl) };
    send(getpid(), number);
    let only = SigSet::from(known);
    let _ = only.thread_unblock().and_then(|()| only.thread_block());
}

fn send(process: Pid, number: i32) {
    // SAFETY: the call takes no pointers.
    unsafe { libc::kill(process.as_raw(), number) };
}
