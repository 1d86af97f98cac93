//! What `drpd` does besides running sessions. None of it loads anything into the kernel itself.

use std::io::Write as _;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::CommandFactory as _;
use drp_logd::config::{LogConfig, WitnessConfig};
use drp_logd::{admin, service, witness};

use crate::install;
use crate::serve::prepare_process;

#[derive(clap::Subcommand)]
pub enum Command {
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
    /// Write man pages and shell completions
    Manual(drp_manual::Arguments),
}

#[derive(clap::Subcommand)]
pub enum LogCommand {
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

pub fn run(command: Command, config: Option<&Path>) -> Result<()> {
    prepare_process()?;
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
        Command::Manual(to) => return drp_manual::write(crate::Arguments::command(), &to),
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
