//! `drpctl` issues, checks and revokes receipts, launches agents under them, and audits
//! what those did.

#![cfg_attr(
    not(target_os = "linux"),
    allow(dead_code, reason = "some helpers serve only the commands that need Linux")
)]

mod acta;
mod approve;
mod audit;
mod check;
mod cli;
mod degraded;
#[cfg(target_os = "linux")]
mod discover;
mod doctor;
mod documents;
mod ep;
mod fleet;
mod input;
mod issue;
mod key;
#[cfg(target_os = "linux")]
mod launch;
mod log;
#[cfg(target_os = "linux")]
mod mcp;
mod micro;
mod model;
mod output;
mod passkey;
mod preset;
mod resume;
mod revoke;
mod save;
mod sessions;
mod sheet;
mod signer;
mod tee;
mod timestamp;
mod trust;
mod why;

fn main() -> std::process::ExitCode {
    cli::run()
}
