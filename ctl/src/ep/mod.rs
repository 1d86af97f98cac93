//! `drpctl ep`: approvers, and the Trust Receipts for what they approved.

pub mod approver;
pub mod directory;
pub mod mandate;
pub mod verify;

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use drp_client::Daemon;
use drp_protocol::ep::Policy;
use drp_protocol::ep::verify::Trust;
use jiff::Timestamp;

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
    let directory = directory::read(directory)?;
    output::json(Trust {
        approver_keys: directory.keys().clone(),
        log_public_key: Some(daemon.approval_log_key()?),
        ..Trust::of_directory(directory.key())
    })
}

pub fn request_id(text: &str) -> Result<String, &'static str> {
    crate::sessions::session_id(text.trim_start_matches("ep:receipt:"))
        .map_err(|_| "a request's id is 16 hex digits; `drpctl log` shows them")
}

pub fn policy(file: &Path) -> Result<Policy> {
    let policy: Policy = input::record(file, "policy", "docs/approvals.md has the format")?;
    policy
        .covered()
        .map_err(|fault| anyhow!("cannot use the policy {}: {fault}", file.display()))?;
    Ok(policy)
}

/// The time in whole seconds, which every verifier reads alike.
fn this_second() -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default()
}
