//! `drpctl launch`. The launcher forks. The child has itself confined and becomes the command; the
//! parent stays outside the session, stands in for the child, and says how it ended.

pub mod child;
mod filter;
mod git_watch;
mod handover;
mod loopback;
pub mod parent;
mod pauses;
mod progress;
mod starts;
mod summary;

use std::ffi::OsString;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc;

use anyhow::{Context as _, Result};
use drp_authoring::files;
use drp_authoring::programs::locate;
use drp_protocol::api::LaunchRequest;
use drp_protocol::cgroups;
use nix::unistd::{ForkResult, Pid, fork, getpid};

use self::git_watch::GitWatch;
use self::parent::{End, Signals};
use crate::acta::manifest;
use crate::client::Daemon;
use crate::input::ReceiptFlag;
use crate::output;

const CANNOT_EXECUTE: u8 = 126;
const NOT_FOUND: u8 = 127;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    receipt: ReceiptFlag,
    /// The instructions about to be used, which must be the signed ones, and stay so [default: the
    /// receipt's]
    #[arg(long, value_name = "FILE")]
    instructions: Option<PathBuf>,
    /// The description of the model that the receipt is bound to. It is measured, and watched
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// The agent's manifests, whose id and version then go in each decision receipt
    #[arg(long, value_name = "FILE")]
    manifest: Option<PathBuf>,
    /// Log the first read of each file. Otherwise reads are only counted
    #[arg(long)]
    log_reads: bool,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<ExitCode> {
    let is_inside = is_inside_session();
    let request = LaunchRequest {
        receipt: files::receipt_text(&arguments.receipt.receipt)?,
        instructions: arguments.instructions.as_deref().map(files::instructions).transpose()?,
        command: arguments.command.iter().map(|word| word.to_string_lossy().into_owned()).collect(),
        end_with_parent: true,
        manifests: arguments
            .manifest
            .as_deref()
            .map(manifest::read)
            .transpose()?
            .unwrap_or_default(),
        log_reads: arguments.log_reads,
        model: arguments.model.as_deref().map(for_daemon).transpose()?,
        instructions_file: arguments
            .instructions
            .as_deref()
            .filter(|path| !is_inside && can_be_watched(path))
            .map(for_daemon)
            .transpose()?,
    };
    let (name, rest) =
        arguments.command.split_first().context("there is no command; give one after `--`")?;
    let Some(program) = locate(name) else {
        output::note(format_args!("{}: command not found", name.display()));
        return Ok(NOT_FOUND.into());
    };

    if !is_inside {
        loopback::warn_if_blocked(&request.receipt);
    }
    // The outermost launcher watches, and may read what this one may not.
    let git = (!is_inside).then(GitWatch::begin).flatten();
    let (from_child, to_parent) = UnixStream::pair()?;
    let (signals, launcher) = (Signals::block()?, getpid());
    #[expect(unsafe_code, reason = "the child must run our code before it execs")]
    // SAFETY: `drpctl` has started no thread yet, so the child may do anything that the parent could.
    match unsafe { fork() }.context("cannot start a process")? {
        ForkResult::Child => {
            signals.restore()?;
            // Hashing a model takes as long as it takes.
            let daemon = &if request.model.is_some() { daemon.patient() } else { daemon.clone() };
            let mut command = child::confine(
                daemon,
                &request,
                Some(launcher).filter(|_| !is_inside),
                to_parent,
                &program,
            )?;
            let error = child::exec(&mut command, name, rest);
            output::note(format_args!("cannot start {}: {error}", program.display()));
            Ok(if error.kind() == io::ErrorKind::NotFound { NOT_FOUND } else { CANNOT_EXECUTE }
                .into())
        }
        ForkResult::Parent { child } => {
            drop(to_parent);
            let session = listen_to(from_child, child, daemon.clone(), request.model.is_some())?;
            let end = signals.stand_in_for(child)?;
            if let Ok(session) = session.recv() {
                signals.allow_interruption();
                if matches!(end, End::Killed(libc::SIGKILL)) {
                    summary::await_daemon(daemon);
                }
                summary::print(daemon, &session);
                git.inspect(GitWatch::report);
            }
            Ok(end.repeat())
        }
    }
}

/// The daemon knows for itself. This only decides what is worth asking for.
pub fn is_inside_session() -> bool {
    is_in_cgroup("").unwrap_or_else(|error| error.kind() == io::ErrorKind::PermissionDenied)
}

pub fn is_rehearsal() -> bool {
    is_in_cgroup("rehearsal-").unwrap_or(false)
}

fn is_in_cgroup(start: &str) -> io::Result<bool> {
    let membership = std::fs::read_to_string("/proc/self/cgroup")?;
    let session = cgroups::path_in(&membership).and_then(cgroups::session_at);
    Ok(session.is_some_and(|name| name.starts_with(start)))
}

fn for_daemon(path: &Path) -> Result<String> {
    let absolute = std::path::absolute(path)?.into_os_string().into_string();
    absolute.ok().with_context(|| format!("the path of {} is not UTF-8; rename it", path.display()))
}

/// A pipe, or a descriptor such as `/dev/stdin`, has been read once and for all.
fn can_be_watched(path: &Path) -> bool {
    path.is_file()
        && !["/dev/stdin", "/dev/fd", "/proc"].iter().any(|special| path.starts_with(special))
}

/// Starts the thread that learns the session's id, and goes on to show the daemon its programs.
fn listen_to(
    child: UnixStream,
    pid: Pid,
    daemon: Daemon,
    has_model: bool,
) -> Result<mpsc::Receiver<String>> {
    let (sender, receiver) = mpsc::channel();
    let listen = move || {
        if has_model {
            progress::show(&daemon, &child);
        }
        let Some((session, held_starts)) = handover::receive(&child) else { return };
        drop(sender.send(session.clone()));
        if !is_inside_session() {
            let daemon = daemon.clone();
            drop(std::thread::Builder::new().spawn(move || pauses::report(&daemon, &session, pid)));
        }
        if let Some(listener) = held_starts {
            starts::attend(&daemon, listener);
        }
    };
    std::thread::Builder::new().spawn(listen).context("cannot start a thread")?;
    Ok(receiver)
}
