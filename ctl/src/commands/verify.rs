//! `drpctl verify`: whether a receipt is signed by a key, and still holds.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use drp_authoring::files;
use drp_client::Daemon;
use drp_protocol::compile::Compiled;
use drp_protocol::receipt::Scope;
use serde_json::json;

use crate::describe;
use crate::output::Format;
use crate::validity::{NO_DAEMON, answer, run_checks, status_of};

#[derive(clap::Args)]
pub struct Arguments {
    /// The receipt
    receipt: PathBuf,
    /// The public key that must have signed it or, if it is delegated, the root of its chain
    #[arg(long, value_name = "KEY.pub")]
    signer: PathBuf,
    /// Instructions that must be the signed ones
    #[arg(long, value_name = "FILE")]
    instructions: Option<PathBuf>,
    #[command(flatten)]
    pub format: Format,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<ExitCode> {
    let (receipt, signer) =
        (files::receipt(&arguments.receipt)?, files::public_key(&arguments.signer)?);
    let instructions = arguments.instructions.as_deref().map(files::instructions).transpose()?;
    let status = status_of(daemon, &receipt)?;
    let outcome =
        run_checks(&receipt, status.as_ref(), &signer, instructions.as_deref(), || Ok(()));

    let compiled = outcome.is_ok().then(|| Compiled::enforceable(receipt.terms(), &[]));
    let mut lines = match &outcome {
        Err(refused) => vec![format!("Not valid: {refused}")],
        Ok(()) => vec![
            format!("Valid: {}", receipt.id()),
            match receipt.lineage().count() - 1 {
                0 => format!("  Signed by {}.", signer.thumbprint()),
                depth => format!(
                    "  Delegated at depth {depth} under a receipt signed by {}.",
                    signer.thumbprint()
                ),
            },
            format!("  Holds until {}, by this machine's clock.", receipt.terms().window.not_after),
            if status.is_some() { "  Not revoked on this host." } else { NO_DAEMON }.to_owned(),
        ],
    };
    let scope = outcome.is_ok().then_some(&receipt.terms().scope);
    lines.extend(scope.and_then(describe::receipt::enforcers).map(|line| format!("  {line}")));
    if let Some(Err(refused)) = &compiled {
        lines.push(format!("  It cannot be launched: {}", refused.message));
    }
    let report = json!({
        "valid": outcome.is_ok(),
        "delegationId": receipt.claimed_id(),
        "revocationChecked": status.is_some(),
        "enforceable": compiled.map(|compiled| compiled.is_ok()),
        "enforcers": scope.map(Scope::accepted_enforcers),
    });
    answer(arguments.format, report, &outcome, lines)
}
