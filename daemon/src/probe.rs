//! Proving a real denial at start. Programs can load and attach and yet enforce nothing.

use std::fs::File;
use std::io::{self, ErrorKind, Read as _, Write as _};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::scope::Rules;

use crate::cgroup::Cgroup;
use crate::kernel::{Kernel, boot_clock};
use crate::session::new_id;

/// Confines a child to an empty scope, and fails unless the kernel then refuses it an open that
/// it could do before.
pub fn prove_denial(kernel: &mut Kernel) -> Result<()> {
    let cgroup = Cgroup::create(&format!("probe-{}", new_id()?))?;
    let deadline = boot_clock() + Duration::from_secs(600);
    let denied = kernel
        .install(cgroup.id, Digest([0; 32]), &Compiled::new(Rules::default())?, deadline)
        .and_then(|()| run_probe(&cgroup));
    if cgroup.try_remove() {
        kernel.remove(cgroup.id)?;
    }
    ensure!(
        denied.context("cannot test that the kernel enforces")?,
        "the programs are attached, but the kernel denied nothing; add `bpf` to `lsm=` on the \
         kernel's command line and reboot"
    );
    Ok(())
}

fn run_probe(cgroup: &Cgroup) -> Result<bool> {
    let mut child = Command::new("/proc/self/exe")
        .arg("--probe")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut output = child.stdout.take().context("the probe has no output")?;
    let enrolled = output.read_exact(&mut [0]).and_then(|()| cgroup.enrol(child.id()));
    // This closes the probe's input, which tells it to go on.
    let status = child.wait()?;
    enrolled?;
    Ok(status.success())
}

/// The child's part. It succeeds if it is refused.
pub fn be_probed() -> Result<()> {
    File::open("/")?;
    io::stdout().write_all(b"\n")?;
    io::stdin().read_to_end(&mut Vec::new())?;
    ensure!(
        File::open("/").is_err_and(|error| error.kind() == ErrorKind::PermissionDenied),
        "the probe was let through"
    );
    Ok(())
}
