//! Making the directories and files that a draft grants, once it is signed.

use std::fs::{self, DirBuilder};
use std::io::{self, Write as _};
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::fs::{DirBuilderExt as _, symlink};
use std::path::{Path, PathBuf};

use drp_protocol::scope::{Component, Glob};

use crate::paths;

/// A pattern whose files are larger than this together is not copied.
const MAX_COPIED: u64 = 2 << 30;

/// A directory that sessions write, and what it holds at first.
///
/// It is filled only while it is being made. Afterwards an agent could have put links in it, so nothing
/// outside a session writes there again.
#[derive(Clone, Default)]
pub struct NewDirectory {
    /// Where it is.
    pub path: PathBuf,
    /// The user's own directory, to which the patterns are relative.
    pub source: PathBuf,
    /// What is never changed in place, and so can be a symbolic link to the user's read-only copy.
    pub(crate) link: Vec<Glob>,
    pub(crate) copy: Vec<Glob>,
    /// Names, with their content.
    pub(crate) files: Vec<(String, String)>,
}

impl NewDirectory {
    /// Whether making it may take a while.
    pub fn needs_filling(&self) -> bool {
        !self.path.exists() && self.source.exists()
    }

    pub(crate) fn make(&self) -> io::Result<()> {
        if self.path.exists() {
            return Ok(());
        }
        let staged =
            tempfile::Builder::new().prefix(".new").tempdir_in(make_parent(&self.path)?)?;
        for (name, content) in &self.files {
            write_if_changed(&staged.path().join(name), content)?;
        }
        // A file that has gone meanwhile is merely downloaded again.
        for pattern in &self.link {
            for name in self.matching(pattern) {
                let new = staged.path().join(&name);
                drop(make_parent(&new).and_then(|_| symlink(self.source.join(name), &new)));
            }
        }
        for names in self.copy.iter().map(|pattern| self.matching(pattern)) {
            let size = |name: &PathBuf| {
                self.source.join(name).symlink_metadata().map_or(0, |found| found.len())
            };
            if names.iter().map(size).sum::<u64>() <= MAX_COPIED {
                names.iter().try_for_each(|name| {
                    copy(&self.source.join(name), &staged.path().join(name))
                })?;
            }
        }
        // Another process may have made it meanwhile.
        fs::rename(staged.path(), &self.path)
            .or_else(|error| if self.path.is_dir() { Ok(()) } else { Err(error) })
    }

    /// The names below the source that match. With `**`, directories are entered and not listed.
    fn matching(&self, pattern: &Glob) -> Vec<PathBuf> {
        let is_deep = pattern.0.contains(&Component::AnyDepth);
        let start = paths::fixed_part(pattern).0.components().skip(1).collect::<PathBuf>();
        let (mut found, mut pending) = (Vec::new(), vec![start]);
        while let Some(name) = pending.pop() {
            let Ok(status) = self.source.join(&name).symlink_metadata() else { continue };
            if status.is_dir() && (is_deep || name.iter().count() < pattern.0.len()) {
                let children =
                    fs::read_dir(self.source.join(&name)).into_iter().flatten().flatten();
                pending.extend(children.map(|child| name.join(child.file_name())));
            } else if pattern.matches(name.as_os_str().as_bytes()) {
                found.push(name);
            }
        }
        found
    }
}

/// A link is copied as a link, and anything but a regular file is left out.
fn copy(from: &Path, to: &Path) -> io::Result<()> {
    make_parent(to)?;
    let copied = match fs::read_link(from) {
        Ok(target) => symlink(target, to),
        Err(_) if from.is_file() => fs::copy(from, to).map(drop),
        Err(_) => Ok(()),
    };
    copied.or_else(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied => Ok(()),
        _ => Err(error),
    })
}

fn make_parent(path: &Path) -> io::Result<&Path> {
    let parent = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(parent).map(|()| parent)
}

/// Replaces a file whole, for its user alone. It is not synced, so it must be one that can be made again.
pub fn write_if_changed(path: &Path, content: &str) -> io::Result<()> {
    if fs::read(path).is_ok_and(|present| present == content.as_bytes()) {
        return Ok(());
    }
    let mut staged = tempfile::NamedTempFile::new_in(make_parent(path)?)?;
    staged.write_all(content.as_bytes())?;
    Ok(staged.persist(path).map(drop)?)
}
