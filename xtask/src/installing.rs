//! Both ways of installing, each under systemd in a guest.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::guest::{Guest, Mode};
use crate::kernels::Series;
use crate::shell::{Run as _, cache, idle_cargo, project, say};
use crate::tasks::{Programs, on_both_at_once, words};

/// Installs the last commit as a user would, with the time that the guests leave idle.
pub fn from_git() -> Result<Programs> {
    say("installing the last commit with `cargo install --git`");
    let commit = Command::new("git").args(["rev-parse", "HEAD"]).read()?;
    // Cargo takes what it built from a repository to be current, whatever the commit.
    let all = cache().join("installed");
    let root = all.join(commit.trim());
    if all.exists() && !root.exists() {
        std::fs::remove_dir_all(all)?;
    }
    idle_cargo()
        .args(["install", "--quiet", "--locked", "--force", "--rev", commit.trim(), "--git"])
        .arg(format!("file://{}", project().display()))
        .args(["drpd", "drpctl", "--root"])
        .arg(&root)
        .arg("--target-dir")
        .arg(root.join("build"))
        .run()?;
    Ok(["drpd", "drpctl"].map(|name| (name.to_owned(), root.join("bin").join(name))).to_vec())
}

/// The package is tried on one kernel, and `drpd install` on the other.
pub fn test(programs: &Programs, package: PathBuf) -> Result<()> {
    // A guest has no other packages on record, so what this one depends on is checked here.
    Command::new("apt-get").args(["install", "--simulate"]).arg(&package).read()?;
    let package = vec![("drp.deb".to_owned(), package)];
    on_both_at_once(|kernel| {
        let (way, programs) =
            if kernel == Series::V6_12 { ("package", &package) } else { ("cargo", programs) };
        let command = words(&["/src/xtask/guest/under-systemd", way]);
        let status = Guest { kernel, programs, command: &command, mode: Mode::Systemd }.run()?;
        ensure!(status == 0, "the installation by {way} failed on Linux {}", kernel.name());
        Ok(())
    })
}
