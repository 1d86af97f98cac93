//! `drpctl key`.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt as _;
use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use drp_authoring::files;
use drp_client::Daemon;
use drp_protocol::ep::SoftwareKey;
use drp_protocol::json;
use drp_protocol::keys::SigningKey;
use serde_json::json;

use crate::describe::session::user_name;
use crate::output::Format;
use crate::passkey::Passkey;
use crate::save::{directory_of, draft};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a new P-256 key to FILE, and its public key to FILE.pub
    New {
        /// [default: ~/.config/drp/key, or `passkey` or `approver` there]
        file: Option<PathBuf>,
        /// Enrol a passkey instead. It signs for a user, or as an approver of class A
        #[arg(long)]
        passkey: bool,
        /// Make an Ed25519 key instead, for an approver of class B
        #[arg(long, conflicts_with = "passkey")]
        approver: bool,
        #[command(flatten)]
        format: Format,
    },
}

pub fn run(
    daemon: &Daemon,
    Command::New { file, passkey, approver, format }: Command,
) -> Result<()> {
    let kind = match (passkey, approver) {
        (true, _) => "passkey",
        (_, true) => "approver",
        _ => "key",
    };
    let private = file.map_or_else(|| files::own_file(kind), Ok)?;
    let public = private.with_added_extension("pub");
    for path in [&private, &public] {
        ensure!(
            path.symlink_metadata().is_err(),
            "{} exists, and without its key a receipt cannot be revoked; move it away or name another file",
            path.display()
        );
    }
    let cannot_write = || format!("cannot write {}", private.display());
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory_of(&private))
        .with_context(cannot_write)?;
    let (secret, shared, thumbprint) = if passkey {
        let name = private.file_name().unwrap_or_default().to_string_lossy();
        let made =
            Passkey::enrol(&format!("{} ({name})", user_name(nix::unistd::geteuid().as_raw())))?;
        let text = format!("{}\n", json::value(&made));
        (text.clone().into(), text, made.public.thumbprint())
    } else if approver {
        let pem = SoftwareKey::generate()?;
        let key = SoftwareKey::parse(&pem).context("the new key cannot be read")?.public();
        (pem, key.to_pem(), key.fingerprint())
    } else {
        let key = SigningKey::generate()?;
        (key.to_pem()?, format!("{}\n", json::value(key.public())), key.public().thumbprint())
    };
    let write = || -> Result<()> {
        draft(&private, secret.as_bytes(), 0o600)?.persist_noclobber(&private)?;
        draft(&public, shared.as_bytes(), 0o644)?.persist_noclobber(&public)?;
        Ok(())
    };
    write().with_context(cannot_write)?;

    let is_trusted = daemon.is_users() && files::own_file("key.pub").is_ok_and(|own| own == public);
    let (private, public) = (private.display(), public.display());
    let lines = [
        Some(format!("Made the key {thumbprint} in {private}.")),
        is_trusted.then(|| "Your user daemon trusts it.".to_owned()),
        (!approver && !is_trusted).then(|| {
            format!(
                "To have a system daemon trust it: sudo drpctl trust add {public} --user \"$USER\""
            )
        }),
        (approver || passkey)
            .then(|| format!("To approve with it, give {public} to whoever keeps the directory.")),
    ];
    format.report(
        json!({"key": private.to_string(), "publicKey": public.to_string(), "thumbprint": thumbprint}),
        lines.into_iter().flatten(),
    )
}
