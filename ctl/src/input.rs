//! Reading the files that users give: in any encoding that marks itself, and within a limit.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read as _, Write as _};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use drp_ledger::bundle::HostKeys;
use drp_ledger::timestamp::Authorities;
use drp_protocol::digest::{Digest, Hasher};
use drp_protocol::keys::{PublicKey, SigningKey};
use drp_protocol::log::Checkpoint;
use drp_protocol::receipt::Receipt;
use drp_protocol::{json, text};
use jiff::{SignedDuration, Span, SpanRelativeTo};
use serde::de::DeserializeOwned;

pub const DEFAULT_RECEIPT: &str = "drp-receipt.json";

const MAX_INSTRUCTIONS: usize = 1 << 20;
const MAX_KEY: usize = 1 << 20;
const MAX_CERTIFICATES: usize = 4 << 20;
const MAX_RECORD: usize = 2 << 20;
const MAX_PRESET: usize = 1 << 20;

/// The `--receipt` flag.
#[derive(clap::Args)]
pub struct ReceiptFlag {
    /// The receipt
    #[arg(long, env = "DRP_RECEIPT", default_value = DEFAULT_RECEIPT, value_name = "FILE")]
    pub receipt: PathBuf,
}

pub fn key_text(path: &Path) -> Result<String> {
    read_text(path, "key", MAX_KEY, "make one with `drpctl key new`, or name one with --key")
}

pub fn signing_key(path: &Path) -> Result<SigningKey> {
    SigningKey::parse(&key_text(path)?)
        .with_context(|| format!("cannot sign with {}", path.display()))
}

pub fn headers(path: &Path) -> Result<String> {
    read_text(path, "headers", MAX_KEY, "--headers takes a file with `Name: value` on each line")
}

pub fn home() -> Result<PathBuf> {
    std::env::home_dir()
        .filter(|home| home.is_absolute())
        .context("there is no home directory; set HOME")
}

/// A file among the user's keys.
pub fn own_file(name: &str) -> Result<PathBuf> {
    Ok(home()?.join(".config/drp").join(name))
}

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

pub fn receipt_text(path: &Path) -> Result<String> {
    read_text(path, "receipt", json::MAX_BYTES, "make one with `drpctl issue`, or give its path")
}

pub fn receipt(path: &Path) -> Result<Receipt> {
    Receipt::parse(&receipt_text(path)?).with_context(|| path.display().to_string())
}

/// The id, if a receipt is named by that rather than by its file.
pub fn receipt_id(given: &Path) -> Result<Option<Digest>> {
    Ok(given.to_str().filter(|id| id.starts_with("sha256:")).map(str::parse).transpose()?)
}

pub fn instructions(path: &Path) -> Result<String> {
    read_text(
        path,
        "instructions",
        MAX_INSTRUCTIONS,
        "--instructions takes a file that holds the agent's task",
    )
}

pub fn preset(path: &Path) -> Result<String> {
    read_text(path, "preset", MAX_PRESET, "`drpctl preset` lists the presets that have names")
}

pub fn duration(text: &str) -> Result<SignedDuration, &'static str> {
    let span: Option<Span> = text.parse().ok();
    span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok())
        .filter(|duration| duration.as_secs() > 0)
        .ok_or("write a time of at least a second with its unit, such as 90s, 30m, 2h, 7d or 1h30m")
}

/// The id of a receipt that is named by that, or by its file.
pub fn named_receipt(given: &Path) -> Result<Digest> {
    receipt_id(given)?.map_or_else(|| Ok(receipt(given)?.claimed_id()), Ok)
}

/// A file of keys in JSON.
pub fn keys<T: DeserializeOwned>(path: &Path, what: &str, remedy: &str) -> Result<T> {
    json_within(path, what, MAX_KEY, remedy)
}

/// A policy, a directory, or another of EP's files.
pub fn record<T: DeserializeOwned>(path: &Path, what: &str, remedy: &str) -> Result<T> {
    json_within(path, what, MAX_RECORD, remedy)
}

pub fn trust_receipt_text(path: &Path) -> Result<String> {
    read_text(path, "Trust Receipt", MAX_RECORD, "`drpctl ep receipt` prints one")
}

fn json_within<T: DeserializeOwned>(
    path: &Path,
    what: &str,
    limit: usize,
    remedy: &str,
) -> Result<T> {
    let text = read_text(path, what, limit, remedy)?;
    let parse = || -> Result<T> { Ok(serde_json::from_value(json::parse(&text)?)?) };
    parse()
        .map_err(|error| anyhow!("cannot use {} as the {what}: {error}; {remedy}", path.display()))
}

pub fn host_keys(path: &Path) -> Result<HostKeys> {
    keys(path, "host's keys", "`drpctl audit keys` prints them on the host")
}

/// Trusted roots, and further certificates that are not trusted.
pub fn authorities(roots: &Path, others: &[PathBuf]) -> Result<Authorities> {
    let read = |path: &Path| {
        read_text(path, "certificates", MAX_CERTIFICATES, "get them from the timestamp authority")
    };
    let unusable = |path: &Path, error: String| anyhow!("cannot use {}: {error}", path.display());
    let mut trusted = Authorities::new(&read(roots)?).map_err(|error| unusable(roots, error))?;
    for path in others {
        trusted.add_untrusted(&read(path)?).map_err(|error| unusable(path, error))?;
    }
    Ok(trusted)
}

/// The note of a checkpoint, saved with or without `--json`, and with the line endings that it was
/// signed with.
pub fn checkpoint(path: &Path) -> Result<String> {
    let text = read_text(path, "checkpoint", MAX_KEY, "`drpctl log --checkpoint` prints one")?;
    let note = serde_json::from_str(&text).map_or(text, |checkpoint: Checkpoint| checkpoint.note);
    Ok(note
        .trim()
        .replace("\r\n", "\n")
        .split(['\r', '\n'])
        .flat_map(|line| [line.trim(), "\n"])
        .collect())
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

/// A file that may be binary.
pub fn bytes(path: &Path, what: &str, limit: usize, if_missing: &str) -> Result<Vec<u8>> {
    let read = || {
        let bytes = read_start(path, limit + 1, if_missing)?;
        ensure!(bytes.len() <= limit, too_large(limit));
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read the {what} {}", path.display()))
}

/// Asks whether to go on, on the terminal.
pub fn confirm(question: &str) -> Result<()> {
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    ensure!(
        io::stdin().read_line(&mut answer)? > 0,
        "no answer, so nothing was signed; in a script, pass --yes"
    );
    ensure!(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"), "nothing was signed");
    Ok(())
}

/// `limit` counts bytes of UTF-8.
fn read_text(path: &Path, what: &str, limit: usize, if_missing: &str) -> Result<String> {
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
