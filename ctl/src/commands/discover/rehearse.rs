//! Running the command in the overlay, confined, while the daemon notes what it does.

use std::ffi::OsString;
use std::io::{self, Read as _, Write as _};
use std::net::Shutdown;
use std::os::fd::AsFd as _;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result, anyhow};
use drp_authoring::discovery::Places;
use drp_authoring::programs::locate;
use drp_authoring::{Draft, paths};
use drp_client::Daemon;
use drp_client::launch::{End, Signals, child};
use drp_client::rehearsal::overlay::{self, KERNEL_FILESYSTEMS, SHARED_MEMORY};
use drp_client::rehearsal::scratch::{self, Scratch};
use drp_common::verdict::Operation::{Delete, Read, Run, Write};
use drp_protocol::api::{RehearseRequest, Rehearsed};
use drp_protocol::scope::{Boundary, Resource, Verb};
use jiff::SignedDuration;
use nix::unistd::{ForkResult, Pid, fork, getpid};

use super::terminal;
use crate::output;

/// What is granted outside the overlay, since it has no lasting effect.
const HARMLESS: [&str; 12] = [
    "file:///:read",
    "file:///proc/**:read",
    "file:///sys/**:read",
    "file:///dev:read",
    "file:///dev/ptmx:read",
    "file:///dev/ptmx:write",
    "file:///dev/pts/ptmx:read",
    "file:///dev/pts/ptmx:write",
    "file:///dev/full:write",
    "file:///proc/self/task/*/comm:write",
    "tcp://localhost:*:listen",
    "udp://localhost:*:listen",
];

pub struct Rehearsal<'a> {
    pub command: &'a [OsString],
    pub instructions: &'a str,
    pub timeout: SignedDuration,
    /// Whether the command's output goes to standard error.
    pub stdout_to_stderr: bool,
}

/// The result of a rehearsal.
pub struct Outcome {
    pub rehearsed: Rehearsed,
    pub end: End,
    /// The directories that could not be written, for lack of an overlay.
    pub read_only: Vec<PathBuf>,
}

impl Rehearsal<'_> {
    /// `draft` has the boundaries, and what is really let through.
    pub fn run(&self, daemon: &Daemon, draft: &Draft, places: &Places) -> Result<Outcome> {
        let name = self.command.first().context("there is no command; give one after `--`")?;
        let program =
            locate(name).with_context(|| format!("{}: command not found", name.display()))?;
        let (scratch, (mut from_child, to_parent)) = (Scratch::new()?, UnixStream::pair()?);
        let (signals, launcher, terminal) = (Signals::block()?, getpid(), terminal::Saved::now());
        #[expect(unsafe_code, reason = "the child must run our code before it execs")]
        // SAFETY: `drpctl` has started no thread, so the child may do anything that the parent could.
        let child = match unsafe { fork() }.context("cannot start a process")? {
            ForkResult::Parent { child } => child,
            ForkResult::Child => {
                drop(from_child);
                let Err(error) = signals.restore().and_then(|()| {
                    self.exec_in_overlay(&scratch, places, draft, launcher, to_parent, &program)
                });
                output::note(format_args!("{error:#}"));
                // The scratch directory is the parent's to remove.
                std::process::exit(crate::exit::LAUNCH_REFUSED.into());
            }
        };
        drop(to_parent);

        let mut begin = || -> Result<(String, Vec<PathBuf>)> {
            let mut told = Vec::new();
            from_child.read_to_end(&mut told)?;
            let read_only: Vec<OsString> =
                serde_json::from_slice(&told).map_err(|_| anyhow!("the command was not run"))?;
            let read_only = Vec::from_iter(read_only.into_iter().map(PathBuf::from));
            let open = with_overlay_grants(draft.clone(), &read_only)?;
            let request = RehearseRequest {
                pid: child.as_raw().unsigned_abs(),
                scope: open.scope(),
                boundaries: open.boundaries(),
                seconds: self.timeout.as_secs().unsigned_abs(),
            };
            let id = daemon.start_rehearsal(&request)?;
            from_child.write_all(b"!")?;
            Ok((id, read_only))
        };
        let begun = begin();
        drop(from_child);
        let end = signals.forward_until_exit(child)?;
        let rehearsed = begun.and_then(|(id, read_only)| Ok((daemon.rehearsal(&id)?, read_only)));
        drop(scratch);
        terminal.restore();
        signals.restore()?;
        let (rehearsed, read_only) = rehearsed?;
        Ok(Outcome { rehearsed, end, read_only })
    }

    fn exec_in_overlay(
        &self,
        scratch: &Scratch,
        places: &Places,
        draft: &Draft,
        launcher: Pid,
        mut parent: UnixStream,
        program: &Path,
    ) -> Result<std::convert::Infallible> {
        let busy = Vec::from_iter(
            [&places.project, &places.home].into_iter().chain(&places.temporary).cloned(),
        );
        let sockets = draft.entries().filter_map(|entry| match &entry.resource {
            Resource::Unix(glob) if glob.as_path().is_some() => Some(paths::fixed_part(glob).0),
            _ => None,
        });
        let read_only = overlay::enter(scratch.path(), &busy, &Vec::from_iter(sockets))?;
        terminal::reopen();
        child::give_up_privileges(Some(launcher))?;
        serde_json::to_writer(
            &parent,
            &Vec::from_iter(read_only.iter().map(|path| path.as_os_str())),
        )?;
        parent.shutdown(Shutdown::Write)?;
        if parent.read_exact(&mut [0]).is_err() {
            // It has not been confined, and the parent says why.
            std::process::exit(crate::exit::LAUNCH_REFUSED.into());
        }
        let mut command = Command::new(program);
        command.env(
            "DRP_INSTRUCTIONS_FD",
            child::sealed("drp-instructions", self.instructions)?.to_string(),
        );
        if self.stdout_to_stderr {
            command.stdout(io::stderr().as_fd().try_clone_to_owned()?);
        }
        let error = child::exec(&mut command, &self.command[0], &self.command[1..]);
        Err(error).with_context(|| format!("cannot start {}", program.display()))
    }
}

/// Adds every right to all that the overlay covers.
fn with_overlay_grants(mut draft: Draft, read_only: &[PathBuf]) -> Result<Draft> {
    let covered = paths::children(Path::new("/"))
        .filter(|top| !KERNEL_FILESYSTEMS.iter().any(|own| top == Path::new(own)));
    for top in covered.chain([SHARED_MEMORY.into()]) {
        draft.add_paths(&paths::literal(&top).and_below(), &[Read, Write, Delete, Run]);
    }
    for entry in HARMLESS {
        draft.grants.push(entry.parse()?);
    }
    draft.boundaries.push(format!("deny:*:file:///**/{}*/**", scratch::PREFIX).parse()?);
    // A pipe can be written even on a read-only mount.
    let unwritable = |path: &PathBuf| Boundary {
        resource: Resource::File(paths::literal(path).and_below()),
        verb: Some(Verb::Kernel(Write)),
    };
    draft.boundaries.extend(read_only.iter().map(unwritable));
    Ok(draft)
}
