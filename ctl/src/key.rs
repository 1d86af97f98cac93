//! `drpctl key`.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt as _;
use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use drp_protocol::json;
use drp_protocol::keys::SigningKey;
use serde_json::json;

use crate::input;
use crate::output::Format;
use crate::save::{directory_of, draft};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a new P-256 key to FILE, and its public key to FILE.pub
    New {
        /// [default: ~/.config/drp/key]
        file: Option<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
}

pub fn run(Command::New { file, format }: Command) -> Result<()> {
    let private = file.map_or_else(input::default_key, Ok)?;
    let public = private.with_added_extension("pub");
    for path in [&private, &public] {
        ensure!(
            path.symlink_metadata().is_err(),
            "{} exists, and without its key a receipt cannot be revoked; move it away or name another file",
            path.display()
        );
    }
    let key = SigningKey::generate()?;
    let (pem, jwk) = (key.to_pem()?, format!("{}\n", json::value(key.public())));
    let write = || -> Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(directory_of(&private))?;
        draft(&private, pem.as_bytes(), 0o600)?.persist_noclobber(&private)?;
        draft(&public, jwk.as_bytes(), 0o644)?.persist_noclobber(&public)?;
        Ok(())
    };
    write().with_context(|| format!("cannot write {}", private.display()))?;

    let (private, public, thumbprint) =
        (private.display(), public.display(), key.public().thumbprint());
    format.report(
        json!({"key": private.to_string(), "publicKey": public.to_string(), "thumbprint": thumbprint}),
        [
            format!("Made the key {thumbprint} in {private}."),
            format!("To trust it on a host: sudo drpctl trust add {public} --user \"$USER\""),
        ],
    )
}
