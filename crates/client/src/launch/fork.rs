//! Making the process that is to be confined, as its daemon's enforcer needs it made.

use anyhow::{Context as _, Result};
use drp_enforcer_landlock::RuntimeDir;
use drp_enforcer_landlock::launch::{
    self as landlock, Confinement, RenameStandIn, Side, Supervised,
};
use drp_protocol::api::DEFAULT_SOCKET;
use nix::unistd::{ForkResult, Pid, getpid};

use super::filter;
use super::git_settings::GitSettings;
use super::signals::{End, Signals};
use crate::daemon::Daemon;

/// Which process [`fork`] has returned in.
pub enum Forked {
    /// The one that called it.
    Launcher(Started),
    /// The new one.
    Command(Unconfined),
}

/// The launcher's hold on the command.
pub enum Started {
    /// It is the launcher's child.
    Child(Pid),
    /// It is the child of the landlock enforcer's supervisor.
    Supervised(Supervised),
}

/// The command's process, before it is confined.
pub struct Unconfined {
    /// It is to be killed if this dies.
    pub parent: Pid,
    confinement: Option<Confinement>,
    prepared: Result<()>,
}

/// Forks, with `prepare` run before the new process does anything else. The caller must have one thread,
/// and must have [blocked](Signals::block) its signals. A sub-agent, which `is_nested`, needs no
/// supervisor of its own.
pub fn fork(
    daemon: &Daemon,
    is_nested: bool,
    git: GitSettings,
    prepare: impl FnOnce() -> Result<()>,
) -> Result<Forked> {
    if daemon.is_users() && !is_nested {
        drp_enforcer_landlock::requirements::check()?;
        // This starts the daemon or, if it runs, resets its idle timer, so the supervisor finds it.
        daemon.connect()?;
        let runtime = RuntimeDir::of_socket(daemon.socket());
        let stand_in: RenameStandIn =
            Box::new(move |directory, from, to| git.stand_in_for_rename(directory, from, to));
        return Ok(match landlock::fork(&runtime, DEFAULT_SOCKET, stand_in, prepare)? {
            Side::Launcher(supervised) => Forked::Launcher(Started::Supervised(supervised)),
            Side::Command(confinement) => Forked::Command(Unconfined {
                parent: Pid::from_raw(confinement.supervisor),
                confinement: Some(confinement),
                prepared: Ok(()),
            }),
        });
    }
    let parent = getpid();
    #[expect(unsafe_code, reason = "the child must run our code before it execs")]
    // SAFETY: this is the only thread, so the child may do anything that the parent could.
    match unsafe { nix::unistd::fork() }.context("cannot start a process")? {
        ForkResult::Parent { child } => Ok(Forked::Launcher(Started::Child(child))),
        ForkResult::Child => {
            Ok(Forked::Command(Unconfined { parent, confinement: None, prepared: prepare() }))
        }
    }
}

impl Started {
    /// The command's process id.
    pub fn pid(&self) -> u32 {
        match self {
            Self::Child(pid) => pid.as_raw(),
            Self::Supervised(supervised) => supervised.pid(),
        }
        .unsigned_abs()
    }

    /// Passes signals on to the command, and stops when it stops, until it ends. `paused` is called when
    /// a supervisor says that the daemon has paused the session.
    pub fn wait(&self, signals: &Signals, paused: impl Fn()) -> Result<End> {
        match self {
            Self::Child(pid) => signals.forward_until_exit(*pid),
            Self::Supervised(supervised) => signals.forward_to_supervised(supervised, paused),
        }
    }
}

impl Unconfined {
    /// Fails if `prepare` did.
    pub fn check_prepared(&mut self) -> Result<()> {
        std::mem::replace(&mut self.prepared, Ok(()))
    }

    /// Applies what the process must apply to itself once the daemon has enrolled it. The argument is
    /// what the daemon has said in its reply to the launch, or in its status.
    pub fn finish_confining(self, guards_ipc_and_namespaces: bool) -> Result<()> {
        match self.confinement {
            Some(confinement) => confinement.apply(),
            // It shares its parent's Landlock domain, and could otherwise trace the parent.
            None if drp_enforcer_landlock::is_inside_session() => drp_enforcer_landlock::isolate(),
            None => filter::apply_for_bpf(guards_ipc_and_namespaces),
        }
    }
}
