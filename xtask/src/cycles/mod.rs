//! Checks that no library or program of the workspace has an import cycle among sibling modules.
//!
//! A module depends on a sibling if any code under it names anything under the sibling, directly or
//! through a re-export. A parent and its children may use each other. Code under `#[cfg(test)]` is
//! ignored, and so is a `#[doc(hidden)] pub use`, which only keeps an old public path working.

mod graph;
mod parse;
mod resolve;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use serde_json::Value;

use crate::shell::{Run as _, cargo, project};

/// The sources of the kernel programs, which cannot change without rebuilding `daemon/bpf`.
const EXEMPT: [&str; 2] = ["ebpf", "common"];

pub fn check() -> Result<()> {
    let mut cycles = Vec::new();
    for root in crate_roots()? {
        cycles.extend(cycles_in(&root, &|file| fs::read_to_string(file).ok())?);
    }
    ensure!(
        cycles.is_empty(),
        "modules import each other:\n\n{}\nMove what both need into a module that imports neither.",
        cycles.join("\n"),
    );
    Ok(())
}

/// Describes the cycles of the crate whose `lib.rs` or `main.rs` is `root`.
fn cycles_in(root: &Path, read: parse::Reader) -> Result<Vec<String>> {
    Ok(graph::cycles(&parse::modules(root, read)?))
}

/// The root file of each library and program, relative to the workspace.
fn crate_roots() -> Result<Vec<PathBuf>> {
    let metadata = cargo().args(["metadata", "--no-deps", "--format-version=1"]).read()?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let packages = metadata["packages"].as_array().context("cargo lists no packages")?;
    let mut roots = Vec::new();
    for target in packages.iter().filter_map(|package| package["targets"].as_array()).flatten() {
        let root = Path::new(target["src_path"].as_str().context("a target has no source")?);
        let root = root.strip_prefix(project())?;
        let is_test = matches!(target["kind"][0].as_str(), Some("test" | "bench" | "example"));
        if !is_test && !EXEMPT.iter().any(|folder| root.starts_with(folder)) {
            roots.push(root.to_owned());
        }
    }
    Ok(roots)
}
