//! `drpctl ep verify`: section 6.3 of EP, with no daemon and no network.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use drp_protocol::ep::verify::{self, Approval, Options, Trust, Verified};
use drp_protocol::ep::{Class, profile};
use drp_protocol::json;
use drp_protocol::reason::Reason;
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::input;
use crate::output::Format;

#[derive(clap::Args)]
pub struct Arguments {
    /// The Trust Receipt
    file: PathBuf,
    /// The log's key, and the approvers' keys or their directory's. `drpctl ep trust` prints one
    #[arg(long, value_name = "FILE")]
    trust: PathBuf,
    /// Refuse each irregularity too, as a gate must before it acts
    #[arg(long)]
    admit: bool,
    /// Require this policy, with its roles, number and window
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Refuse a receipt that is dated after this time [default: now]
    #[arg(long, value_name = "RFC3339")]
    at: Option<Timestamp>,
    #[command(flatten)]
    pub format: Format,
}

pub fn run(Arguments { file, trust, admit, policy, at, format }: &Arguments) -> Result<ExitCode> {
    let trust: Trust = input::record(trust, "trust file", "`drpctl ep trust` prints one")?;
    ensure!(
        trust.log_public_key.is_some(),
        "the trust file has no `log_public_key`; `drpctl ep trust` prints one that has"
    );
    let policy = policy.as_deref().map(input::policy).transpose()?;
    let text = input::trust_receipt_text(file)?;
    let is_one =
        serde_json::from_str::<Value>(&text).ok().is_some_and(|it| it.get("action_hash").is_some());
    ensure!(is_one, "{} is not a Trust Receipt; `drpctl ep receipt` prints one", file.display());

    let options = Options {
        admit: *admit,
        now: Some(at.unwrap_or_else(Timestamp::now)),
        policy: policy.as_ref(),
    };
    let receipt = profile::parse(&text).map_err(|fault| Reason::InvalidTrustReceipt.because(fault));
    match receipt.and_then(|receipt| Ok((verify::verify(&receipt, &trust, options)?, receipt))) {
        Err(refused) => {
            let report =
                json!({"valid": false, "reason": refused.reason, "message": refused.message});
            format.report(report, [format!("Not accepted: {}.", refused.message)])?;
            Ok(ExitCode::FAILURE)
        }
        Ok((verified, receipt)) => {
            let mut report = json::value(&verified);
            (report["valid"], report["claim"]) = (json!(true), json!("authentic at commit time"));
            (report["action"], report["enforcementClass"]) =
                (receipt["action"].clone(), receipt["enforcement_class"].clone());
            format.report(report, lines(&verified, &receipt))?;
            Ok(ExitCode::SUCCESS)
        }
    }
}

fn lines(verified: &Verified, receipt: &Value) -> Vec<String> {
    let mut lines = vec![
        format!("The receipt is authentic at commit time, {}.", verified.committed_at),
        format!("  Action: {}", json::canonical(&receipt["action"])),
    ];
    lines.extend(verified.approvals.iter().map(describe));
    lines.push(match receipt["enforcement_class"].as_str() {
        Some("STRONG") => "  It declares STRONG enforcement, by the system of record.",
        Some("STANDARD") => "  It declares STANDARD enforcement, by a gate between the agent and the action.",
        Some("BASIC") => "  It declares BASIC enforcement: it is evidence, and the agent could have acted without it.",
        _ => "  It declares no known class of enforcement.",
    }.to_owned());
    lines.extend(verified.initiator_attestation.iter().map(|claim| {
        format!("  The initiator's unverified claim: {}", json::canonical(&json::value(claim)))
    }));
    lines.extend(
        verified
            .irregularities
            .iter()
            .map(|fault| format!("  IRREGULAR, which --admit refuses: {fault}.")),
    );
    lines.push("This says nothing of keys that were revoked since, or of what the log has shown to others.".to_owned());
    lines
}

fn describe(approval: &Approval) -> String {
    let Approval { approver, on_behalf_of, key_class, signed_at, denied, .. } = approval;
    let principal = on_behalf_of.first().map(|name| format!(" for {name}")).unwrap_or_default();
    let key = match key_class {
        Class::A => "a passkey",
        Class::B => "a software key",
        Class::C => "the OPERATOR'S ASSERTION, not the approver's signature",
    };
    let verb = if *denied { "DENIED" } else { "Approved" };
    format!("  {verb} by {approver}{principal} at {signed_at}: class {key_class}, {key}.")
}
