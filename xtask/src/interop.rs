//! Other people's packages: MCP programs for a guest, verifiers for the evidence that it leaves, and a
//! browser for the page.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::shell::{Run as _, cache, say};

const FROM_PIP: [&str; 3] =
    ["agent-evidence-vectors==0.27.0", "emilia-verify==2.9.0", "pymerkle==7.0.0"];
const FROM_NPM: [&str; 4] = [
    "playwright-core@1.64.1",
    "@scopeblind/passport@0.4.3",
    "@modelcontextprotocol/sdk@1.32.3",
    "@modelcontextprotocol/server-filesystem@2026.8.31",
];

/// Unless all tests have run, only what is there is checked.
pub fn check(evidence: &Path, is_whole: bool) -> Result<()> {
    let verifiers = install()?;
    let python = |script: &str, directory: &Path| {
        Command::new("/usr/bin/python3")
            .arg(script)
            .arg(directory)
            .env("PYTHONPATH", verifiers.join("python"))
            .run()
    };
    if is_whole || evidence.join("bundle.jsonl").exists() {
        Command::new("node")
            .arg("tests/interop/passport.mjs")
            .args([&verifiers, evidence])
            .run()?;
        python("tests/interop/others.py", evidence)?;
    }
    if is_whole || evidence.join("ep").exists() {
        python("tests/interop/emilia.py", &evidence.join("ep"))?;
    }
    Ok(())
}

/// It leaves a receipt that a guest test launches.
pub fn test_in_browser(drpctl: &Path) -> Result<()> {
    say("testing the page in Chromium");
    Command::new("node").arg("tests/browser/passkeys.mjs").args([&install()?, drpctl]).run()
}

/// A guest has it as `/opt`.
pub fn directory() -> PathBuf {
    cache().join("packages")
}

pub fn install() -> Result<PathBuf> {
    let (directory, wanted) = (directory(), [&FROM_PIP[..], &FROM_NPM].concat().join(" "));
    let stamp = directory.join("installed");
    if !std::fs::read_to_string(&stamp).is_ok_and(|installed| installed == wanted) {
        say(format_args!("installing in {}: {wanted}", directory.display()));
        pip_install(&directory.join("python"), &FROM_PIP)?;
        npm_install(&directory, &FROM_NPM)?;
        std::fs::write(stamp, wanted)?;
    }
    Ok(directory)
}

#[derive(Clone, Copy)]
pub enum Source {
    Npm(&'static str),
    Pip(&'static str),
}

/// Installs a package that few tasks need in a directory of its own, which a guest has in `/opt`.
pub fn install_apart(name: &str, source: Source) -> Result<()> {
    let (Source::Npm(package) | Source::Pip(package)) = source;
    let (directory, stamp) = (directory().join(name), directory().join(name).join("installed"));
    if !std::fs::read_to_string(&stamp).is_ok_and(|installed| installed == package) {
        say(format_args!("installing in {}: {package}", directory.display()));
        match source {
            Source::Npm(_) => npm_install(&directory, &[package])?,
            Source::Pip(_) => pip_install(&directory, &[package])?,
        }
        std::fs::write(stamp, package)?;
    }
    Ok(())
}

fn pip_install(directory: &Path, packages: &[&str]) -> Result<()> {
    Command::new("/usr/bin/python3")
        .args(["-m", "pip", "install", "--quiet", "--upgrade", "--root-user-action=ignore"])
        .arg("--target")
        .arg(directory)
        .args(packages)
        .run()
}

fn npm_install(directory: &Path, packages: &[&str]) -> Result<()> {
    Command::new("npm")
        .args(["install", "--silent", "--ignore-scripts", "--prefix"])
        .arg(directory)
        .args(packages)
        .run()
}
