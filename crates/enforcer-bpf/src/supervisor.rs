//! The root process's main thread. It gets the kernel to enforce, starts the core, and from then on
//! only starts helpers and waits for signals.
//!
//! If the core ends, so does this process, and the kernel kills the core if this one ends. Sessions
//! stay confined meanwhile, since the programs and their maps are pinned.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::process::ExitCode;
use std::sync::{Arc, mpsc};
use std::thread;

use anyhow::{Context as _, Result, bail};
use drp_enforcer::Enforcer;
use drp_privsep::helper::{self, Role};
use drp_privsep::{Channel, Message, root_owned, seccomp, syscalls};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use rustix::event::{PollFd, PollFlags, poll};

use crate::helpers::{Helpers, Spawn};
use crate::process::Process;
use crate::service::BpfEnforcer;
use crate::settings::Settings;
use crate::startup::{self, Diagnostics, Enforcing, HostLock};

enum Event {
    Signal(Signal),
    Spawn(Spawn),
}

/// Runs the daemon until it is told to stop, or the core ends. The process must have one thread.
pub fn run(_: &HostLock, settings: &Settings) -> Result<ExitCode> {
    root_owned::directory(settings.socket.parent().unwrap_or(&settings.socket), 0o755)?;
    let Enforcing { kernel, hashes_programs, diagnostics } = startup::enforce(settings)?;
    let (events, received) = mpsc::channel();
    let requests = events.clone();
    let helpers = Helpers::new(settings, move |spawn| drop(requests.send(Event::Spawn(spawn))))?;
    let enforcer = Arc::new(BpfEnforcer::new(settings, kernel, hashes_programs, helpers)?);

    release_free_memory();
    seccomp::allow_only(syscalls::SUPERVISOR)?;
    let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGCHLD]);
    signals.thread_block()?;
    let setup = Message { bytes: settings.core_setup.clone(), descriptors: Vec::new() };
    let (core, control) =
        helper::spawn(Role::Core, Some(&settings.core), setup).context("cannot start the core")?;
    let core = Pid::from_raw(core.id().cast_signed());
    thread::spawn(move || serve(enforcer, &control, diagnostics));
    thread::spawn(move || forward_signals(signals, &events));

    let outcome = supervise(core, &received);
    drop(fs::remove_file(&settings.socket));
    outcome
}

/// Loading the programs takes some MiB of heap, which this process never needs again.
#[expect(unsafe_code, reason = "no crate in use wraps malloc_trim")]
fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}

fn supervise(core: Pid, events: &mpsc::Receiver<Event>) -> Result<ExitCode> {
    // Only this thread reaps, so the numbers of its children are never reused while it holds them.
    let (mut relay, mut readers): (Option<Pid>, _) = (None, HashSet::new());
    loop {
        match events.recv()? {
            Event::Spawn(Spawn { role, account, setup, reply }) => {
                let started =
                    helper::spawn(role, Some(&account), setup).and_then(|(child, channel)| {
                        let pid = Pid::from_raw(child.id().cast_signed());
                        readers.extend((role == Role::FileReader).then_some(pid));
                        if role == Role::Relay
                            && let Some(last) = relay.replace(pid)
                        {
                            kill(last, Signal::SIGKILL)?;
                        }
                        Ok((Process::open(child.id())?, channel))
                    });
                drop(reply.send(started));
            }
            Event::Signal(Signal::SIGCHLD) => {
                while let Ok(status) =
                    waitpid(None, Some(WaitPidFlag::WNOHANG | WaitPidFlag::WUNTRACED))
                    && let Some(ended) = status.pid()
                {
                    let was_reader = readers.remove(&ended);
                    if matches!(status, WaitStatus::Stopped(..)) {
                        // Its user must not be able to suspend the watch on their files.
                        was_reader.then(|| kill(ended, Signal::SIGKILL));
                        continue;
                    }
                    relay.take_if(|relay| *relay == ended);
                    match status {
                        // It has said why itself.
                        WaitStatus::Exited(_, code) if ended == core => {
                            return Ok((code as u8).into());
                        }
                        WaitStatus::Signaled(_, signal, _) if ended == core => {
                            bail!(
                                "the core was killed by {signal}; sessions stay confined, so start drpd again"
                            )
                        }
                        _ => {}
                    }
                }
            }
            Event::Signal(_) => kill(core, Signal::SIGTERM)?,
        }
    }
}

fn forward_signals(signals: SigSet, events: &mpsc::Sender<Event>) -> Result<()> {
    seccomp::allow_only(syscalls::SIGNAL_WAITER)?;
    while events.send(Event::Signal(signals.wait()?)).is_ok() {}
    Ok(())
}

/// Answers the core, under a narrower filter. If this fails, the core finds its channel closed.
fn serve(enforcer: Arc<dyn Enforcer>, control: &Channel, diagnostics: Diagnostics) {
    if let Err(error) = seccomp::allow_only(syscalls::ENFORCER) {
        return tracing::error!("{error:#}");
    }
    thread::spawn(|| forward(diagnostics));
    drop(drp_enforcer::serve(&enforcer, control));
}

fn forward(mut diagnostics: Diagnostics) -> io::Result<()> {
    loop {
        rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&diagnostics, PollFlags::IN)], None))?;
        diagnostics.flush();
    }
}
