//! Reading the user's files, each within a size limit. Text may be UTF-8, or UTF-16 or UTF-32 with a
//! byte order mark.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read as _};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use drp_protocol::digest::{Digest, Hasher};
use drp_protocol::keys::{PublicKey, SigningKey};
use drp_protocol::receipt::Receipt;
use drp_protocol::{json, text};
use serde::de::DeserializeOwned;

/// The file that `drpctl issue` writes and `drpctl launch` reads, unless another is named.
pub const DEFAULT_RECEIPT: &str = "drp-receipt.json";
/// The size limit of a key file, in bytes.
pub const MAX_KEY: usize = 1 << 20;
const MAX_PRESET: usize = 1 << 20;

/// The user's home directory.
pub fn home() -> Result<PathBuf> {
    std::env::home_dir()
        .filter(|home| home.is_absolute())
        .context("there is no home directory; set HOME")
}

/// The path of `name` in `~/.config/drp`, where the user's keys are.
pub fn own_file(name: &str) -> Result<PathBuf> {
    Ok(home()?.join(".config/drp").join(name))
}

/// Reads a key file without parsing it.
pub fn key_text(path: &Path) -> Result<String> {
    read_text(path, "key", MAX_KEY, "make one with `drpctl key new`, or name one with --key")
}

/// Reads a private key, as PKCS#8 or SEC1 PEM or a JWK.
pub fn signing_key(path: &Path) -> Result<SigningKey> {
    SigningKey::parse(&key_text(path)?)
        .with_context(|| format!("cannot sign with {}", path.display()))
}

/// Reads a public key, as a JWK or PEM.
pub fn public_key(path: &Path) -> Result<PublicKey> {
    let text = read_text(
        path,
        "public key",
        MAX_KEY,
        "`drpctl key new` writes it beside the key, as FILE.pub",
    )?;
    PublicKey::parse(&text)
        .with_context(|| format!("cannot use {} as a public key", path.display()))
}

/// Reads a receipt without parsing it.
pub fn receipt_text(path: &Path) -> Result<String> {
    read_text(path, "receipt", json::MAX_BYTES, "make one with `drpctl issue`, or give its path")
}

/// Reads and parses a receipt. Its signature is not checked.
pub fn receipt(path: &Path) -> Result<Receipt> {
    Receipt::parse(&receipt_text(path)?).with_context(|| path.display().to_string())
}

/// Reads the agent's task.
pub fn instructions(path: &Path) -> Result<String> {
    read_text(
        path,
        "instructions",
        drp_protocol::receipt::MAX_INSTRUCTIONS,
        "--instructions takes a file that holds the agent's task",
    )
}

pub(crate) fn preset(path: &Path) -> Result<String> {
    read_text(path, "preset", MAX_PRESET, "`drpctl preset` lists the presets that have names")
}

/// Parses TOML, and names the line of a fault.
pub(crate) fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T> {
    // Editors on old Macs end lines with a carriage return alone.
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    toml::from_str(&text).map_err(|error| {
        let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
        anyhow!("line {}: {}", before.matches('\n').count() + 1, error.message())
    })
}

/// The digest of a program's content.
pub fn program_digest(path: &Path) -> io::Result<Digest> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut hasher = Hasher::default();
    io::copy(&mut File::open(path)?, &mut hasher)?;
    Ok(hasher.finish())
}

/// Reads a binary file of at most `limit` bytes. In an error, `what` names the kind of file, and
/// `if_missing` is the remedy for one that does not exist.
pub fn bytes(path: &Path, what: &str, limit: usize, if_missing: &str) -> Result<Vec<u8>> {
    let read = || {
        let bytes = read_start(path, limit + 1, if_missing)?;
        ensure!(bytes.len() <= limit, too_large(limit));
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read the {what} {}", path.display()))
}

/// Like [`bytes`], for text. `limit` applies after conversion to UTF-8.
pub fn read_text(path: &Path, what: &str, limit: usize, if_missing: &str) -> Result<String> {
    let read = || {
        // UTF-32 takes up to four times the room.
        let raw_limit = 4 * limit + 4;
        let bytes = read_start(path, raw_limit + 1, if_missing)?;
        ensure!(bytes.len() <= raw_limit, too_large(limit));
        let text = text::decode(&bytes)?;
        ensure!(text.len() <= limit, too_large(limit));
        Ok(text)
    };
    read().with_context(|| format!("cannot read the {what} {}", path.display()))
}

fn read_start(path: &Path, length: usize, if_missing: &str) -> Result<Vec<u8>> {
    let file = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            anyhow::bail!("there is no such file; {if_missing}")
        }
        file => file?,
    };
    let mut bytes = Vec::new();
    file.take(length as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn too_large(limit: usize) -> String {
    format!("it is larger than the limit of {} MiB", limit >> 20)
}
