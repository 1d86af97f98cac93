//! `drpctl` issues, checks and revokes receipts, launches agents under them, and audits what those
//! did.
//!
//! This crate is its arguments and terminal output. The mechanisms are in `drp-authoring`,
//! `drp-client` and `drp-mcp`.

#![cfg_attr(
    not(target_os = "linux"),
    allow(dead_code, reason = "some helpers serve only the commands that need Linux")
)]

mod approver;
mod cli;
mod commands;
mod describe;
mod exit;
mod flags;
mod help;
mod input;
mod issuing;
mod output;
mod passkey;
mod prompt;
mod save;
mod signer;
mod signing_summary;
#[cfg(target_os = "linux")]
mod terminal;
mod validity;

pub use self::cli::run;
