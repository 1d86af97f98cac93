//! From the paths that a preset names to places on this machine.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use crate::{files, paths};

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

/// Whether granting this directory would grant all of the user's files.
pub fn holds_home(directory: &Path) -> Result<bool> {
    Ok(paths::resolve(&files::home()?).starts_with(paths::resolve(directory)))
}

/// The installation that a directory of programs belongs to, or else the directory itself.
pub fn installation(programs: &Path) -> Result<PathBuf> {
    let resolved = paths::resolve(programs);
    let prefix = resolved.parent().filter(|prefix| {
        resolved.ends_with("bin")
            // This one also holds every application's data.
            && !prefix.ends_with(".local")
            && ["lib", "libexec"].iter().any(|beside| prefix.join(beside).is_dir())
            // A project has such directories too.
            && !prefix.join(".git").exists()
    });
    Ok(match prefix {
        Some(prefix) if !holds_home(prefix)? => prefix.to_owned(),
        _ => resolved,
    })
}
