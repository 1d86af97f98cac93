//! From the paths that a preset names to places on this machine.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};

use crate::paths;

/// Expands a leading `~`, `$NAME` or `${NAME:-default}`. A variable may hold several paths, as
/// `PATH` does, or none.
pub fn expand(text: &str) -> Result<Vec<PathBuf>> {
    let Some(reference) = text.strip_prefix('$') else {
        return Ok(vec![paths::absolute(Path::new(text))?]);
    };
    let (variable, rest) = match reference.strip_prefix('{') {
        Some(braced) => braced.split_once('}').with_context(|| format!("`{text}` lacks a `}}`"))?,
        None => reference.split_once('/').unwrap_or((reference, "")),
    };
    let (name, default) =
        variable.split_once(":-").map_or((variable, None), |(name, default)| (name, Some(default)));
    let heads: Vec<PathBuf> = match std::env::var_os(name).filter(|value| !value.is_empty()) {
        Some(value) => std::env::split_paths(&value).filter(|path| path.is_absolute()).collect(),
        None => default
            .map(|default| paths::absolute(Path::new(default)))
            .into_iter()
            .collect::<Result<_>>()?,
    };
    Ok(heads
        .iter()
        .map(|head| head.join(rest.trim_start_matches('/')).components().collect())
        .collect())
}

/// [`expand`] for each of a list.
pub fn expanded(listed: &[String]) -> Result<Vec<PathBuf>> {
    Ok(listed.iter().map(|text| expand(text)).collect::<Result<Vec<_>>>()?.concat())
}

/// Refuses a name that would lead out of the directory that it is joined to.
pub fn file_name(name: &str) -> Result<&str> {
    let is_inside = name.split('/').all(|part| !matches!(part, "" | "." | ".."));
    ensure!(is_inside, "`{name}` must be a relative name, with no `.` or `..`");
    Ok(name)
}
