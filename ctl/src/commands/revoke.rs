//! `drpctl revoke`.

use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use drp_authoring::files;
use drp_client::Daemon;
use drp_fleet::Receipted;
use drp_protocol::api::{RevokeRequest, Revoked};
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::Revocation;
use drp_protocol::version::V1;
use jiff::Timestamp;
use serde_json::json;

use crate::describe::session::describe_end;
use crate::flags::key::KeyFlag;
use crate::flags::receipt::or_latest_run;
use crate::flags::shared_log::LogFlags;
use crate::input;
use crate::output::Format;

#[derive(clap::Args)]
pub struct Arguments {
    /// The receipt's file, or its id (sha256:...) if it has been launched on this host, or is in the shared log.
    /// With no ./drp-receipt.json, the default is the one that `drpctl run` signed last here
    #[arg(default_value = files::DEFAULT_RECEIPT)]
    receipt: PathBuf,
    #[command(flatten)]
    key: KeyFlag,
    /// Why; it goes in the log
    #[arg(long, value_name = "TEXT")]
    reason: String,
    /// Also revoke every receipt that is delegated under it, and end their sessions
    #[arg(long)]
    cascade: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    log: LogFlags,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<()> {
    let (revokes, receipt) = match input::receipt_id(&arguments.receipt)? {
        Some(id) => (id, None),
        None => {
            let text = files::receipt_text(&or_latest_run(&arguments.receipt))?;
            let intact = Receipt::parse(&text)
                .and_then(|receipt| receipt.check_signature().map(|()| receipt.id()));
            let advice = "nothing is revoked; to revoke without the file, give the id that `drpctl ps --json` shows";
            (intact.context(advice)?, Some(text))
        }
    };
    let shared = (!arguments.log.urls.is_empty() || arguments.log.log_key.is_some())
        .then(|| arguments.log.client())
        .transpose()?;
    let body = Revocation {
        version: V1,
        revokes,
        reason: arguments.reason.clone(),
        revoked_at: Timestamp::now(),
        cascade: arguments.cascade,
    };
    let key = arguments.key.load()?;
    let request = RevokeRequest {
        revocation: key.sign("Revoke this receipt, for good", &[], body)?,
        receipt,
    };
    if let Some(shared) = shared {
        let Receipted { anchor, checkpoint, .. } =
            shared.revoke_as(&request, Some(&key.public()))?;
        let line = format!(
            "Revoked {revokes}: entry {} of the shared log. Each host ends its sessions as it hears of that.",
            anchor.entry.sequence
        );
        return arguments
            .format
            .report(json!({"anchor": anchor, "checkpoint": checkpoint}), [line]);
    }
    let accepts_landlock = |text: &String| {
        Receipt::parse(text)
            .is_ok_and(|receipt| receipt.terms().scope.accepts(EnforcerKind::Landlock))
    };
    ensure!(
        !daemon.is_users() || request.receipt.iter().all(accepts_landlock),
        "nothing is revoked: the receipt runs only under a system daemon, and this is your user daemon; \
         revoke it on the host that runs it, or at the shared log with --log"
    );
    let revoked: Revoked = daemon.revoke(&request)?;

    let entry = &revoked.anchor.entry;
    let headline = format!(
        "Revoked {revokes}: log entry {} ({}, {}).",
        entry.sequence, entry.platform, entry.time_status
    );
    let mut lines: Vec<String> =
        [headline].into_iter().chain(revoked.sessions.iter().map(describe_end)).collect();
    if revoked.sessions.is_empty() {
        lines.push(
            "No session was running under it. `drpctl ps` lists those of other receipts."
                .to_owned(),
        );
    }
    arguments.format.report(&revoked, lines)
}
