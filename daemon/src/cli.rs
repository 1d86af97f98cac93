//! `drpd`'s command line.

use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory as _, Parser};
use drp_logd::config::{LogConfig, WitnessConfig};
use drp_logd::{admin, service, witness};
use drp_privsep::helper::Role;

use crate::{install, startup};

/// Run agents under signed receipts. With no command, it stays in the foreground, and needs root or --user.
#[derive(Parser)]
#[command(name = "drpd", version)]
struct Arguments {
    /// The configuration [default: drpd.toml, log.toml or witness.toml in /etc/drp, or with
    /// --user ~/.config/drp/drpd.toml, if it exists]
    #[arg(long, value_name = "FILE", global = true)]
    config: Option<PathBuf>,

    /// Serve only this user, with the landlock enforcer and no privileges. drpctl starts this when needed
    #[arg(long, global = true)]
    user: bool,

    /// Leave the terminal, and close what was inherited
    #[arg(long, hide = true, requires = "user")]
    on_demand: bool,

    #[command(subcommand)]
    command: Option<Command>,

    /// Be the process on which the daemon proves its denials
    #[arg(long, hide = true, value_name = "FILE")]
    probe: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Serve a log that many hosts share
    ServeLog,
    /// Work on that log's database
    #[command(subcommand)]
    Log(LogCommand),
    /// Cosign the checkpoints of such logs
    ServeWitness {
        /// Print the witness's public key instead
        #[arg(long)]
        key: bool,
    },
    /// Copy drpd and drpctl to /usr/local/bin, write their units, and start the daemon
    Install(install::Arguments),
    /// Kill every session, and take drp's programs out of the kernel. Stop the daemon first
    Detach,
    /// Move a damaged log away, so that a new one is begun. Revocations hold. Stop the daemon first
    SetLogAside,
    /// Write man pages and shell completions
    Manual(drp_manual::Arguments),
}

#[derive(clap::Subcommand)]
enum LogCommand {
    /// Print its public key
    Key,
    /// Take submissions from users' public keys, and from hosts by what `drpctl audit keys` prints
    Enrol {
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
    /// List what is enrolled
    Enrolled,
    /// Take no more from one of those
    Withdraw { name: String },
    /// Fill an empty database from the state directory of a log in SQLite, or of a host
    Import { state_dir: PathBuf },
}

/// Runs `drpd` with the process's arguments.
pub fn main() -> ExitCode {
    dispatch().unwrap_or_else(|error| {
        eprintln!("drpd: {error:#}");
        ExitCode::FAILURE
    })
}

fn dispatch() -> Result<ExitCode> {
    startup::prepare_process()?;
    let role = std::env::args_os().nth(1).and_then(|first| Role::of_argument(first.to_str()?));
    let outcome = match role {
        Some(role) => startup::be_helper(role),
        None => match Arguments::parse() {
            Arguments { probe: Some(file), .. } => drp_enforcer_bpf::be_probed(&file),
            Arguments { config, user, command: Some(command), .. } => {
                run(command, config.as_deref(), user)
            }
            Arguments { config, user: true, on_demand, .. } => {
                startup::be_user_daemon(config.as_deref(), on_demand)
            }
            Arguments { config, .. } => return startup::be_root_process(config.as_deref()),
        },
    };
    outcome.map(|()| ExitCode::SUCCESS)
}

fn run(command: Command, config: Option<&Path>, is_users: bool) -> Result<()> {
    anyhow::ensure!(
        !is_users || matches!(command, Command::SetLogAside),
        "--user goes with no command, or with set-log-aside"
    );
    let lines = match command {
        Command::ServeLog => match service::run(&LogConfig::load(config)?)? {},
        Command::ServeWitness { key: false } => {
            match witness::run(&WitnessConfig::load(config)?)? {}
        }
        Command::ServeWitness { key: true } => {
            vec![witness::key(&WitnessConfig::load(config)?)?.to_string()]
        }
        Command::Log(command) => administer(command, &LogConfig::load(config)?)?,
        Command::Install(arguments) => install::install(&arguments)?,
        Command::Detach => install::detach()?,
        Command::SetLogAside => startup::set_log_aside(config, is_users)?,
        Command::Manual(to) => return drp_manual::write(Arguments::command(), &to),
    };
    Ok(lines.iter().try_for_each(|line| writeln!(std::io::stdout(), "{line}"))?)
}

fn administer(command: LogCommand, config: &LogConfig) -> Result<Vec<String>> {
    match command {
        LogCommand::Key => Ok(vec![admin::key(config)?.to_string()]),
        LogCommand::Enrol { files } => {
            files.iter().map(|file| admin::enrol(config, file)).collect()
        }
        LogCommand::Enrolled => admin::enrolled(config),
        LogCommand::Withdraw { name } => admin::withdraw(config, &name).map(|()| Vec::new()),
        LogCommand::Import { state_dir } => {
            let head = admin::import(config, &state_dir)?;
            Ok(vec![format!(
                "Imported {} entries, with the same root {}.",
                head.tree_size, head.root_hash
            )])
        }
    }
}
