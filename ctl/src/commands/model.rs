//! `drpctl model`: the operator's commitment to a model, and the user's answer to an update.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use drp_authoring::files;
use drp_client::Daemon;
use drp_protocol::api::{CommitRequest, ModelStatus, ReauthorizeRequest};
use drp_protocol::model::{Commitment, Reauthorization, State, UpdatePolicy};
use drp_protocol::receipt::Receipt;
use drp_protocol::version::V1;
use drp_tee::model::Measured;
use jiff::Timestamp;
use serde_json::json;

use crate::describe::model::describe;
use crate::describe::quote::row;
use crate::flags::key::KeyFlag;
use crate::flags::receipt::ReceiptFlag;
use crate::input::model::measure;
use crate::output::{self, Format};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Hash the model that a file describes. Needs no daemon
    Measure {
        /// The description
        model: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// As the operator, bind a receipt to the model as it is now
    Commit {
        /// The description
        model: PathBuf,
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        key: KeyFlag,
    },
    /// Show what a receipt is bound to, and whether drift has blocked it
    Status(Common),
    /// As the receipt's signer, accept the new version that has blocked it
    Reauthorize {
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        key: KeyFlag,
        /// Sign without asking
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    receipt: ReceiptFlag,
    #[command(flatten)]
    format: Format,
}

pub fn run(daemon: &Daemon, command: &Command) -> Result<()> {
    let common = match command {
        Command::Measure { model, format } => {
            let state = measure(model)?.state;
            let lines = describe(&state).into_iter().chain([row("modelHash", state.hash().hex())]);
            return format.report(json!({"model": state, "modelHash": state.hash().hex()}), lines);
        }
        Command::Commit { common, .. }
        | Command::Status(common)
        | Command::Reauthorize { common, .. } => common,
    };
    let receipt = files::receipt(&common.receipt.receipt)?;
    let status = || daemon.model_status(receipt.id());
    let status = match command {
        Command::Commit { model, key, .. } => commit(daemon, &receipt, model, key)?,
        Command::Reauthorize { key, yes, .. } => {
            reauthorize(daemon, &receipt, &status()?, key, *yes)?
        }
        _ => status()?,
    };
    common.format.report(&status, status_lines(&status, &receipt)?)
}

fn commit(
    daemon: &Daemon,
    receipt: &Receipt,
    description: &Path,
    key: &KeyFlag,
) -> Result<ModelStatus> {
    let (key, Measured { state, policy, .. }) = (key.load()?, measure(description)?);
    let commitment = key.sign(
        "Commit to this model",
        &[],
        Commitment::new(receipt.id(), state, policy, Timestamp::now()),
    )?;
    daemon.commit_model(&CommitRequest { receipt: receipt.to_json().to_string(), commitment })
}

fn reauthorize(
    daemon: &Daemon,
    receipt: &Receipt,
    status: &ModelStatus,
    key: &KeyFlag,
    yes: bool,
) -> Result<ModelStatus> {
    let block = match &status.block {
        None => bail!("the receipt is not blocked, so there is nothing to reauthorize"),
        Some(block) if !block.drift.requires_reauthorization => {
            return Err(block.drift.refusal().into());
        }
        Some(block) => block,
    };
    let (key, State { model_id, model_version: before, .. }) =
        (key.load()?, status.evidence.verify(receipt)?);
    let model_version = block.drift.model_version.clone();
    output::aside(format_args!(
        "The model {model_id:?} was version {before:?}, and is now {model_version:?}."
    ));
    if !yes {
        key.confirm("Let the receipt's agents run with the new version?")?;
    }
    let body = Reauthorization {
        version: V1,
        reauthorizes: status.evidence.committed.commitment.digest(),
        drift: block.sequence,
        model_version,
        reauthorized_at: Timestamp::now(),
    };
    let request = ReauthorizeRequest {
        receipt: receipt.to_json().to_string(),
        reauthorization: key.sign("Accept this version of the model", &[], body)?,
    };
    daemon.reauthorize_model(&request)
}

fn status_lines(
    ModelStatus { evidence, block }: &ModelStatus,
    receipt: &Receipt,
) -> Result<Vec<String>> {
    let commitment = evidence.committed.commitment.unverified();
    let platform = evidence.committed.quote["platform"].as_str().unwrap_or_default();
    let mut lines = vec![format!(
        "The receipt is bound to this model, by a commitment quoted on the platform {platform}:"
    )];
    lines.extend(describe(&evidence.verify(receipt)?));
    lines.push(row("measurement", commitment.model_measurement));
    lines.push(row(
        "on an update",
        match commitment.provider_update_policy {
            UpdatePolicy::Block => "block",
            UpdatePolicy::Reauthorize => "reauthorize",
        },
    ));
    lines.extend(evidence.reauthorization.iter().map(|signed| {
        let (at, first) = (signed.unverified().reauthorized_at, &commitment.model.model_version);
        format!("Reauthorized at {at:.0}; the commitment was to version {first:?}.")
    }));
    lines.extend(block.iter().map(|block| {
        format!("BLOCKED by log entry {}: {}.", block.sequence, block.drift.refusal())
    }));
    Ok(lines)
}
