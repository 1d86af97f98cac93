//! `drpctl` issues, checks and revokes receipts, and launches agents under them.

mod check;
mod cli;
mod client;
mod doctor;
mod git;
mod input;
mod issue;
mod key;
#[cfg(target_os = "linux")]
mod launch;
mod log;
mod output;
mod revoke;
mod save;
mod sessions;
mod trust;
mod why;

fn main() -> std::process::ExitCode {
    cli::run()
}
