//! Installing what a task lacks. On Debian it says so and installs; elsewhere it names the packages.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, Once};

use anyhow::{Result, ensure};

use crate::shell::{Run as _, as_root, cache, cargo, say};

/// A Debian package, and a file that shows it is installed.
pub type Package = (&'static str, &'static str);

/// The guest runs these from the host's `/usr`.
pub const FOR_DEMO: &[Package] =
    &[("git", "/usr/bin/git"), ("python3", "/usr/bin/python3"), ("util-linux", "/usr/bin/setpriv")];
pub const POSTGRESQL: Package = ("postgresql", "/usr/lib/postgresql/15/bin/postgres");

pub fn is_debian() -> bool {
    fs::read_to_string("/etc/os-release")
        .is_ok_and(|release| release.lines().any(|line| line == "ID=debian"))
}

pub fn ensure_installed(packages: &[Package]) -> Result<()> {
    let missing = packages.iter().filter(|(name, file)| {
        !if is_debian() { is_installed(name) } else { Path::new(file).exists() }
    });
    let (names, files): (Vec<&str>, Vec<&str>) = missing.copied().unzip();
    if names.is_empty() {
        return Ok(());
    }
    ensure!(
        is_debian(),
        "this needs {}; install what Debian packages as: {}",
        files.join(", "),
        names.join(" ")
    );
    update_lists()?;
    install([], &names)
}

/// Runs `apt-get install` with these options and arguments.
pub fn install<'a>(options: impl IntoIterator<Item = &'a OsStr>, arguments: &[&str]) -> Result<()> {
    // Stages run side by side, and apt fails where another is at work.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    say(format_args!("installing with apt-get: {}", arguments.join(" ")));
    apt_get()?
        .args(options)
        .args(["install", "--yes", "--no-install-recommends"])
        .args(arguments)
        .run()
}

/// `cargo NAME`, which is installed under the cache if it is not there.
pub fn cargo_tool(name: &str, version: &str) -> Result<Command> {
    let package = format!("cargo-{name}");
    let mut tool =
        Command::new(installed_by_cargo((&package, &package), version, &["--locked", "--debug"])?);
    tool.arg(name);
    Ok(tool)
}

/// The path of a package's program, which is installed under the cache if it is not there.
pub fn installed_by_cargo(
    (package, program): (&str, &str),
    version: &str,
    flags: &[&str],
) -> Result<PathBuf> {
    let root = cache().join("tools");
    let program = root.join("bin").join(program);
    let installed = Command::new(&program).arg("--version").read();
    if !installed.is_ok_and(|installed| installed.trim().ends_with(version)) {
        say(format_args!("installing {package} {version} with cargo, under {}", root.display()));
        cargo()
            .args(["install", "--quiet", package, "--version", version])
            .args(flags)
            .arg("--root")
            .arg(root)
            .run()?;
    }
    Ok(program)
}

/// Refreshes the lists of packages, once a run.
pub fn update_lists() -> Result<()> {
    static DONE: Once = Once::new();
    let mut apt_get = apt_get()?;
    DONE.call_once(|| {
        if apt_get.arg("update").run().is_err() {
            say("some package lists could not be refreshed; going on with those that are here");
        }
    });
    Ok(())
}

fn is_installed(name: &str) -> bool {
    let query = Command::new("dpkg-query")
        .args(["--show", "--showformat=${db:Status-Status}", name])
        .output();
    query.is_ok_and(|answer| answer.stdout.starts_with(b"installed"))
}

fn apt_get() -> Result<Command> {
    let mut command = as_root()?;
    command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]);
    Ok(command)
}
