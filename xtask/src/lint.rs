//! The checks that run no test: format, clippy, import cycles, what runs as root, and licences.

use anyhow::{Result, ensure};

use crate::shell::{Run as _, cargo};
use crate::stages::Stages;
use crate::{cycles, ebpf, packages};

pub fn run() -> Result<()> {
    // `--test guest` is named because `--all-targets` leaves out what `cargo test` does not run.
    let clippy = |targets: &str| {
        cargo()
            .args(["clippy", "--locked", "--workspace", "--features", "drp-fuzz/targets", targets])
            .args(["--", "--deny", "warnings"])
            .run()
    };
    Stages::report(|stages| {
        stages.run("rustfmt", || cargo().args(["fmt", "--all", "--check"]).run());
        stages.run("import cycles", cycles::check);
        stages.run("what runs as root", root_dependencies);
        stages.run("clippy", || clippy("--all-targets").and_then(|()| clippy("--test=guest")));
        stages.run("clippy on the kernel programs", || ebpf::check_stamp().and(ebpf::clippy()))
    })
}

/// The enforcer must not be able to parse what users and sessions send.
fn root_dependencies() -> Result<()> {
    const BARRED: [&str; 8] =
        ["drp-protocol", "http", "hyper", "json", "regex", "sqlite", "tls", "x509"];
    let tree = "tree --locked --package drp-enforcer-bpf --edges normal --prefix none";
    let dependencies = cargo().args(tree.split(' ')).read()?;
    for name in dependencies.lines().filter_map(|line| line.split(' ').next()) {
        ensure!(
            !BARRED.iter().any(|part| name.contains(part)),
            "the root process depends on {name}"
        );
    }
    Ok(())
}

pub fn deny() -> Result<()> {
    packages::cargo_tool("deny", "0.22.2")?
        .args(["--locked", "check", "--hide-inclusion-graph", "licenses", "sources"])
        .run()
}

/// Checks that bundles can be verified without SQLite. With other features, most dependencies are
/// checked again, which is too slow for [`run`].
pub fn ledger_without_sqlite() -> Result<()> {
    let package = ["--locked", "--package", "drp-ledger", "--no-default-features"];
    let dependencies = cargo().args(["tree", "--edges", "normal"]).args(package).read()?;
    ensure!(!dependencies.contains("sqlite"), "drp-ledger depends on SQLite without its feature");
    cargo().arg("clippy").args(package).args(["--", "--deny", "warnings"]).run()
}
