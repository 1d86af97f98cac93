//! Presets: named sets of grants, kept as TOML. `docs/presets.md` is the reference.

mod apply;
mod places;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use serde::Deserialize;
use serde_json::json;

use crate::input;
use crate::output::Format;

const BUILT_IN: [(&str, &str); 2] = [
    ("coding", include_str!("../../../presets/coding.toml")),
    ("fixed-git-config", include_str!("../../../presets/fixed-git-config.toml")),
];

/// A preset's file, or one of its `with` tables.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Preset {
    version: Option<u32>,
    git: bool,
    fixed_git_config: bool,
    temporary_directory: bool,
    read: Vec<String>,
    list: Vec<String>,
    settings: Vec<String>,
    write: Vec<String>,
    caches: Vec<String>,
    locks: Vec<String>,
    create: Vec<String>,
    run: Vec<String>,
    toolchains: Vec<String>,
    exec: Vec<String>,
    connect: Vec<String>,
    listen: Vec<String>,
    allow: Vec<String>,
    deny: Vec<String>,
    /// By the program that must be installed.
    with: BTreeMap<String, Preset>,
}

/// The text of a preset, and where it is from.
struct Source {
    origin: String,
    text: String,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// The preset to print. Without it, their names are listed
    name: Option<String>,
    #[command(flatten)]
    format: Format,
}

/// `drpctl preset`.
pub fn run(arguments: &Arguments) -> Result<()> {
    let Some(name) = &arguments.name else {
        let names = names()?;
        return arguments.format.report(&names, &names);
    };
    let sources = sources(name)?;
    let lines = sources.iter().flat_map(|source| {
        [format!("# From {}", source.origin)]
            .into_iter()
            .chain(source.text.lines().map(|line| line.replace('\t', " ")))
    });
    let report: Vec<_> = sources
        .iter()
        .map(|source| json!({"origin": source.origin, "text": source.text}))
        .collect();
    arguments.format.report(report, lines)
}

/// Every file of a preset. Each adds to the others.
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
    Ok(["/etc/drp/presets".into(), input::home()?.join(".config/drp/presets")])
}

fn sources(name: &str) -> Result<Vec<Source>> {
    let read =
        |path: &Path| Ok(Source { origin: path.display().to_string(), text: input::preset(path)? });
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

fn names() -> Result<BTreeSet<String>> {
    let files = directories()?.into_iter().flat_map(|directory| super::paths::children(&directory));
    let own = files
        .filter_map(|path| Some(path.file_name()?.to_str()?.strip_suffix(".toml")?.to_owned()));
    Ok(BUILT_IN.iter().map(|&(name, _)| name.to_owned()).chain(own).collect())
}
