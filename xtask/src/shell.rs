//! Running other programs.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io::{self, Write as _};
use std::os::unix::fs::MetadataExt as _;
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
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    for (name, _) in std::env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            cargo.env_remove(name);
        }
    }
    cargo
}

/// A command that runs its arguments as root.
pub fn as_root() -> Result<Command> {
    Ok(Command::new(if fs::metadata("/proc/self")?.uid() == 0 { "env" } else { "sudo" }))
}

pub fn say(what: impl std::fmt::Display) {
    match redirection() {
        Some(mut file) => drop(writeln!(file, "xtask: {what}")),
        None => eprintln!("xtask: {what}"),
    }
}

thread_local! {
    static OUTPUT: RefCell<Option<File>> = const { RefCell::new(None) };
}

/// Runs `work` with this thread's messages, and the output of the commands that it runs, in `file`.
pub fn with_output_to<T>(file: File, work: impl FnOnce() -> T) -> T {
    let earlier = OUTPUT.replace(Some(file));
    let result = work();
    OUTPUT.set(earlier);
    result
}

/// Whether what commands print reaches a terminal.
pub fn prints_to_terminal() -> bool {
    redirection().is_none() && io::IsTerminal::is_terminal(&io::stdout())
}

fn redirection() -> Option<File> {
    OUTPUT.with_borrow(|file| file.as_ref()?.try_clone().ok())
}

/// Where the commands that this thread runs print.
pub fn output() -> Stdio {
    redirection().map_or(Stdio::inherit(), Stdio::from)
}

pub trait Run {
    /// Runs the command, and fails if it does.
    fn run(&mut self) -> Result<()>;
    /// The same, returning its standard output.
    fn read(&mut self) -> Result<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        self.stdout(output()).read().map(drop)
    }

    fn read(&mut self) -> Result<String> {
        let program = self.get_program().display().to_string();
        let output =
            self.stderr(output()).output().with_context(|| format!("cannot run {program}"))?;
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

pub fn words(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.to_owned()).collect()
}
