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
mod startup;
mod tool_calls;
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

    /// Be the process on which the daemon proves its denials
    #[arg(long, hide = true, value_name = "FILE")]
    probe: Option<PathBuf>,

    /// Be the daemon's relay
    #[arg(long, hide = true)]
    relay: bool,
    /// Make the relay's sockets for one session
    #[arg(long, hide = true)]
    make_sockets: bool,
    #[arg(long, hide = true)]
    relay_user: Option<String>,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let outcome = match arguments {
        Arguments { probe: Some(file), .. } => probe::child::run(&file),
        Arguments { make_sockets: true, relay_user, .. } => {
            relay::sockets::make(relay_user.as_deref())
        }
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
