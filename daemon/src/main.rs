//! `drpd` runs agents under signed receipts: it verifies a receipt, anchors it in the log, gives
//! its scope to the kernel, and records what the kernel decides.

mod api;
mod approvals;
mod caller;
mod cgroup;
mod checkpoints;
mod clock;
mod commands;
mod config;
mod daemon;
mod degraded;
mod delegation;
mod evidence;
mod files;
mod fleet;
mod gate;
mod hashing;
mod identity;
mod install;
mod kernel;
mod launch;
mod limits;
mod metrics;
mod model;
mod platform;
mod probe;
mod process;
mod readiness;
mod recovery;
mod rehearsal;
mod relay;
mod requests;
mod revoke;
mod serve;
mod session;
mod trust;
mod why;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

/// Run agents under signed receipts. With no command, it stays in the foreground and needs root.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The configuration [default: drpd.toml, log.toml or witness.toml in /etc/drp, if it exists]
    #[arg(long, value_name = "FILE", global = true)]
    config: Option<PathBuf>,

    #[command(subcommand)]
    command: Option<commands::Command>,

    /// Be the process on which the daemon proves a denial
    #[arg(long, hide = true)]
    probe: bool,

    /// Be the daemon's relay
    #[arg(long, hide = true)]
    relay: bool,
    #[arg(long, hide = true, requires = "relay")]
    relay_user: Option<String>,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let outcome = match arguments {
        Arguments { probe: true, .. } => probe::be_probed(),
        Arguments { relay: true, relay_user, .. } => relay::run(relay_user.as_deref()),
        Arguments { config, command: Some(command), .. } => {
            commands::run(command, config.as_deref())
        }
        Arguments { config, .. } => serve::run(config.as_deref()),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("drpd: {error:#}");
            ExitCode::FAILURE
        }
    }
}
