//! The time and memory that a large bundle takes. This needs no guest.

use std::process::Command;

use anyhow::Result;

use crate::packages;
use crate::shell::{Run as _, cache, cargo, say};

pub fn run(entries: u64) -> Result<()> {
    packages::ensure_installed(&[("openssl", "/usr/bin/openssl"), ("time", "/usr/bin/time")])?;
    cargo()
        .args(["build", "--locked", "--release", "--bin", "drpctl", "--example", "large_log"])
        .run()?;
    std::fs::create_dir_all(cache())?;
    let (built, scratch) = (cache().with_file_name("release"), tempfile::tempdir_in(cache())?);

    say(format_args!("writing a log of {entries} entries"));
    let mut write = Command::new(built.join("examples/large_log"));
    let session = write.arg(scratch.path()).arg(entries.to_string()).read()?;
    let keys = "--signer signer.pub --host host.json --tsa-roots root.pem --accept simulated";
    for command in [
        format!(
            "export --state-dir . --session {} --disclose all --out bundle.jsonl",
            session.trim()
        ),
        format!("verify bundle.jsonl {keys}"),
        format!("report bundle.jsonl {keys}"),
    ] {
        say(format_args!("drpctl audit {command}"));
        Command::new("/usr/bin/time")
            .args(["--format", "%e s, %M KiB at most"])
            .arg(built.join("drpctl"))
            .arg("audit")
            .args(command.split(' '))
            .current_dir(&scratch)
            .run()?;
    }
    Command::new("du")
        .args(["-m", "log.db", "bundle.jsonl", "bundle.html"])
        .current_dir(&scratch)
        .run()
}
