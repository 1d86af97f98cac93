//! `drpctl log`.

mod integrity;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use drp_client::Daemon;
use drp_protocol::api::LogQuery;
use drp_protocol::ep::Change;
use drp_protocol::gate::{Call, Flow};
use drp_protocol::log::{Denial, Ending, Entry, Event, Record, Repeat};

use crate::input;
use crate::output::{self, Format, counted};
use crate::sessions::session_id;

/// How often `--follow` asks for more.
const POLL: Duration = Duration::from_millis(250);
/// How many repeats or flows one line names.
const REPEATS: usize = 8;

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
            (true, true) => std::thread::sleep(POLL),
            (false, _) => {}
        }
    }
}

fn label(entry: &Entry) -> String {
    let degraded = entry.degraded.as_ref().map(|reason| format!(", DEGRADED {reason:?}"));
    format!("# platform {}, {}{}", entry.platform, entry.time_status, degraded.unwrap_or_default())
}

fn describe(Record { entry, payload, .. }: &Record) -> String {
    let detail = match &payload.event {
        Event::Receipt { .. } => {
            format!("anchored {}", entry.delegation_id.map(String::from).unwrap_or_default())
        }
        Event::Revocation { revocation } => {
            let revocation = revocation.unverified();
            format!(
                "{:?}{}",
                revocation.reason,
                if revocation.cascade { ", with all that is delegated under it" } else { "" }
            )
        }
        Event::Commitment(committed) => {
            let model = &committed.commitment.unverified().model;
            format!("{:?} version {:?}", model.model_id, model.model_version)
        }
        Event::Drift(drift) => format!("{:?}: the {}", drift.class, drift.changed),
        Event::Reauthorization { reauthorization } => {
            format!("version {:?}", reauthorization.unverified().model_version)
        }
        Event::Launch { command, .. } => output::command(command),
        Event::LaunchRefused { command, refused } => {
            format!("{} {}", refused.reason, output::command(command))
        }
        Event::MicroReceipt { micro_receipt } => {
            format!("once: {}", micro_receipt.unverified().action)
        }
        Event::Approval(step) => {
            let how = match &step.change {
                Change::Answer(answer) => format!(" by {}", answer.context["approver"]),
                Change::Cause(cause) => format!(" ({cause})"),
                Change::Request(_) | Change::Receipt(_) => String::new(),
            };
            format!("{} {}{how}: {}", step.request_id, step.state, step.action)
        }
        Event::Denial(denial) => describe_denial(denial),
        Event::Allowed(allowed) => allowed.action.clone() + &describe_call(allowed.call.as_deref()),
        Event::Suspension(mark) => format!("at a trust of {}", mark.trust),
        Event::Resumption { .. } => "signed by the user".to_owned(),
        Event::DataFlow(flow) => describe_flows(&flow.flows),
        Event::Repeats { repeats, .. } => describe_repeats(repeats),
        Event::Resumed { mrenclave, after_crash } => format!(
            "after a {}, by a daemon measured as {mrenclave}",
            if *after_crash { "crash" } else { "restart" }
        ),
        Event::End(ending) => describe_ending(ending),
        Event::Acknowledgement(given) => {
            format!("degraded until {:.0}: {:?}", given.until, given.reason)
        }
        Event::KeyRotation { key } => format!("{} ({})", key.kid, key.key.algorithm),
    };
    let about =
        entry.session_id.clone().or(entry.delegation_id.map(output::short)).unwrap_or_default();
    format!(
        "{:>5}  {:.0}  {about:<16}  {:<15}  {detail}",
        entry.sequence, entry.timestamp, entry.kind
    )
}

pub fn describe_denial(denial: &Denial) -> String {
    match denial.count {
        1 => {
            format!("{} {}{}", denial.reason, denial.action, describe_call(denial.call.as_deref()))
        }
        count => format!("{} {} ({count} times)", denial.reason, denial.action),
    }
}

fn describe_call(call: Option<&Call>) -> String {
    let Some(call) = call else { return String::new() };
    let score = call.score.map(|score| format!(", risk {score}")).unwrap_or_default();
    format!(
        " ({}{score}, trust {}{})",
        call.sensitivity,
        call.mark.trust,
        if call.shadow { "; SHADOW MODE, not enforced" } else { "" }
    )
}

/// The most sensitive first.
fn describe_flows(flows: &[Flow]) -> String {
    let named = flows
        .iter()
        .rev()
        .take(REPEATS)
        .map(|flow| format!("{} {} to {}", flow.count, flow.sensitivity, flow.destination));
    let rest = (flows.len() > REPEATS).then(|| format!("and {} more", flows.len() - REPEATS));
    Vec::from_iter(
        named.chain(rest).chain(flows.is_empty().then(|| "nothing went ahead".to_owned())),
    )
    .join(", ")
}

fn describe_repeats(repeats: &[Repeat]) -> String {
    let named = repeats.iter().take(REPEATS);
    let named = named.map(|Repeat { sequence, count }| format!("{count} more of entry {sequence}"));
    let rest =
        (repeats.len() > REPEATS).then(|| format!("and of {} others", repeats.len() - REPEATS));
    Vec::from_iter(named.chain(rest)).join(", ")
}

pub fn describe_cause(Ending { cause, changed, .. }: &Ending) -> String {
    if changed.is_empty() { cause.to_string() } else { format!("{cause} (the {changed} changed)") }
}

fn describe_ending(
    ending @ &Ending { denials, lost, allowed, unitemized, reads, .. }: &Ending,
) -> String {
    let counts = format!(
        "{}, {}, {allowed} allowed, {}",
        describe_cause(ending),
        counted(denials, "denial"),
        counted(reads, "read")
    );
    match (lost, unitemized) {
        (0, 0) => counts,
        _ => format!("{counts}; {lost} more denied and {unitemized} more allowed are not itemized"),
    }
}
