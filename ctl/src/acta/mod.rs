//! `drpctl acta`: verifying decision receipts, the keys that sign them, and agent manifests.

pub mod manifest;
pub mod verify;

use std::io;
use std::path::Path;

use anyhow::{Context as _, Result, anyhow};
use drp_client::Daemon;
use drp_ledger::parallel;
use drp_protocol::acta::keys::{Algorithm, Jwk};
use drp_protocol::api::RotateRequest;
use drp_protocol::json;
use indicatif::ProgressBar;
use serde_json::Value;

use crate::documents::Documents;
use crate::output::{self, Format};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Say whether a receipt, or a chain of them as JSON Lines, is signed by keys that you trust
    Verify(verify::Arguments),
    /// Print this host's JWK Set, to be served as /.well-known/acta-keys.json
    Keys(Format),
    /// Have this host sign with a new key. Needs root
    Rotate(RotateArguments),
    /// Sign the next version of an agent's manifest, for `launch --manifest`
    Manifest(manifest::Arguments),
}

#[derive(clap::Args)]
pub struct RotateArguments {
    /// EdDSA, ES256 or ML-DSA-65 [default: that of the present key]
    #[arg(long)]
    alg: Option<Algorithm>,
    #[command(flatten)]
    format: Format,
}

pub fn keys(daemon: &Daemon) -> Result<()> {
    output::json(daemon.acta_keys()?)
}

pub fn rotate(daemon: &Daemon, &RotateArguments { alg, format }: &RotateArguments) -> Result<()> {
    let key: Jwk = daemon.rotate_acta_key(&RotateRequest { alg })?;
    let lines = [
        format!(
            "Receipts are now signed by {} ({}). The old private key is gone.",
            key.kid, key.key.algorithm
        ),
        "Publish `drpctl acta keys` and `drpctl audit keys` again.".to_owned(),
    ];
    format.report(&key, lines)
}

/// Each JSON value in a file, and each element of one that is an array.
fn values(
    path: &Path,
    progress: &ProgressBar,
) -> Result<impl Iterator<Item = Result<Value>> + use<>> {
    Ok(batches(path, progress)?.flatten())
}

/// The same, a part of the file at a time.
fn batches(
    path: &Path,
    progress: &ProgressBar,
) -> Result<impl Iterator<Item = Vec<Result<Value>>> + use<>> {
    let mut documents = Documents::open(path, json::MAX_BYTES, progress)?.zip(1_u64..);
    let name = path.display().to_string();
    let parse = move |(text, number): &(io::Result<String>, u64)| {
        let text = text.as_ref().map_err(|error| anyhow!("{error}"));
        let value = text.and_then(|text| Ok(json::parse(text)?));
        match value.with_context(|| format!("cannot read value {number} of {name}")) {
            Ok(Value::Array(elements)) => elements.into_iter().map(Ok).collect(),
            other => vec![other],
        }
    };
    Ok(std::iter::from_fn(move || {
        let (mut texts, mut bytes) = (Vec::new(), 0);
        while bytes < parallel::BATCH_BYTES
            && let Some((text, number)) = documents.next()
        {
            bytes += text.as_ref().map_or(0, String::len) + size_of::<Value>();
            texts.push((text, number));
        }
        (!texts.is_empty()).then(|| parallel::map(&texts, &parse).into_iter().flatten().collect())
    }))
}
