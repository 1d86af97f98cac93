//! The directory that a guest, or a run in namespaces, has as `/exchange`. Programs and a command go
//! in, and evidence comes out.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::shell::{Run as _, cache};

/// `setup` is a line of shell that runs before the command.
pub fn fill(
    exchange: &Path,
    programs: &[(String, PathBuf)],
    setup: &str,
    command: &[String],
) -> Result<()> {
    fs::create_dir_all(exchange.join("bin"))?;
    for (name, path) in programs {
        fs::copy(path, exchange.join("bin").join(name))?;
    }
    // The host's `/usr` needs these from the host's `/etc`.
    fs::create_dir(exchange.join("etc"))?;
    let from_etc = ["/etc/ld.so.cache", "/etc/alternatives", "/etc/os-release"];
    Command::new("cp")
        .arg("-a")
        .args(from_etc.iter().filter(|path| Path::new(path).exists()))
        .arg(exchange.join("etc"))
        .run()?;

    let quoted = command.iter().map(|word| format!("'{}'", word.replace('\'', r"'\''")));
    let line = Vec::from_iter(quoted).join(" ");
    Ok(fs::write(exchange.join("command"), format!("{setup}\n{line}\n"))?)
}

/// `evidence/NAME` in the cache, with whatever an earlier run left there removed.
pub fn place_for_evidence(name: &str) -> Result<PathBuf> {
    let kept = cache().join("evidence").join(name);
    if kept.exists() {
        fs::remove_dir_all(&kept)?;
    }
    fs::create_dir_all(cache().join("evidence"))?;
    Ok(kept)
}

/// Moves `/exchange/evidence` to `kept`, if there are both.
pub fn keep_evidence(exchange: &Path, kept: Option<&Path>) -> Result<()> {
    let evidence = exchange.join("evidence");
    match kept {
        Some(kept) if evidence.exists() => Ok(fs::rename(evidence, kept)?),
        _ => Ok(()),
    }
}
