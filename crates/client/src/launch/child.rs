//! The child's side of a launch: give up privileges, be confined, receive the token, exec. The
//! public steps are for a caller that forks for itself, as a rehearsal does.

use std::ffi::{OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io::{self, Seek as _, Write as _};
use std::os::fd::{IntoRawFd as _, OwnedFd, RawFd};
use std::os::unix::fs::{DirBuilderExt as _, MetadataExt as _};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt as _;
use std::path::Path;
use std::process::Command;

use anyhow::{Context as _, Result, ensure};
use drp_protocol::api::{LaunchRequest, SESSION_CAPABILITIES};
use drp_protocol::json;
use drp_protocol::reason::Refused;
use drp_protocol::receipt::Scope;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{Pid, geteuid, getppid};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

use super::fork::Unconfined;
use super::git_settings::GitSettings;
use super::{filter, handover, notifications};
use crate::daemon::Daemon;

/// On success the kernel enforces the receipt on this process, and the session's id has been sent
/// through `to_parent`. A sub-agent has no `launcher`: it may outlive its parent, and the outermost
/// launcher already has its programs hashed.
pub(super) fn confine(
    daemon: &Daemon,
    (request, scope): (&LaunchRequest, Result<Scope, Refused>),
    (process, launcher): (Unconfined, Option<Pid>),
    to_parent: UnixStream,
    program: &Path,
    warn: impl Fn(&str),
) -> Result<Command> {
    give_up_privileges(launcher)?;
    let launched = daemon.start_session(request).context("launch refused")?;
    // A newer daemon may accept a constraint that this launcher would have to apply.
    let scope = &scope.context("launch refused")?;
    // A daemon of another kind than was expected has confined nothing.
    ensure!(
        launched.token.unverified().enforcer.is_bpf() != drp_enforcer_landlock::is_inside_session(),
        "the daemon's token names another enforcer than the one that has this process"
    );
    process.finish_confining(launched.guards_ipc_and_namespaces).context("launch refused")?;
    let is_watched = launcher.is_some() && launched.token.unverified().enforcer.is_bpf();
    let listener = if is_watched { intercept(launched.show_programs, scope, &warn)? } else { None };
    handover::send(&to_parent, &launched.token.unverified().session_id, listener)?;
    launched.warnings.iter().for_each(|warning| warn(warning));

    let token = json::canonical(&json::value(&launched.token));
    let mut command = Command::new(program);
    if let Some(environment) = &scope.environment {
        let kept = std::env::vars_os().filter(|(name, _)| environment.keeps(name));
        command.env_clear().envs(kept).envs(&environment.set);
    }
    command.env("DRP_TOKEN_FD", sealed("drp-token", &token)?.to_string());
    command.env(
        "DRP_INSTRUCTIONS_FD",
        sealed("drp-instructions", &launched.instructions)?.to_string(),
    );
    if let Some(directory) = &launched.temporary_directory {
        match own_directory(Path::new(directory)) {
            Ok(()) => drop(command.env("TMPDIR", directory)),
            Err(error) => warn(&format!("{directory} is not used as TMPDIR: {error}")),
        }
    }
    Ok(command)
}

/// Has the calls that need the launcher wait for it, if there are any.
fn intercept(shows_programs: bool, scope: &Scope, warn: impl Fn(&str)) -> Result<Option<OwnedFd>> {
    let mut calls =
        Vec::from_iter(GitSettings::of(scope).is_granted().then_some(notifications::RENAME));
    calls.extend(notifications::EXECS.iter().filter(|_| shows_programs));
    match (!calls.is_empty()).then(|| notifications::intercept(&calls)).transpose() {
        Err(error) if !shows_programs => {
            warn(&format!(
                "git's settings cannot be changed at all, since seccomp gives no listener: {error}"
            ));
            Ok(None)
        }
        listener => listener.context("cannot have programs hashed; grant them with --run"),
    }
}

/// Applies the parts of the sandbox that a process can only apply to itself: no capabilities, the
/// seccomp filter, and no inherited descriptors. With a `launcher`, which must be its parent, it is
/// killed when that dies. [`Unconfined::finish_confining`] completes the filter.
pub fn give_up_privileges(launcher: Option<Pid>) -> Result<()> {
    drop_capabilities().context("cannot give up privileges")?;
    if let Some(launcher) = launcher {
        // The daemon ends the session if the launcher is killed. This works while no daemon runs.
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        ensure!(getppid() == launcher, "the launcher has ended");
        filter::stop_piped_core_dumps().context("cannot turn off core dumps")?;
    }
    filter::apply().context("cannot apply the seccomp filter")?;
    close_inherited_on_exec().context("cannot close inherited descriptors")
}

/// Creates the session's `TMPDIR`. This runs confined, so it can create only what the receipt
/// grants.
fn own_directory(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_err() {
        // Another session of the receipt may be making it too.
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    }
    let found = path.symlink_metadata()?;
    ensure!(
        found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & 0o022 == 0,
        "it is not a directory of your own; remove it, or issue a new receipt"
    );
    Ok(())
}

/// Returns only if the program could not be started.
pub fn exec(command: &mut Command, name: &OsStr, arguments: &[OsString]) -> io::Error {
    command.arg0(name).args(arguments).exec()
}

/// With `no_new_privs`, neither a set-uid program nor being root brings a capability back.
fn drop_capabilities() -> Result<()> {
    prctl::set_no_new_privs()?;
    let (mut held, allowed) =
        (capabilities(None)?, CapabilitySet::from_bits_retain(SESSION_CAPABILITIES));
    for set in [&mut held.effective, &mut held.permitted, &mut held.inheritable] {
        *set &= allowed;
    }
    Ok(set_capabilities(None, held)?)
}

#[expect(unsafe_code, reason = "no crate in use wraps close_range")]
fn close_inherited_on_exec() -> nix::Result<()> {
    // SAFETY: the call takes no pointers, and with this flag it closes nothing before the exec.
    let result =
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) };
    nix::errno::Errno::result(result).map(drop)
}

/// Puts `text` in a sealed memfd, and returns a descriptor that survives the exec.
pub fn sealed(name: &str, text: &str) -> Result<RawFd> {
    let mut file = File::from(memfd_create(name, MFdFlags::MFD_ALLOW_SEALING)?);
    file.write_all(text.as_bytes())?;
    file.rewind()?;
    let seals = SealFlag::F_SEAL_WRITE
        | SealFlag::F_SEAL_GROW
        | SealFlag::F_SEAL_SHRINK
        | SealFlag::F_SEAL_SEAL;
    fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
    Ok(file.into_raw_fd())
}
