//! `drpctl ep`: approvers, and the Trust Receipts for what they approved.

pub mod directory;
pub mod mandate;
pub mod verify;

use std::path::{Path, PathBuf};

use anyhow::Result;
use drp_client::Daemon;
use drp_protocol::ep::verify::Trust;

use crate::flags::parse::request_id;
use crate::input;
use crate::output::{self, Format};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Say whether a Trust Receipt was authentic at commit time
    Verify(verify::Arguments),
    /// Print the Trust Receipt of a request that was committed on this host
    Receipt {
        #[arg(value_parser = request_id)]
        request: String,
        #[command(flatten)]
        _format: Format,
    },
    /// Print a trust file for `verify`, with this host's key and a directory's
    Trust {
        #[arg(long, value_name = "FILE")]
        directory: PathBuf,
        #[command(flatten)]
        _format: Format,
    },
    /// Keep an organization's directory of approvers
    #[command(subcommand)]
    Directory(directory::Command),
    /// Let another approver sign in your place for a time
    Delegate(mandate::Arguments),
}

pub fn receipt(daemon: &Daemon, request: &str) -> Result<()> {
    output::json(daemon.trust_receipt(request)?)
}

pub fn trust(daemon: &Daemon, directory: &Path) -> Result<()> {
    let directory = input::directory(directory)?;
    output::json(Trust {
        approver_keys: directory.keys().clone(),
        log_public_key: Some(daemon.approval_log_key()?),
        ..Trust::of_directory(directory.key())
    })
}
