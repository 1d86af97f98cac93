//! `drpctl audit`: bundles of evidence, and what an auditor makes of them.

pub mod export;
pub mod report;
pub mod verify;

use anyhow::Result;
use drp_ledger::bundle::HostKeys;

use crate::client::Daemon;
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
}

pub fn keys(daemon: &Daemon) -> Result<()> {
    output::json(daemon.get::<HostKeys>("/v1/keys")?)
}
