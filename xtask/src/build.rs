//! Building the programs that guests run.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result};
use serde_json::Value;

use crate::ebpf;
use crate::shell::{Run as _, cache, cargo, project};

/// Executables, by the names that they have in a guest.
pub type Programs = Vec<(String, PathBuf)>;

pub fn find<'a>(programs: &'a Programs, wanted: &str) -> Result<&'a Path> {
    let found = programs.iter().find(|(name, _)| name == wanted);
    found.map(|(_, path)| path.as_path()).with_context(|| format!("{wanted} was not built"))
}

/// `drpd`, `drpctl`, the guest tests and the libraries' example. Dependencies get the features that they have under
/// `cargo test --workspace`, so the two share one build.
pub fn for_tests() -> Result<Programs> {
    build(&[
        "build",
        "--bin",
        "drpd",
        "--bin",
        "drpctl",
        "--test",
        "guest",
        "--example",
        "issue_and_launch",
    ])
}

pub fn for_release() -> Result<Programs> {
    build(&["build", "--release", "--exclude", "xtask", "--bins"])
}

pub fn for_benchmarks() -> Result<Programs> {
    let examples = ["--example", "fleet_load", "--example", "large_log"];
    build(&[&["build", "--release", "--exclude", "xtask", "--bins"], &examples[..]].concat())
}

/// Installs a commit as a user would, with `cargo install --git`.
pub fn from_git(revision: &str) -> Result<Programs> {
    let commit = Command::new("git").args(["rev-parse", "--verify", revision]).read()?;
    let root = cache().join("installed").join(commit.trim());
    let programs = ["drpd", "drpctl"].map(|name| (name.to_owned(), root.join("bin").join(name)));
    if !programs.iter().all(|(_, path)| path.exists()) {
        // Each commit has a build directory of its own, because cargo takes what it has built from
        // a repository to be current whatever the commit.
        cargo()
            .args(["install", "--quiet", "--locked", "--force", "--rev", commit.trim(), "--git"])
            .arg(format!("file://{}", project().display()))
            .args(["drpd", "drpctl", "--root"])
            .arg(&root)
            .arg("--target-dir")
            .arg(root.join("build"))
            .run()?;
        std::fs::remove_dir_all(root.join("build"))?;
    }
    Ok(programs.to_vec())
}

/// Runs cargo on the workspace, and returns the executables that it names.
fn build(arguments: &[&str]) -> Result<Programs> {
    ebpf::check_stamp()?;
    let messages = cargo()
        .args(arguments)
        .args(["--locked", "--workspace", "--message-format=json-render-diagnostics"])
        .read()?;
    let messages = messages.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let executables = messages.filter_map(|message| {
        Some((
            message["target"]["name"].as_str()?.to_owned(),
            message["executable"].as_str()?.into(),
        ))
    });
    Ok(executables.filter(|(name, _)| name != "drp-ebpf").collect())
}
