//! Proving at start that the kernel enforces. Programs can load and attach and yet deny nothing, as
//! when `bpf` is not an active security module, or when the verifier has removed a check.

pub mod child;

use std::fs::File;
use std::io::{self, BufRead as _, BufReader, ErrorKind, Write as _};
use std::os::fd::AsRawFd as _;
use std::os::unix::process::CommandExt as _;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use aya::maps::{InodeStorage, MapData};
use drp_common::hashing::Ticket;
use drp_common::maps::PROBE_KEY;
use drp_enforcer::{Grant, Limits, boot_clock};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::cgroup::Cgroup;
use crate::kernel::{Kernel, Unfit, pinned};
use crate::settings::Settings;

/// A small program that nearly every host has.
pub const SHELL: &str = "/bin/sh";
const LEASE: Duration = Duration::from_secs(600);

/// Confines a child in `cgroup`, as the session with this `key`, and fails unless each family of
/// hooks then denies it something that it could do before. The child goes on to start a program that
/// is granted by content. Returns whether that worked, which means that the kernel hashed it.
pub fn prove_denials(
    kernel: &mut Kernel,
    cgroup: &Cgroup,
    key: u64,
    settings: &Settings,
) -> Result<bool> {
    // A digest from an earlier daemon would pass for the kernel's own work.
    if let Ok(shell) = File::open(SHELL) {
        drop(pinned::<InodeStorage<MapData, Ticket>>("TICKETS")?.remove(&shell));
    }
    let grant = Grant {
        name: String::new(),
        token_digest: [0; 32],
        rules: settings.probe_rules.clone(),
        deadline: (boot_clock() + LEASE).into(),
        sync_deadline: None,
        limits: Limits::default(),
        reports_reads: false,
        is_strict: false,
    };
    let file = settings.socket.with_file_name("probe");
    File::options().append(true).create(true).open(&file)?;
    // A daemon may have crashed in the middle of its probe.
    kernel.remove(key)?;

    let mut child = Command::new("/proc/self/exe")
        .arg("--probe")
        .arg(file)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    let confine = || kernel.install(key, &grant, None);
    let missed = converse(&mut child, cgroup, confine);
    let status = child.wait()?;
    let allowed = kernel.counts(key).map_or(0, |counts| counts.allowed);
    kernel.remove(key)?;
    let missed = missed.context("cannot test that the kernel enforces")?;
    match missed.split_whitespace().count() {
        // A new set reports nothing until it is announced, and a daemon may have died before that.
        0 if key != PROBE_KEY && allowed == 0 => bail!("they do not report what they allow"),
        0 => Ok(status.success()),
        _ if child::ONLY_CGROUP_PROGRAMS_DENY == missed.trim() => bail!(
            "the programs are attached, but the kernel denied nothing; add `bpf` to `lsm=` on the \
             kernel's command line and reboot"
        ),
        _ => bail!(Unfit::because(format_args!(
            "it let a test process past the hooks for {}",
            missed.trim().replace(' ', ", ")
        ))),
    }
}

/// The other side of [`child::run`]. Returns the families of hooks that did not deny.
fn converse(
    child: &mut Child,
    cgroup: &Cgroup,
    confine: impl FnOnce() -> Result<()>,
) -> Result<String> {
    let (mut input, output) =
        child.stdin.take().zip(child.stdout.take()).context("it has no pipes")?;
    let mut lines = BufReader::new(output).lines();
    let mut hear = || lines.next().transpose()?.context("the test process has ended");
    hear()?;
    cgroup.enrol(child.id())?;
    input.write_all(b"\n")?;
    let denied = hear()?;
    if !denied.is_empty() {
        bail!("something else on this host already denies the tests for: {denied}");
    }
    confine()?;
    input.write_all(b"\n")?;
    hear()
}

/// A program that is granted by content is hashed as it starts, so it must not change while it runs.
/// Linux 6.11 to 6.12.1 allow that.
pub fn check_running_programs_are_immutable() -> Result<()> {
    // On a read-only filesystem, the daemon's own executable tells nothing.
    let is_busy = is_busy(Path::new("/proc/self/exe")).or_else(|_| is_running_copy_busy());
    if !is_busy.context("cannot test that a running program cannot be written")? {
        bail!(Unfit::because(
            "it lets a running program be rewritten (no ETXTBSY), unlike 6.12.2 and later"
        ));
    }
    Ok(())
}

fn is_busy(program: &Path) -> io::Result<bool> {
    match File::options().write(true).open(program) {
        Err(error) if error.kind() == ErrorKind::ExecutableFileBusy => Ok(true),
        opened => opened.map(|_| false),
    }
}

fn is_running_copy_busy() -> io::Result<bool> {
    let mut copy = File::from(memfd_create("sh", MemfdFlags::CLOEXEC)?);
    io::copy(&mut File::open(SHELL)?, &mut copy)?;
    let path = format!("/proc/self/fd/{}", copy.as_raw_fd());
    // The shell waits for commands until `wait` closes its input.
    let mut shell = Command::new(&path).arg0("sh").env_clear().stdin(Stdio::piped()).spawn()?;
    let is_busy = is_busy(Path::new(&path));
    shell.wait().and(is_busy)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_program_that_runs_is_busy() {
        assert!(is_running_copy_busy().unwrap());
        assert!(!is_busy(tempfile::NamedTempFile::new().unwrap().path()).unwrap());
    }
}
