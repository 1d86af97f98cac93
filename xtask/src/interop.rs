//! Having other people's verifiers read the evidence that a guest has left.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::kernels::Series;
use crate::shell::{Run as _, cache, say};

const FROM_PIP: [&str; 2] = ["agent-evidence-vectors==0.27.0", "pymerkle==7.0.0"];
const FROM_NPM: &str = "@scopeblind/passport@0.4.3";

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

fn install() -> Result<PathBuf> {
    let (directory, wanted) =
        (cache().join("verifiers"), format!("{} {FROM_NPM}", FROM_PIP.join(" ")));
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
            .args(["install", "--silent", "--ignore-scripts", FROM_NPM, "--prefix"])
            .arg(&directory)
            .run()?;
        std::fs::write(stamp, wanted)?;
    }
    Ok(directory)
}
