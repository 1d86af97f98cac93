//! Checking a receipt, for `verify` and `check`. No daemon is needed, but one is asked about
//! revocation if it can be reached.

use std::process::ExitCode;

use anyhow::{Context as _, Result};
use drp_client::Daemon;
use drp_protocol::api::ReceiptStatus;
use drp_protocol::digest::Digest;
use drp_protocol::keys::PublicKey;
use drp_protocol::reason::Refused;
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::{self, Known, Revocation};
use drp_protocol::signed::Signed;
use drp_protocol::verify::{self, Facts};
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::output::Format;

/// The revocation that holds on this host.
pub type Status = Option<Signed<Revocation>>;

pub const NO_DAEMON: &str = "  Revocation was not checked: no daemon answered.";

/// Checks revocation, the signature and the time window, then the action with `check_action`, then
/// the instructions.
pub fn run_checks(
    receipt: &Receipt,
    status: Option<&Status>,
    signer: &PublicKey,
    instructions: Option<&str>,
    check_action: impl FnOnce() -> Result<(), Refused>,
) -> Result<(), Refused> {
    let facts = Facts {
        revocation: status.and_then(Option::as_ref).map(Signed::unverified),
        trusted: std::slice::from_ref(signer),
        now: Timestamp::now(),
    };
    let verified = verify::verify(receipt, &facts)?;
    check_action()?;
    verified.authorize(instructions).map(drop)
}

/// `None` if there is no daemon. One that is there but cannot answer may be hiding a revocation.
pub fn status_of(daemon: &Daemon, receipt: &Receipt) -> Result<Option<Status>> {
    let look_up = |id: Digest| {
        let ReceiptStatus { anchor, revocation, .. } = daemon.receipt_status(id)?;
        anyhow::Ok(Known { is_anchored: anchor.is_some(), revocation })
    };
    let ask = || revocation::holding(receipt, look_up);
    daemon
        .is_reachable()
        .then(ask)
        .transpose()
        .context("cannot tell whether the receipt is revoked")
}

pub fn answer(
    format: Format,
    mut report: Value,
    outcome: &Result<(), Refused>,
    lines: Vec<String>,
) -> Result<ExitCode> {
    if let Err(refused) = outcome {
        report["reason"] = json!(refused.reason);
        report["check"] = json!(refused.check);
        report["message"] = json!(refused.message);
    }
    format.report(report, lines)?;
    Ok(if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
