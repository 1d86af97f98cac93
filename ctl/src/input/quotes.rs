//! Reading quotes and collateral, in the forms in which tools save them.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use drp_authoring::files;
use drp_ledger::Attestation;
use drp_protocol::{json, text};
use drp_tee::{Bytes, Collateral, Quote};

/// Room for a quote with its collateral.
const MAX_QUOTE: usize = 4 << 20;

/// A quote, and the attestation that it came in if it did.
pub fn quote(path: &Path) -> Result<(Quote, Option<Attestation>)> {
    let bytes = files::bytes(path, "quote", MAX_QUOTE, "`drpctl attest --out FILE` writes one")?;
    parse(bytes).with_context(|| format!("cannot use {}", path.display()))
}

fn parse(bytes: Vec<u8>) -> Result<(Quote, Option<Attestation>)> {
    let text = text::decode(&bytes).unwrap_or_default();
    if !text.trim_start().starts_with('{') {
        let digits = String::from_iter(text.split_whitespace());
        let decoded = hex::decode(digits.trim_start_matches("0x"))
            .ok()
            .or_else(|| Some(Bytes::try_from(digits).ok()?.0));
        return Ok((
            Quote::from_bytes(decoded.filter(|decoded| !decoded.is_empty()).unwrap_or(bytes))?,
            None,
        ));
    }
    let value = json::parse(&text)?;
    if value.get("nonce").is_none() {
        return Ok((value.try_into()?, None));
    }
    let attestation: Attestation = serde_json::from_value(value)?;
    Ok((attestation.quote.clone(), Some(attestation)))
}

pub fn attestation(path: &Path) -> Result<Attestation> {
    match quote(path)? {
        (_, Some(attestation)) => Ok(attestation),
        _ => bail!(
            "{} is a bare quote, which names no keys; use `drpctl attest --out FILE`",
            path.display()
        ),
    }
}

pub fn collateral(paths: &[PathBuf]) -> Result<Collateral> {
    let mut all = Collateral::default();
    for path in paths {
        let bytes = files::bytes(
            path,
            "collateral",
            Collateral::MAX_BYTES,
            "`drpctl tee collateral` fetches it",
        )?;
        all.extend(
            Collateral::read(&bytes).with_context(|| format!("cannot use {}", path.display()))?,
        );
    }
    Ok(all)
}
