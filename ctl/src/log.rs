//! `drpctl log`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use drp_protocol::api::LogQuery;
use drp_protocol::log::{Denial, Event, Head, Record};
use drp_protocol::reason::{Reason, Refused};
use serde_json::json;

use crate::client::Daemon;
use crate::input;
use crate::output::{self, Format, counted};
use crate::sessions::session_id;

#[derive(clap::Args)]
pub struct Arguments {
    /// Only entries for this receipt: a file, or an id (sha256:...)
    #[arg(long)]
    receipt: Option<PathBuf>,
    /// Only entries for this session
    #[arg(long, value_parser = session_id)]
    session: Option<String>,
    /// Recompute the chain and the Merkle tree instead, and print the root
    #[arg(long, conflicts_with_all = ["receipt", "session"])]
    verify: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<ExitCode> {
    if arguments.verify {
        return verify(daemon, arguments.format);
    }
    let receipt = arguments.receipt.as_ref().map(|given| match input::receipt_id(given)? {
        Some(id) => Ok(id),
        None => input::receipt(given).map(|receipt| receipt.claimed_id()),
    });
    let mut query =
        LogQuery { from: 0, receipt: receipt.transpose()?, session: arguments.session.clone() };
    let mut assurance = String::new();
    loop {
        let page = daemon.log(&query)?;
        let Some(last) = page.last() else { return Ok(ExitCode::SUCCESS) };
        query.from = last.entry.sequence + 1;
        for record in &page {
            let label =
                format!("# platform {}, {}", record.entry.platform, record.entry.time_status);
            let changed = (label != assurance).then(|| label.clone());
            arguments.format.report(record, changed.into_iter().chain([describe(record)]))?;
            assurance = label;
        }
    }
}

fn verify(daemon: &Daemon, format: Format) -> Result<ExitCode> {
    match daemon.get::<Head>("/v1/log/verify").map_err(anyhow::Error::downcast::<Refused>) {
        Ok(Head { tree_size, root_hash }) => format
            .report(
                json!({"valid": true, "treeSize": tree_size, "rootHash": root_hash}),
                [format!(
                    "The log is intact. Its size is {tree_size} and its root is {root_hash}."
                )],
            )
            .map(|()| ExitCode::SUCCESS),
        Err(Ok(refused)) if refused.reason == Reason::LogDamaged => format
            .report(
                json!({"valid": false, "reason": refused.reason, "message": refused.message}),
                [&refused],
            )
            .map(|()| ExitCode::FAILURE),
        Err(other) => Err(other.map_or_else(|error| error, anyhow::Error::from)),
    }
}

fn describe(Record { entry, payload }: &Record) -> String {
    let detail = match &payload.event {
        Event::Receipt { .. } => {
            format!("anchored {}", entry.delegation_id.map(String::from).unwrap_or_default())
        }
        Event::Revocation { revocation } => format!("{:?}", revocation.unverified().reason),
        Event::Launch { command, .. } => output::command(command),
        Event::LaunchRefused { command, refused } => {
            format!("{} {}", refused.reason, output::command(command))
        }
        Event::Denial(denial) => describe_denial(denial),
        Event::End(ending) if ending.lost == 0 => {
            format!("{}, {}", ending.cause, counted(ending.denials, "denial"))
        }
        Event::End(ending) => {
            format!(
                "{}, {}, and {} more not itemized",
                ending.cause,
                counted(ending.denials, "denial"),
                ending.lost
            )
        }
    };
    let about =
        entry.session_id.clone().or(entry.delegation_id.map(output::short)).unwrap_or_default();
    format!(
        "{:>5}  {:.0}  {about:<16}  {:<14}  {detail}",
        entry.sequence, entry.timestamp, entry.kind
    )
}

pub fn describe_denial(denial: &Denial) -> String {
    match denial.count {
        1 => format!("{} {}", denial.reason, denial.action),
        count => format!("{} {} ({count} times)", denial.reason, denial.action),
    }
}
