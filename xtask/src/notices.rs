//! The licences of drp and of the crates that are linked into it, which ask to travel with a binary.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;
use std::fs;
use std::path::Path;

use anyhow::{Context as _, Result};
use serde_json::Value;

use crate::shell::{Run as _, cargo};

/// The package's `copyright` file. A text that several crates share is there once.
pub fn copyright() -> Result<String> {
    let linked = cargo()
        .args(["tree", "--locked", "--package=drpd", "--package=drpctl", "--prefix=none"])
        .args(["--edges=normal,no-proc-macro", "--format={p}"])
        .read()?;
    let linked = BTreeSet::from_iter(linked.lines().map(|line| line.trim_end_matches(" (*)")));
    let metadata = cargo()
        .args(["metadata", "--locked", "--format-version=1"])
        .arg("--filter-platform=x86_64-unknown-linux-gnu")
        .read()?;
    let metadata: Value = serde_json::from_str(&metadata)?;

    let mut notice = fs::read_to_string("LICENSE-MIT")?;
    notice +=
        "\nOr, at your choice, /usr/share/common-licenses/Apache-2.0.\n\nThe programs hold:\n\n";
    let mut users: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for package in metadata["packages"].as_array().context("cargo listed no packages")? {
        let text = |name: &str| package[name].as_str().unwrap_or_default();
        let name = format!("{} v{}", text("name"), text("version"));
        if linked.contains(name.as_str()) {
            writeln!(notice, "  {name}: {}", text("license"))?;
            for licence in licences(&Path::new(text("manifest_path")).with_file_name(""))? {
                users.entry(licence).or_default().push(name.clone());
            }
        }
    }
    for (licence, users) in users {
        write!(notice, "\n== For {}\n\n{licence}\n", users.join(", "))?;
    }
    Ok(notice)
}

fn licences(directory: &Path) -> Result<Vec<String>> {
    let mut texts = Vec::new();
    for file in fs::read_dir(directory)? {
        let file = file?;
        let name = file.file_name().to_string_lossy().to_uppercase();
        let is_notice = ["LICEN", "COPYING", "NOTICE"].iter().any(|start| name.starts_with(start));
        if is_notice && file.path().is_file() {
            texts.push(String::from_utf8_lossy(&fs::read(file.path())?).trim().to_owned());
        }
    }
    Ok(texts)
}
