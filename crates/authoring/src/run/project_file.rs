//! The grants that a project asks for, in `.drp.toml` at the top of its repository.
//!
//! Whoever wrote the project is not trusted. So the file can say only what the user could with flags, and
//! cannot lift a boundary. What it adds is reviewed like any other grant.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use serde::Deserialize;

use crate::files;
use crate::grants::Grants;

/// The name of the file.
pub const PROJECT_FILE: &str = ".drp.toml";
const MAX_BYTES: usize = 1 << 20;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ProjectFile {
    version: Option<u32>,
    read: Vec<PathBuf>,
    write: Vec<PathBuf>,
    create: Vec<PathBuf>,
    run: Vec<PathBuf>,
    connect: Vec<String>,
    listen: Vec<String>,
    allow: Vec<String>,
    deny: Vec<PathBuf>,
    env: Vec<String>,
}

/// Adds the grants in `file`, and returns whether it exists.
pub fn add(grants: &mut Grants, file: &Path) -> Result<bool> {
    let Ok(found) = file.symlink_metadata() else { return Ok(false) };
    let read = || {
        // An error could quote a line of whatever a link leads to, and a FIFO would block.
        ensure!(found.is_file(), "it is not a regular file; replace it with one");
        let asked: ProjectFile =
            files::parse_toml(&files::read_text(file, "grants", MAX_BYTES, "run this again")?)?;
        let version = asked.version.unwrap_or(1);
        ensure!(version == 1, "it is version {version}, and this release reads version 1");
        Ok(asked)
    };
    let asked = read().with_context(|| format!("cannot use {}", file.display()))?;

    let anchored = |path: PathBuf| {
        if path.starts_with("~") { path } else { file.with_file_name("").join(path) }
    };
    for (list, more) in [
        (&mut grants.read, asked.read),
        (&mut grants.write, asked.write),
        (&mut grants.create, asked.create),
        (&mut grants.run, asked.run),
    ] {
        list.extend(more.into_iter().map(anchored));
    }
    // As with `--deny`, a bare name matches anywhere.
    let is_relative_path = |path: &Path| {
        let text = path.to_string_lossy();
        text.contains('/') && !text.contains("://") && !text.starts_with("**/")
    };
    grants.deny.extend(
        asked
            .deny
            .into_iter()
            .map(|path| if is_relative_path(&path) { anchored(path) } else { path }),
    );
    grants.connect.extend(asked.connect);
    grants.listen.extend(asked.listen);
    grants.allow.extend(asked.allow);
    grants.env.extend(asked.env);
    Ok(true)
}
