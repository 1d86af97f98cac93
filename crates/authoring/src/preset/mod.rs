//! Presets: named sets of grants, kept as TOML. `docs/presets.md` is the reference.

mod apply;
mod format;
mod places;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};

use crate::files;

pub use self::format::Preset;

const BUILT_IN: [(&str, &str); 2] = [
    ("coding", include_str!("../../presets/coding.toml")),
    ("fixed-git-config", include_str!("../../presets/fixed-git-config.toml")),
];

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
        let preset: Preset = toml::from_str(&source.text).map_err(|error| {
            let before =
                source.text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
            anyhow::anyhow!("line {}: {}", before.matches('\n').count() + 1, error.message())
        })?;
        let version = preset.version.unwrap_or(1);
        ensure!(version == 1, "it is version {version}, and this release reads version 1");
        Ok(preset)
    };
    let sources = sources(name)?;
    sources
        .iter()
        .map(|source| {
            parse(source).with_context(|| format!("cannot use the preset in {}", source.origin))
        })
        .collect()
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
        built_in.map(|&(_, text)| Ok(Source { origin: "drpctl itself".into(), text: text.into() }));
    let files = directories()?.map(|directory| directory.join(format!("{name}.toml")));
    let files = files.iter().filter(|path| path.symlink_metadata().is_ok()).map(|path| read(path));
    let sources: Vec<Source> = built_in.chain(files).collect::<Result<_>>()?;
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
