//! `drpctl key`.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt as _;
use std::path::{Path, PathBuf};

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
    make_directory_for(&private)?;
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
        (key.to_pem()?, public_text(&key), key.public().thumbprint())
    };
    write_new(&private, &secret, 0o600)?;
    write_new(&public, &shared, 0o644)?;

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

/// Makes the key at `private` unless it exists, and likewise its public half. Returns whether it was
/// missing. Several processes may do this at once.
pub fn make_if_missing(private: &Path) -> Result<bool> {
    let (public, is_missing) =
        (private.with_added_extension("pub"), |path: &Path| path.symlink_metadata().is_err());
    let unless_made = |path: &Path, outcome: Result<()>| {
        outcome.or_else(|error| if is_missing(path) { Err(error) } else { Ok(()) })
    };
    let was_missing = is_missing(private);
    if was_missing {
        // Another process may have made both just now.
        ensure!(
            is_missing(&public) || !is_missing(private),
            "{} has no private key beside it; name that with --key, or move the file away",
            public.display()
        );
        make_directory_for(private)?;
        unless_made(private, write_new(private, &SigningKey::generate()?.to_pem()?, 0o600))?;
    }
    if is_missing(&public)
        && let Ok(key) = files::signing_key(private)
    {
        unless_made(&public, write_new(&public, &public_text(&key), 0o644))?;
    }
    Ok(was_missing)
}

fn public_text(key: &SigningKey) -> String {
    format!("{}\n", json::value(key.public()))
}

fn make_directory_for(file: &Path) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(directory_of(file));
    made.with_context(|| format!("cannot write {}", file.display()))
}

fn write_new(file: &Path, text: &str, mode: u32) -> Result<()> {
    let write = || anyhow::Ok(draft(file, text.as_bytes(), mode)?.persist_noclobber(file)?);
    write().map(drop).with_context(|| format!("cannot write {}", file.display()))
}
