//! Writing files so that they appear whole or not at all.

use std::collections::BTreeSet;
use std::fs::{File, Permissions};
use std::io::{self, Read as _, Write as _};
use std::os::unix::fs::PermissionsExt as _;
use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use drp_protocol::json;
use serde::Serialize;
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::input;

/// A complete, synced temporary file beside `path`, to be renamed into place. A crash then leaves
/// no partial file, and a symbolic link that an agent left at `path` is not followed.
pub fn draft(path: &Path, content: &[u8], mode: u32) -> io::Result<NamedTempFile> {
    let mut file = NamedTempFile::new_in(directory_of(path))?;
    file.write_all(content)?;
    file.as_file().set_permissions(Permissions::from_mode(mode))?;
    file.as_file().sync_all()?;
    Ok(file)
}

/// A file that only its owner may read, which takes the place of `path` once it is complete.
pub struct Replacement<'a> {
    path: &'a Path,
    draft: NamedTempFile,
}

impl<'a> Replacement<'a> {
    /// An existing file at `path` is replaced only if it is empty or begins with `mark`.
    pub fn of(path: &'a Path, mark: &str) -> Result<Self> {
        if let Ok(found) = path.metadata() {
            let mut start = Vec::new();
            let is_alike = found.is_file()
                && File::open(path)
                    .and_then(|file| file.take(mark.len() as u64).read_to_end(&mut start))
                    .is_ok()
                && (start.is_empty() || start == mark.as_bytes());
            ensure!(
                is_alike,
                "{} exists, and is something else; name another file with --out",
                path.display()
            );
        }
        let draft = NamedTempFile::new_in(directory_of(path));
        Ok(Self { path, draft: draft.with_context(|| format!("cannot write {}", path.display()))? })
    }

    /// The same for a short text that anyone may read.
    pub fn whole(path: &'a Path, mark: &str, text: &str) -> Result<()> {
        let mut file = Self::of(path, mark)?;
        file.draft.as_file().set_permissions(Permissions::from_mode(0o644))?;
        file.write(text)?;
        file.finish()
    }

    pub fn write(&mut self, text: &str) -> Result<()> {
        self.draft
            .write_all(text.as_bytes())
            .with_context(|| format!("cannot write {}", self.path.display()))
    }

    pub fn finish(self) -> Result<()> {
        let Self { path, draft } = self;
        let persist = || -> Result<File> {
            draft.as_file().sync_all()?;
            Ok(draft.persist(path)?)
        };
        persist().map(drop).with_context(|| format!("cannot write {}", path.display()))
    }
}

pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

/// Refuses to overwrite a file, which may be the only copy of a signed record.
pub fn check_unused(path: &Path) -> Result<()> {
    let is_unused = path.metadata().ok().is_none_or(|found| found.len() == 0);
    ensure!(is_unused, "{} exists; name another file with --out", path.display());
    Ok(())
}

/// Writes a record in place of an earlier one of its kind, which has the same members.
pub fn record(path: &Path, record: impl Serialize, mode: u32) -> Result<()> {
    let record = json::value(record);
    let names = |value: &Value| {
        value.as_object().map(|members| BTreeSet::from_iter(members.keys().cloned()))
    };
    let is_replaceable = |found: std::fs::Metadata| {
        found.is_file()
            && (found.len() == 0
                || input::record(path, "file", "").is_ok_and(|old| names(&old) == names(&record)))
    };
    ensure!(
        path.metadata().ok().is_none_or(is_replaceable),
        "{} exists, and is something else; name another file",
        path.display()
    );
    draft(path, format!("{record:#}\n").as_bytes(), mode)
        .and_then(|file| Ok(file.persist(path).map(drop)?))
        .with_context(|| format!("cannot write {}", path.display()))
}
