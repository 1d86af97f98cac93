//! Reading the files that commands take, each within a size limit. Keys and receipts are read by
//! [`drp_authoring::files`].

pub mod acta;
pub mod documents;
pub mod model;
pub mod quotes;

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use drp_authoring::files::{MAX_KEY, read_text, receipt};
use drp_ledger::bundle::HostKeys;
use drp_ledger::timestamp::Authorities;
use drp_protocol::digest::Digest;
use drp_protocol::ep::{Directory, Policy};
use drp_protocol::json;
use drp_protocol::log::Checkpoint;
use serde::de::DeserializeOwned;

const MAX_CERTIFICATES: usize = 4 << 20;
const MAX_RECORD: usize = 2 << 20;

pub fn headers(path: &Path) -> Result<String> {
    read_text(path, "headers", MAX_KEY, "--headers takes a file with `Name: value` on each line")
}

/// The id, if a receipt is named by that rather than by its file.
pub fn receipt_id(given: &Path) -> Result<Option<Digest>> {
    Ok(given.to_str().filter(|id| id.starts_with("sha256:")).map(str::parse).transpose()?)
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

pub fn policy(file: &Path) -> Result<Policy> {
    let policy: Policy = record(file, "policy", "docs/approvals.md has the format")?;
    policy
        .covered()
        .map_err(|fault| anyhow!("cannot use the policy {}: {fault}", file.display()))?;
    Ok(policy)
}

pub fn directory(file: &Path) -> Result<Directory> {
    record(file, "directory", "`drpctl ep directory add` makes one")
}
