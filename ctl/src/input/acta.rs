//! Reading files of Acta receipts and agent manifests.

use std::io;
use std::path::Path;

use anyhow::{Context as _, Result, anyhow};
use drp_ledger::parallel;
use drp_protocol::acta::manifest;
use drp_protocol::json;
use drp_protocol::tool_calls::identity::{MAX_SHOWN, check_count};
use indicatif::ProgressBar;
use serde_json::Value;

use super::documents::Documents;

/// Each JSON value in a file, and each element of one that is an array.
pub fn values(
    path: &Path,
    progress: &ProgressBar,
) -> Result<impl Iterator<Item = Result<Value>> + use<>> {
    Ok(batches(path, progress)?.flatten())
}

/// The same, a part of the file at a time.
pub fn batches(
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

/// The manifests in a file, which must form one agent's chain.
pub fn manifests(path: &Path) -> Result<Vec<Value>> {
    // Each takes more than a hundred bytes, so one more than this is too many.
    let manifests = values(path, &ProgressBar::hidden())?.take(manifest::MAX_BYTES / 100);
    let manifests: Vec<Value> = manifests.collect::<Result<_>>()?;
    manifest::identify(&manifests)
        .with_context(|| format!("cannot use the manifests in {}", path.display()))?;
    Ok(manifests)
}

/// The manifests and receipts in a file that an agent shows.
pub fn credentials(path: &Path) -> Result<Vec<Value>> {
    let shown: Vec<Value> =
        values(path, &ProgressBar::hidden())?.take(MAX_SHOWN + 1).collect::<Result<_>>()?;
    check_count(shown.len()).with_context(|| path.display().to_string())?;
    Ok(shown)
}
