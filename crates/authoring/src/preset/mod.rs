//! Presets: named sets of grants, kept as TOML. `docs/presets.md` is the reference.

mod apply;
mod format;
mod places;
mod session;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};

use crate::files;

pub(crate) use self::apply::Context;
pub use self::format::Preset;

/// Each name, with the text of `DIRECTORY/NAME.toml`.
macro_rules! built_in {
    ($($directory:literal: $($name:literal)*;)*) => {
        &[$($(($name, include_str!(concat!("../../", $directory, "/", $name, ".toml"))),)*)*]
    };
}

const BUILT_IN: &[(&str, &str)] = built_in! {
    "presets": "coding" "filtered-env" "fixed-git-config" "fixed-settings" "hidden-secrets";
    "presets": "private-caches" "registries" "sandbox-note";
    "profiles": "aider" "claude" "codex" "gemini" "opencode";
};
const BUILT_IN_ORIGIN: &str = "drpctl itself";

/// The text of a preset, and where it is from.
pub struct Source {
    /// Its path, or `drpctl itself` if it is built in.
    pub origin: String,
    /// The TOML.
    pub text: String,
}

/// Parses every source of a preset. Each adds to the others.
pub fn load(name: &str) -> Result<Vec<Preset>> {
    let parse = |source: &Source| {
        let preset: Preset = files::parse_toml(&source.text)?;
        let version = preset.version.unwrap_or(1);
        ensure!(version == 1, "it is version {version}, and this release reads version 1");
        Ok(Preset {
            name: short_name(name),
            is_built_in: source.origin == BUILT_IN_ORIGIN,
            ..preset
        })
    };
    let sources = sources(name)?;
    sources
        .iter()
        .map(|source| {
            parse(source).with_context(|| format!("cannot use the preset in {}", source.origin))
        })
        .collect()
}

/// The name of a preset that is given by name or by file, as it is used for directories.
pub fn short_name(given: &str) -> String {
    let file = given.rsplit('/').next().unwrap_or(given);
    let name = file.strip_suffix(".toml").unwrap_or(file).trim().trim_start_matches('.');
    if name.is_empty() { "profile".to_owned() } else { name.to_lowercase() }
}

/// Whether a preset of this name exists, and is the profile of an agent.
pub fn is_profile(name: &str) -> Result<bool> {
    Ok(names()?.contains(name) && load(name)?.iter().any(|preset| preset.profile.is_some()))
}

/// No session can write to these.
fn directories() -> Result<[PathBuf; 2]> {
    Ok(["/etc/drp/presets".into(), files::home()?.join(".config/drp/presets")])
}

/// The built-in, system and user files of a preset. A name with a `/` or ending in `.toml` is a
/// path.
pub fn sources(name: &str) -> Result<Vec<Source>> {
    let read =
        |path: &Path| Ok(Source { origin: path.display().to_string(), text: files::preset(path)? });
    if name.contains('/') || name.ends_with(".toml") {
        return Ok(vec![read(Path::new(name))?]);
    }
    let built_in = BUILT_IN.iter().filter(|(known, _)| *known == name);
    let built_in =
        built_in.map(|&(_, text)| Ok(Source { origin: BUILT_IN_ORIGIN.into(), text: text.into() }));
    let files = directories()?.map(|directory| directory.join(format!("{name}.toml")));
    let files = files.iter().filter(|path| path.symlink_metadata().is_ok()).map(|path| read(path));
    let sources: Vec<Source> = built_in.chain(files).collect::<Result<_>>()?;
    let usual = name.trim().to_lowercase();
    if sources.is_empty() && usual != name {
        return self::sources(&usual);
    }
    ensure!(
        !sources.is_empty(),
        "there is no preset `{name}`; name a file, or one of: {}",
        Vec::from_iter(names()?).join(", ")
    );
    Ok(sources)
}

/// The names of all presets on this machine.
pub fn names() -> Result<BTreeSet<String>> {
    let files = directories()?.into_iter().flat_map(|directory| crate::paths::children(&directory));
    let own = files
        .filter_map(|path| Some(path.file_name()?.to_str()?.strip_suffix(".toml")?.to_owned()));
    Ok(BUILT_IN.iter().map(|&(name, _)| name.to_owned()).chain(own).collect())
}
