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
use drp_client::launch::{End, Forked, GitSettings, Signals, Unconfined, child, fork};
use drp_client::rehearsal::overlay::{self, KERNEL_FILESYSTEMS, SHARED_MEMORY};
use drp_client::rehearsal::scratch::{self, Scratch};
use drp_common::verdict::Operation::{Delete, Read, Run, Write};
use drp_protocol::api::{RehearseRequest, Rehearsed};
use drp_protocol::scope::{Boundary, Resource, Verb};
use jiff::SignedDuration;

use crate::{output, terminal};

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
        let (signals, terminal) = (Signals::block()?, terminal::Saved::now());
        // A supervisor must see the same files, so the overlay comes before the command's process.
        let mut read_only = Vec::new();
        let enter = || enter_overlay(&scratch, places, draft).map(|found| read_only = found);
        let started = match fork(daemon, false, GitSettings::default(), enter)? {
            Forked::Launcher(started) => started,
            Forked::Command(process) => {
                drop(from_child);
                let Err(error) = signals
                    .restore()
                    .and_then(|()| self.exec(process, &read_only, to_parent, &program));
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
                pid: started.pid(),
                scope: open.scope(),
                boundaries: open.boundaries(),
                seconds: self.timeout.as_secs().unsigned_abs(),
            };
            let id = daemon.start_rehearsal(&request)?;
            from_child.write_all(&[daemon.status()?.guards_ipc_and_namespaces.into()])?;
            Ok((id, read_only))
        };
        let begun = begin();
        drop(from_child);
        let end = started.wait(&signals, || ())?;
        let rehearsed = begun.and_then(|(id, read_only)| Ok((daemon.rehearsal(&id)?, read_only)));
        drop(scratch);
        terminal.restore();
        terminal::reset_display();
        signals.restore()?;
        let (rehearsed, read_only) = rehearsed?;
        Ok(Outcome { rehearsed, end, read_only })
    }

    fn exec(
        &self,
        mut process: Unconfined,
        read_only: &[PathBuf],
        mut parent: UnixStream,
        program: &Path,
    ) -> Result<std::convert::Infallible> {
        process.check_prepared()?;
        terminal::reopen();
        child::give_up_privileges(Some(process.parent))?;
        serde_json::to_writer(
            &parent,
            &Vec::from_iter(read_only.iter().map(|path| path.as_os_str())),
        )?;
        parent.shutdown(Shutdown::Write)?;
        let mut is_guarded = [0];
        if parent.read_exact(&mut is_guarded).is_err() {
            // It has not been confined, and the parent says why.
            std::process::exit(crate::exit::LAUNCH_REFUSED.into());
        }
        process.finish_confining(is_guarded == [1])?;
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

/// Returns the directories that could not have an overlay.
fn enter_overlay(scratch: &Scratch, places: &Places, draft: &Draft) -> Result<Vec<PathBuf>> {
    let busy = Vec::from_iter(
        [&places.project, &places.home].into_iter().chain(&places.temporary).cloned(),
    );
    let sockets = draft.entries().filter_map(|entry| match &entry.resource {
        Resource::Unix(glob) if glob.as_path().is_some() => Some(paths::fixed_part(glob).0),
        _ => None,
    });
    overlay::enter(scratch.path(), &busy, &Vec::from_iter(sockets))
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
