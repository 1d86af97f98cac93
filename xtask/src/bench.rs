//! drp beside its peers.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;

use crate::interop::{self, Source};
use crate::packages::{self, Package};
use crate::shell::{Run as _, cargo, project};
use crate::{build, suite, tasks};

const PEERS: &[Package] =
    &[("bubblewrap", "/usr/bin/bwrap"), ("ripgrep", "/usr/bin/rg"), ("socat", "/usr/bin/socat")];

/// The last release that runs on Node 20.
const SANDBOX_RUNTIME: Source = Source::Npm("@anthropic-ai/sandbox-runtime@0.0.78");

const NONO_VERSION: &str = "0.81.0";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Part {
    /// Opening, deleting, making and starting files, beside Landlock
    Calls,
    /// `drpctl launch -- true`, beside bubblewrap and sandbox-runtime
    Launches,
    /// A build, and `git status`
    Workloads,
    /// Fetching from a granted name, beside sandbox-runtime
    Transfers,
    /// The daemon's memory
    Footprint,
    /// Verifying an Acta chain, beside @scopeblind/passport
    Acta,
    /// The landlock enforcer on this machine, beside nono, sandbox-runtime and bubblewrap
    Rootless,
}

/// Runs these parts, or all if there are none.
pub fn run(parts: &[Part]) -> Result<()> {
    let parts = if parts.is_empty() { Part::value_variants() } else { parts };
    suite::install()?;
    packages::ensure_installed(PEERS)?;
    interop::install_apart("peers", SANDBOX_RUNTIME)?;
    let programs = build::for_benchmarks()?;

    let in_guest = parts.iter().filter(|&&part| !matches!(part, Part::Acta | Part::Rootless));
    let names = in_guest.filter_map(|part| Some(part.to_possible_value()?.get_name().to_owned()));
    let names = Vec::from_iter(names);
    if !names.is_empty() {
        tasks::count("bench", &names, &programs)?;
    }
    if parts.contains(&Part::Acta) {
        acta(build::find(&programs, "drpctl")?, build::find(&programs, "large_log")?)?;
    }
    if parts.contains(&Part::Rootless) {
        rootless(build::find(&programs, "drpctl")?)?;
    }
    Ok(())
}

/// It runs with no network, since nono looks for updates.
fn rootless(drpctl: &Path) -> Result<()> {
    let nono = packages::installed_by_cargo(("nono-cli", "nono"), NONO_VERSION, &[])?;
    // The script vendors every platform's dependencies.
    cargo().args(["fetch", "--quiet", "--locked"]).run()?;
    let script =
        r#"ip link set lo up && PATH="$0:$PATH" exec python3 xtask/bench_rootless.py "$@""#;
    Command::new("unshare")
        .args(["--map-root-user", "--net", "sh", "-c", script])
        .args([drpctl.parent().unwrap_or(drpctl), &project(), &nono])
        .arg(interop::directory().join("peers/node_modules/.bin/srt"))
        .run()
}

fn acta(drpctl: &Path, large_log: &Path) -> Result<()> {
    Command::new("node")
        .arg("xtask/bench_acta.mjs")
        .args([&interop::directory(), drpctl, large_log])
        .run()
}
