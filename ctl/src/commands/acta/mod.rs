//! `drpctl acta`: verifying decision receipts, the keys that sign them, and agent manifests.

pub mod manifest;
pub mod verify;

use anyhow::Result;
use drp_client::Daemon;
use drp_protocol::acta::keys::{Algorithm, Jwk};
use drp_protocol::api::RotateRequest;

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
