//! Parsing the command line, dispatching to a command, and its exit code.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory as _, FromArgMatches as _, Parser, Subcommand};
use drp_client::Daemon;
use drp_protocol::reason::Refused;
use serde_json::json;

use crate::commands::{
    acta, approve, attest, audit, check, degraded, delegate, doctor, ep, issue, key, log, model,
    preset, ps, request, resume, revoke, stop, tee, timestamp, trust, verify, why,
};
#[cfg(target_os = "linux")]
use crate::commands::{discover, launch, mcp, run};
use crate::exit::{CANNOT_TELL, LAUNCH_REFUSED};
use crate::help;
use crate::output::{self, Format};

/// Run an agent under a receipt that you signed. Whatever it does not grant is denied.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The daemon's socket [default: /run/drp/drpd.sock or, on a host with no system daemon,
    /// $XDG_RUNTIME_DIR/drp/drpd.sock]
    #[arg(long, global = true, env = "DRP_SOCKET", value_name = "PATH", display_order = 100)]
    socket: Option<PathBuf>,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run an agent, or any command, confined to this project
    #[cfg(target_os = "linux")]
    Run(Box<run::Arguments>),
    /// Check that this host can run sessions, and say how to fix what it lacks
    Doctor(Format),
    /// Make signing keys
    #[command(subcommand)]
    Key(key::Command),
    /// Say whose keys may sign for which users of this host
    Trust(trust::Arguments),
    /// Ask this host what it is, and check its fresh quote
    Attest(attest::Arguments),
    /// Review and sign a receipt
    Issue(Box<issue::Arguments>),
    /// Run a command with no side effects, and draw a scope from what it does
    #[cfg(target_os = "linux")]
    Discover(Box<discover::Arguments>),
    /// Sign a narrower receipt for a sub-agent, with the key that the parent names
    Delegate(Box<delegate::Arguments>),
    /// Measure a model, commit to it under a receipt, and accept a provider's update
    #[command(subcommand)]
    Model(model::Command),
    /// List the presets and profiles, or print one
    Preset(preset::Arguments),
    /// Say whether a receipt is signed by a key, and still holds
    Verify(verify::Arguments),
    /// Say whether a receipt allows an action
    Check(check::Arguments),
    /// Run a command under a receipt
    #[cfg(target_os = "linux")]
    Launch(launch::Arguments),
    /// Stand between an MCP client and a server, and have each call decided
    ///
    /// Outside a session, it launches itself under the receipt, unless it listens at a Unix socket.
    #[cfg(target_os = "linux")]
    Mcp(Box<mcp::Arguments>),
    /// Explain what a session was refused, and which flag would allow it
    Why(why::Arguments),
    /// Ask the user to allow one action that a session was denied, once
    Request(request::Arguments),
    /// See such a request, or an action that waits for approval, and sign it or decline
    Approve(Box<approve::Arguments>),
    /// Keep a directory of approvers, and verify the Trust Receipts for what they approved
    #[command(subcommand)]
    Ep(ep::Command),
    /// Let a session that is suspended go on
    Resume(resume::Arguments),
    /// Withdraw a receipt for good, and end its sessions
    Revoke(revoke::Arguments),
    /// List running sessions
    Ps(Format),
    /// End a session, leaving its receipt valid
    Stop(stop::Arguments),
    /// Show the log
    Log(log::Arguments),
    /// Export the evidence for a receipt, verify it anywhere, and report on it
    #[command(subcommand)]
    Audit(audit::Command),
    /// Verify signed decision receipts, and manage their keys
    #[command(subcommand)]
    Acta(acta::Command),
    /// Verify SEV-SNP and TDX quotes, and fetch what that takes
    #[command(subcommand)]
    Tee(tee::Command),
    /// Verify RFC 3161 timestamps
    #[command(subcommand)]
    Timestamp(timestamp::Command),
    /// Let sessions run for a time while the timestamp authority or the log is down. Needs root
    Degraded(degraded::Arguments),
    /// Write man pages and shell completions
    Manual(drp_manual::Arguments),
}

fn parse() -> Result<Arguments, clap::Error> {
    let mut command = help::with_groups(Arguments::command());
    let mut matches = command.try_get_matches_from_mut(std::env::args_os())?;
    Arguments::from_arg_matches_mut(&mut matches).map_err(|error| error.format(&mut command))
}

fn names_launch() -> bool {
    let lenient = Arguments::command().ignore_errors(true).try_get_matches();
    lenient.is_ok_and(|matches| matches!(matches.subcommand_name(), Some("launch" | "run")))
}

/// For a command that answers yes or no: an error exits with [`CANNOT_TELL`], and with `--json` is
/// reported as JSON too.
fn verdict(outcome: Result<ExitCode>, format: Format) -> (Result<ExitCode>, u8) {
    if let (Err(error), true) = (&outcome, format.json) {
        let of_quote = || error.downcast_ref::<drp_tee::Error>().map(|error| json!(error.kind));
        let reason =
            error.downcast_ref::<Refused>().map(|refused| json!(refused.reason)).or_else(of_quote);
        drop(output::json(json!({"reason": reason, "message": format!("{error:#}")})));
    }
    (outcome, CANNOT_TELL)
}

/// Runs the command that this process's arguments name.
pub fn run() -> ExitCode {
    let arguments = match parse() {
        Ok(arguments) => arguments,
        // A status of 2 from `launch` or `run` would be taken for the command's.
        Err(error) if error.use_stderr() && names_launch() => {
            drop(error.print());
            return LAUNCH_REFUSED.into();
        }
        Err(error) => error.exit(),
    };
    let daemon = &arguments.socket.map_or_else(Daemon::default, Daemon::at);
    let socket = daemon.socket_in_sessions();
    let done = |()| ExitCode::SUCCESS;
    let (outcome, failure) = match arguments.command {
        #[cfg(target_os = "linux")]
        Command::Run(arguments) => (run::run(daemon, &arguments), LAUNCH_REFUSED),
        Command::Key(command) => (key::run(daemon, command).map(done), 1),
        Command::Trust(arguments) => (trust::run(daemon, &arguments).map(done), 1),
        Command::Issue(arguments) => (issue::run(daemon, &arguments).map(done), 1),
        Command::Preset(arguments) => (preset::run(&arguments).map(done), 1),
        Command::Doctor(format) => (doctor::run(daemon, format), CANNOT_TELL),
        Command::Why(arguments) => (why::run(daemon, &arguments).map(done), 1),
        Command::Verify(arguments) => verdict(verify::run(daemon, &arguments), arguments.format),
        Command::Check(arguments) => verdict(check::run(daemon, &arguments), arguments.format),
        #[cfg(target_os = "linux")]
        Command::Launch(arguments) => (launch::run(daemon, &arguments), LAUNCH_REFUSED),
        #[cfg(target_os = "linux")]
        Command::Mcp(arguments) => (mcp::run(daemon, &arguments, daemon.socket()), LAUNCH_REFUSED),
        Command::Resume(arguments) => (resume::run(daemon, &arguments).map(done), 1),
        Command::Revoke(arguments) => (revoke::run(daemon, &arguments).map(done), 1),
        Command::Ps(format) => (ps::run(daemon, format).map(done), 1),
        Command::Stop(arguments) => (stop::run(daemon, &arguments).map(done), 1),
        Command::Log(arguments) => (log::run(daemon, &arguments), CANNOT_TELL),
        Command::Audit(command) => match command {
            audit::Command::Keys(_) => (audit::keys(daemon).map(done), 1),
            audit::Command::Monitor(arguments) => {
                verdict(audit::monitor::run(&arguments), arguments.format)
            }
            audit::Command::Anchored { host, format, log } => {
                (audit::anchored(&host, &log, format).map(done), 1)
            }
            audit::Command::Export(arguments) => {
                (audit::export::run(daemon, &arguments).map(done), 1)
            }
            audit::Command::Verify(arguments) => {
                verdict(audit::verify::run(&arguments), arguments.format)
            }
            audit::Command::Report(arguments) => {
                verdict(audit::report::run(&arguments), arguments.verify.format)
            }
        },
        Command::Acta(command) => match command {
            acta::Command::Verify(arguments) => {
                verdict(acta::verify::run(&arguments), arguments.format)
            }
            acta::Command::Keys(_) => (acta::keys(daemon).map(done), 1),
            acta::Command::Rotate(arguments) => (acta::rotate(daemon, &arguments).map(done), 1),
            acta::Command::Manifest(arguments) => (acta::manifest::run(&arguments).map(done), 1),
        },
        Command::Timestamp(timestamp::Command::Verify(arguments)) => {
            verdict(timestamp::verify(&arguments), arguments.format)
        }
        Command::Attest(arguments) => verdict(attest::run(daemon, &arguments), arguments.format),
        Command::Tee(tee::Command::Verify(arguments)) => {
            verdict(tee::verify::run(&arguments), arguments.format)
        }
        Command::Tee(tee::Command::Collateral(arguments)) => {
            (tee::collateral::run(&arguments).map(done), 1)
        }
        Command::Model(command) => (model::run(daemon, &command).map(done), 1),
        #[cfg(target_os = "linux")]
        Command::Discover(arguments) => (discover::run(daemon, &arguments, socket), CANNOT_TELL),
        Command::Delegate(arguments) => (delegate::run(daemon, &arguments, socket).map(done), 1),
        Command::Request(arguments) => verdict(request::run(daemon, &arguments), arguments.format),
        Command::Approve(arguments) => (approve::run(daemon, &arguments).map(done), 1),
        Command::Ep(command) => match command {
            ep::Command::Verify(arguments) => {
                verdict(ep::verify::run(&arguments), arguments.format)
            }
            ep::Command::Receipt { request, .. } => (ep::receipt(daemon, &request).map(done), 1),
            ep::Command::Trust { directory, .. } => (ep::trust(daemon, &directory).map(done), 1),
            ep::Command::Directory(command) => (ep::directory::run(daemon, &command).map(done), 1),
            ep::Command::Delegate(arguments) => (ep::mandate::run(&arguments).map(done), 1),
        },
        Command::Manual(to) => (drp_manual::write(Arguments::command(), &to).map(done), 1),
        Command::Degraded(arguments) => (degraded::run(daemon, &arguments).map(done), 1),
    };
    outcome.unwrap_or_else(|error| {
        // A reader such as `head` has seen enough.
        if error
            .downcast_ref()
            .is_none_or(|output::Failed(cause)| cause.kind() != ErrorKind::BrokenPipe)
        {
            output::note(format_args!("{error:#}"));
        }
        failure.into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_help_lists_each_command_once_and_run_first() {
        let text = help::with_groups(Arguments::command()).render_help().to_string();
        let listed = Vec::from_iter(
            text.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next()),
        );
        for command in Arguments::command().get_subcommands() {
            assert_eq!(
                listed.iter().filter(|name| **name == command.get_name()).count(),
                1,
                "{command}"
            );
        }
        assert_eq!(listed[0], "run");
    }
}
