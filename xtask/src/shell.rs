//! Running other programs.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context as _, Result, ensure};

/// The root of the workspace.
pub fn project() -> PathBuf {
    let xtask = std::env::var_os("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
    Path::new(&xtask).parent().unwrap_or(Path::new("/")).to_owned()
}

/// Where these tasks keep what they download and build.
pub fn cache() -> PathBuf {
    project().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into())).join("xtask")
}

/// The cargo that is running this task. It does not get the variables that describe this package,
/// which would make build scripts that watch them run again.
pub fn cargo() -> Command {
    for_another_package(Command::new(cargo_program()))
}

/// The same, with only the time that others leave idle.
pub fn idle_cargo() -> Command {
    let mut nice = Command::new("nice");
    nice.arg("-n19").arg(cargo_program());
    for_another_package(nice)
}

fn cargo_program() -> OsString {
    std::env::var_os("CARGO").unwrap_or("cargo".into())
}

fn for_another_package(mut cargo: Command) -> Command {
    for (name, _) in std::env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            cargo.env_remove(name);
        }
    }
    cargo
}

pub fn say(what: impl std::fmt::Display) {
    eprintln!("xtask: {what}");
}

pub trait Run {
    /// Runs the command, and fails if it does.
    fn run(&mut self) -> Result<()>;
    /// The same, returning its standard output.
    fn read(&mut self) -> Result<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        self.stdout(Stdio::inherit()).read().map(drop)
    }

    fn read(&mut self) -> Result<String> {
        let program = self.get_program().display().to_string();
        let output = self
            .stderr(Stdio::inherit())
            .output()
            .with_context(|| format!("cannot run {program}"))?;
        let arguments: Vec<_> = self.get_args().map(|word| word.to_string_lossy()).collect();
        ensure!(
            output.status.success(),
            "`{program} {}` failed: {}",
            arguments.join(" "),
            output.status
        );
        Ok(String::from_utf8(output.stdout)?)
    }
}
