//! `drpctl log`.

mod integrity;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use drp_client::Daemon;
use drp_protocol::api::LogQuery;
use drp_protocol::log::Event;

use crate::describe::log::{describe, label};
use crate::flags::parse::session_id;
use crate::input;
use crate::output::{self, Format};

/// How often `--follow` asks for more.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Arguments {
    /// Only entries for this receipt: a file, or an id (sha256:...)
    #[arg(long)]
    receipt: Option<PathBuf>,
    /// Only entries for this session
    #[arg(long, value_parser = session_id)]
    session: Option<String>,
    /// Begin at this entry
    #[arg(long, value_name = "NUMBER", default_value_t = 0)]
    from: u64,
    /// Go on with new entries as they come; with --session, until it ends
    #[arg(long, short)]
    follow: bool,
    /// Print the entries' Acta receipts as JSON Lines. Those of one session are a chain
    #[arg(long)]
    acta: bool,
    /// Recompute the chain and the Merkle tree instead, and print the root
    #[arg(long, conflicts_with_all = ["receipt", "session", "from", "follow", "acta"])]
    verify: bool,
    /// With --verify, also require that the log extends this checkpoint
    #[arg(long, value_name = "FILE", requires = "verify")]
    since: Option<PathBuf>,
    /// Print the log's signed checkpoint instead, to be kept elsewhere
    #[arg(long, conflicts_with_all = ["receipt", "session", "from", "follow", "acta", "verify"])]
    checkpoint: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<ExitCode> {
    if arguments.verify {
        integrity::verify(daemon, arguments.since.as_deref(), arguments.format)
    } else if arguments.checkpoint {
        integrity::checkpoint(daemon, arguments.format).map(|()| ExitCode::SUCCESS)
    } else {
        list(daemon, arguments).map(|()| ExitCode::SUCCESS)
    }
}

fn list(daemon: &Daemon, arguments: &Arguments) -> Result<()> {
    let receipt = arguments.receipt.as_deref().map(input::named_receipt).transpose()?;
    let mut query = LogQuery { from: arguments.from, receipt, session: arguments.session.clone() };
    let (mut assurance, mut has_answered) = (String::new(), false);
    loop {
        let page = match daemon.log(&query) {
            // A restart of the daemon is waited out.
            Err(_) if arguments.follow && has_answered && !daemon.is_reachable() => Vec::new(),
            page => page?,
        };
        has_answered = true;
        for record in &page {
            query.from = record.entry.sequence + 1;
            if arguments.acta {
                record.acta.iter().try_for_each(output::json)?;
            } else {
                let label = label(&record.entry);
                let changed = (label != assurance).then(|| label.clone());
                arguments.format.report(record, changed.into_iter().chain([describe(record)]))?;
                assurance = label;
            }
            if query.session.is_some() && matches!(record.payload.event, Event::End(_)) {
                return Ok(());
            }
        }
        match (page.is_empty(), arguments.follow) {
            (true, false) => return Ok(()),
            (true, true) => std::thread::sleep(POLL_INTERVAL),
            (false, _) => {}
        }
    }
}
