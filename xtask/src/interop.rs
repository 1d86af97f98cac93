//! Other people's packages: MCP programs for a guest, and verifiers for the evidence that it leaves.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::kernels::Series;
use crate::shell::{Run as _, cache, say};

const FROM_PIP: [&str; 2] = ["agent-evidence-vectors==0.27.0", "pymerkle==7.0.0"];
const FROM_NPM: [&str; 3] = [
    "@scopeblind/passport@0.4.3",
    "@modelcontextprotocol/sdk@1.32.3",
    "@modelcontextprotocol/server-filesystem@2026.8.31",
];

/// Where a guest's `/exchange/evidence` is kept.
pub fn evidence_of(kernel: Series) -> PathBuf {
    cache().join(format!("evidence-{}", kernel.name()))
}

pub fn check(evidence: &Path) -> Result<()> {
    let verifiers = install()?;
    Command::new("node").arg("tests/interop/passport.mjs").args([&verifiers, evidence]).run()?;
    Command::new("/usr/bin/python3")
        .arg("tests/interop/others.py")
        .arg(evidence)
        .env("PYTHONPATH", verifiers.join("python"))
        .run()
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
        Command::new("/usr/bin/python3")
            .args([
                "-m",
                "pip",
                "install",
                "--quiet",
                "--upgrade",
                "--root-user-action=ignore",
                "--target",
            ])
            .arg(directory.join("python"))
            .args(FROM_PIP)
            .run()?;
        Command::new("npm")
            .args(["install", "--silent", "--ignore-scripts", "--prefix"])
            .arg(&directory)
            .args(FROM_NPM)
            .run()?;
        std::fs::write(stamp, wanted)?;
    }
    Ok(directory)
}
