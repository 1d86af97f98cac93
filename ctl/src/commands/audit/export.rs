//! `drpctl audit export`.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use clap::builder::PossibleValuesParser;
use drp_client::Daemon;
use drp_ledger::bundle::{Page, Request, Subject};
use drp_ledger::checkpoint::LogKey;
use drp_ledger::{Circumstances, DAEMON_KEY_FILE, LOG_FILE, LOG_KEY_FILE, Ledger};
use drp_protocol::acta::statement::FIELDS;
use drp_protocol::keys::SigningKey;
use drp_protocol::log::TimeStatus;
use serde_json::json;

use crate::flags::parse::session_id;
use crate::flags::receipt::{ReceiptFlag, or_latest_run};
use crate::input;
use crate::output::{self, Format, counted};
use crate::save::Replacement;

/// How every bundle begins.
const MARK: &str = "{\"contents\":";

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    receipt: ReceiptFlag,
    /// One session, in place of every launch of a receipt
    #[arg(long, value_parser = session_id)]
    session: Option<String>,
    /// The fields to put in clear. `resource` is paths and hosts [default: none]
    #[arg(long, value_name = "FIELDS", value_delimiter = ',', value_parser = field_names())]
    disclose: Vec<String>,
    /// [default: drp-audit-ID.jsonl]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Read a daemon's state directory, or a copy of it, and do without the daemon
    #[arg(long, value_name = "DIRECTORY")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

fn field_names() -> PossibleValuesParser {
    PossibleValuesParser::new(FIELDS.into_iter().chain(["all"]))
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<()> {
    let (subject, name) = match &arguments.session {
        Some(session) => (Subject::Session(session.clone()), session.clone()),
        None => input::named_receipt(&or_latest_run(&arguments.receipt.receipt))
            .map(|id| (Subject::Receipt(id), output::short(id)))?,
    };
    let is_chosen =
        |field: &&str| arguments.disclose.iter().any(|chosen| chosen == field || chosen == "all");
    let disclose: Vec<String> = FIELDS.into_iter().filter(is_chosen).map(str::to_owned).collect();
    let mut request = Request { subject, disclose, position: None };
    let stored = arguments.state_dir.as_deref().map(Stored::open).transpose()?;
    let fetch = |request: &Request| match &stored {
        Some(stored) => stored.page(request),
        None => daemon.bundle_page(request),
    };

    let mut page: Page = fetch(&request)?;
    let contents = page.contents.take().context("drpd's answer does not begin a bundle")?;
    let path = arguments.out.clone().unwrap_or(format!("drp-audit-{name}.jsonl").into());
    let mut file = Replacement::of(&path, MARK)?;
    let (progress, mut degraded) = (output::progress("{human_pos}/{human_len} entries"), 0);
    progress.set_length(contents.entries());
    loop {
        file.write(&page.text)?;
        progress.inc(page.entries);
        degraded += page.degraded;
        let Some(next) = page.next else { break };
        request.position = Some(next);
        page = fetch(&request)?;
    }
    file.finish()?;
    progress.finish_and_clear();

    let (entries, disclosed) = (contents.entries(), request.disclose);
    let sessions = contents.chains.iter().filter(|chain| chain.session_id.is_some()).count() as u64;
    let mut lines = vec![
        format!(
            "Wrote {}: {entries} log entries, {}, platform {}, enforcer {}.",
            path.display(),
            counted(sessions, "session"),
            contents.platform,
contents.enforcer
        ),
        match disclosed.is_empty() {
            true => {
                "  It shows the receipt and any manifests, and no path, host or command of what ran; see --disclose."
                    .to_owned()
            }
            false => format!("  It shows the receipt and any manifests, and of what ran: {}.", disclosed.join(", ")),
        },
    ];
    lines.extend(
        contents
            .degraded
            .iter()
            .map(|reason| format!("  DEGRADED: the host is in degraded operation: {reason:?}.")),
    );
    lines.extend((degraded > 0).then(|| {
        format!("  DEGRADED: {degraded} of its entries were made in degraded operation.")
    }));
    let report = json!({
        "bundle": path.display().to_string(),
        "delegationId": contents.delegation_id,
        "entries": entries,
        "sessions": sessions,
        "disclosed": disclosed,
        "platform": contents.platform,
        "enforcer": contents.enforcer,
        "degraded": contents.degraded,
        "degradedEntries": degraded,
    });
    arguments.format.report(report, lines)
}

/// A daemon's log and keys.
struct Stored {
    log: Ledger,
    daemon_key: SigningKey,
    log_key: LogKey,
}

impl Stored {
    fn open(directory: &Path) -> Result<Self> {
        let open = || -> Result<Self> {
            Ok(Self {
                daemon_key: SigningKey::parse(&std::fs::read_to_string(
                    directory.join(DAEMON_KEY_FILE),
                )?)?,
                log_key: serde_json::from_slice(&std::fs::read(directory.join(LOG_KEY_FILE))?)?,
                log: Ledger::open_reader(&directory.join(LOG_FILE))?,
            })
        };
        open().with_context(|| {
            format!(
                "cannot read the log and keys in {}, which usually takes root",
                directory.display()
            )
        })
    }

    fn page(&self, request: &Request) -> Result<Page> {
        if let Some(position) = request.position {
            return Ok(self.log.continue_bundle(request, position, None, &self.log_key)?);
        }
        let size = self.log.size()?;
        let last = self.log.last()?.context("the log is empty")?;
        let acknowledgement = self.log.acknowledgement()?;
        let host = Circumstances {
            platform: &last.platform,
            enforcer: last.enforcer,
            // A copy says nothing of what has happened since it was made.
            now: last.timestamp,
            time_status: TimeStatus::UnverifiedTimestamp,
            acknowledgement: acknowledgement.as_ref(),
            daemon_key: &self.daemon_key,
        };
        Ok(self.log.begin_bundle(request, size, None, &host)?)
    }
}
