//! `drpctl audit`: bundles of evidence, and what an auditor makes of them.

pub mod export;
pub mod monitor;
pub mod report;
pub mod verify;

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use drp_client::Daemon;

use crate::flags::shared_log::LogFlags;
use crate::input;
use crate::output::{self, Format};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print this host's public keys, which an auditor needs apart from any bundle
    Keys(Format),
    /// Write all the evidence for a receipt or a session to one file
    Export(export::Arguments),
    /// Check a bundle, with no daemon and no network
    Verify(verify::Arguments),
    /// Check a bundle, and write what it shows as one HTML file
    Report(report::Arguments),
    /// Follow a shared log, and report a split view with proof
    Monitor(monitor::Arguments),
    /// Print the last checkpoint that a host anchored there, for `drpctl log --verify --since`
    Anchored {
        /// What `drpctl audit keys` printed on the host
        #[arg(long, value_name = "FILE")]
        host: PathBuf,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        log: LogFlags,
    },
}

pub fn keys(daemon: &Daemon) -> Result<()> {
    output::json(daemon.host_keys()?)
}

pub fn anchored(host: &Path, log: &LogFlags, format: Format) -> Result<()> {
    let found = log.client()?.checkpoint_of(&input::host_keys(host)?.log_key)?;
    let (note, head) = found.context("the log says that this host has anchored nothing")?;
    format.report(
        serde_json::json!({"note": note, "treeSize": head.tree_size, "rootHash": head.root_hash}),
        note.lines(),
    )
}
