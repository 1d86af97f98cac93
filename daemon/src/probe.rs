//! Proving a real denial at start. Programs can load and attach and yet enforce nothing.

use std::fs::File;
use std::io::{self, ErrorKind, Read as _, Write as _};
use std::os::unix::process::CommandExt as _;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use aya::maps::{InodeStorage, MapData};
use drp_common::hashing::Ticket;
use drp_common::maps::Tally;
use drp_protocol::api::Hashing;
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::scope::Rules;

use crate::cgroup::Cgroup;
use crate::kernel::{Kernel, boot_clock, pinned};
use crate::session::new_id;

/// A small program that nearly every host has.
const SHELL: &str = "/bin/sh";

/// Confines a child, and fails unless the kernel then refuses it an open that it could do before.
/// The child goes on to start a program that is granted by content, which shows who must hash.
pub fn prove_denial(kernel: &mut Kernel) -> Result<Hashing> {
    // A digest from an earlier daemon would pass for the kernel's own work.
    if let Ok(shell) = File::open(SHELL) {
        drop(pinned::<InodeStorage<MapData, Ticket>>("TICKETS")?.remove(&shell));
    }
    let shell = Digest::of(std::fs::read(SHELL).unwrap_or_default());
    let grants = vec!["file:///*/**:read".parse()?, shell.to_string().parse()?];
    let scope = Compiled::new(Rules { grants, boundaries: Vec::new() })?;
    let cgroup = Cgroup::create(&format!("probe-{}", new_id()?))?;
    let deadline = boot_clock() + Duration::from_secs(600);
    let outcome = kernel
        .install(cgroup.id, Digest([0; 32]), &scope, deadline, Tally::default())
        .and_then(|()| run_probe(&cgroup));
    if cgroup.try_remove() {
        kernel.remove(cgroup.id)?;
    }
    outcome.context("cannot test that the kernel enforces")?.context(
        "the programs are attached, but the kernel denied nothing; add `bpf` to `lsm=` on the \
         kernel's command line and reboot",
    )
}

/// `None` if the child was not refused.
fn run_probe(cgroup: &Cgroup) -> Result<Option<Hashing>> {
    let mut child = Command::new("/proc/self/exe")
        .arg("--probe")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    let mut output = child.stdout.take().context("the probe has no output")?;
    let enrolled = output.read_exact(&mut [0]).and_then(|()| cgroup.enrol(child.id()));
    // This closes the probe's input, which tells it to go on.
    let status = child.wait()?;
    enrolled?;
    let was_refused = output.read_exact(&mut [0]).is_ok();
    Ok(was_refused.then_some(if status.success() { Hashing::Ima } else { Hashing::Daemon }))
}

/// The child's part. It writes a line when it is ready, and another if it is refused.
pub fn be_probed() -> Result<()> {
    File::open("/")?;
    io::stdout().write_all(b"\n")?;
    io::stdin().read_to_end(&mut Vec::new())?;
    ensure!(
        File::open("/").is_err_and(|error| error.kind() == ErrorKind::PermissionDenied),
        "the probe was let through"
    );
    io::stdout().write_all(b"\n")?;
    Err(Command::new(SHELL).args(["-c", ":"]).env_clear().exec().into())
}
