//! The files of one component: listing them, hashing them, and a fingerprint that any write changes.

use std::fs::{File, Metadata};
use std::io::{self, Read as _};
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};
use std::time::Duration;

use drp_protocol::digest::{Digest, Hasher};
use drp_protocol::model::{Component, Source};
use jiff::Timestamp;

use super::{Unmeasured, View};

pub const CHANGING: &str = "it is being changed; try again when that is done";
const MAX_ENTRIES: usize = 10_000;
const MAX_DEPTH: usize = 16;
const BLOCK: usize = 1 << 20;

pub struct Listing {
    pub component: Component,
    top: String,
    /// Directories too, in the order of the bytes of their paths.
    entries: Vec<(PathBuf, Metadata)>,
    /// Each [`View::mark`], combined.
    marks: u64,
}

impl Listing {
    /// Only weights may be a directory.
    pub fn of(view: &dyn View, component: Component, top: &str) -> Result<Self, Unmeasured> {
        let (mut entries, mut waiting) = (Vec::new(), vec![(PathBuf::from(top), 0)]);
        let mut marks = 0_u64;
        while let Some((path, depth)) = waiting.pop() {
            let metadata = view.metadata(&path).map_err(|error| Unmeasured::at(&path, error))?;
            if metadata.is_dir() && component == Component::Weights {
                let names =
                    view.list(&path, MAX_ENTRIES).map_err(|error| Unmeasured::at(&path, error))?;
                if depth == MAX_DEPTH || entries.len() + waiting.len() + names.len() >= MAX_ENTRIES
                {
                    let cause = format!(
                        "weights may have {MAX_ENTRIES} files, {MAX_DEPTH} levels deep; does a link lead back into them?"
                    );
                    return Err(Unmeasured::at(Path::new(top), cause));
                } else if names.iter().any(|name| name.as_bytes().contains(&b'\n')) {
                    return Err(Unmeasured::at(
                        &path,
                        "a name in it has a line break; rename that",
                    ));
                }
                waiting.extend(names.into_iter().map(|name| (path.join(name), depth + 1)));
            } else if metadata.is_file() {
                marks = marks
                    .wrapping_add(view.mark(&path).map_err(|error| Unmeasured::at(&path, error))?);
            } else {
                return Err(Unmeasured::at(&path, "it is not a regular file"));
            }
            entries.push((path, metadata));
        }
        entries.sort_by(|(a, _), (b, _)| a.as_os_str().cmp(b.as_os_str()));
        Ok(Self { component, top: top.to_owned(), entries, marks })
    }

    fn files(&self) -> impl Iterator<Item = &(PathBuf, Metadata)> {
        self.entries.iter().filter(|(_, metadata)| metadata.is_file())
    }

    pub fn bytes(&self) -> u64 {
        self.files().map(|(_, metadata)| metadata.len()).fold(0, u64::saturating_add)
    }

    pub fn source(&self) -> Source {
        let mut hasher = Hasher::default();
        hasher.update(&self.marks.to_le_bytes());
        for (path, metadata) in &self.entries {
            hasher.update(format!("{path:?} {:?}\n", version(metadata)).as_bytes());
        }
        Source { component: self.component, path: self.top.clone(), fingerprint: hasher.finish() }
    }

    /// The digest of a file or, for a directory, of a line for each file as `sha256sum` prints it.
    pub fn hash(
        &self,
        view: &dyn View,
        advance: &mut dyn FnMut(u64) -> bool,
    ) -> Result<Digest, Unmeasured> {
        let (mut lines, mut buffer) = (Hasher::default(), vec![0; BLOCK]);
        if self.files().next().is_none() {
            return Err(Unmeasured::at(Path::new(&self.top), "the directory holds no file"));
        }
        for (path, listed) in self.files() {
            let hashed = open(view, path, listed)
                .and_then(|file| hash(file.take(listed.len()), &mut buffer, advance));
            let digest = hashed.map_err(|error| Unmeasured::at(path, error))?;
            match path.strip_prefix(&self.top).unwrap_or(path).as_os_str().as_bytes() {
                [] => return Ok(digest),
                name => lines.update(&[digest.hex().as_bytes(), b"  ", name, b"\n"].concat()),
            }
        }
        Ok(lines.finish())
    }
}

/// The content of a regular file of up to `limit` bytes.
pub fn read_small(view: &dyn View, path: &Path, limit: u64) -> Result<Vec<u8>, Unmeasured> {
    let read = || {
        let (listed, mut bytes) = (view.metadata(path)?, Vec::new());
        if !listed.is_file() || listed.len() > limit {
            return Err(io::Error::other(format!(
                "it is not a regular file of up to {limit} bytes"
            )));
        }
        open(view, path, &listed)?.take(limit).read_to_end(&mut bytes)?;
        Ok(bytes)
    };
    read().map_err(|error| Unmeasured::at(path, error))
}

/// Opens the very file that was listed, once a further write could not leave its times as they are.
fn open(view: &dyn View, path: &Path, listed: &Metadata) -> io::Result<File> {
    // File times advance with the kernel's tick, and on some filesystems by whole seconds.
    let step = Duration::from_millis(if listed.ctime_nsec() == 0 { 2000 } else { 20 });
    let changed = Timestamp::new(listed.ctime(), listed.ctime_nsec() as i32).unwrap_or_default();
    std::thread::sleep(
        step.saturating_sub(changed.duration_until(Timestamp::now()).unsigned_abs()),
    );
    let file = view.open(path)?;
    if version(&file.metadata()?) == version(listed) {
        Ok(file)
    } else {
        Err(io::Error::other(CHANGING))
    }
}

fn hash(
    mut file: impl io::Read,
    buffer: &mut [u8],
    advance: &mut dyn FnMut(u64) -> bool,
) -> io::Result<Digest> {
    let mut hasher = Hasher::default();
    loop {
        match file.read(buffer)? {
            0 => return Ok(hasher.finish()),
            length if advance(length as u64) => hasher.update(&buffer[..length]),
            _ => return Err(io::Error::other("that was called off")),
        }
    }
}

/// No user can set the change time, so they cannot hide a write.
fn version(file: &Metadata) -> ([u64; 3], [i64; 4]) {
    (
        [file.dev(), file.ino(), file.len()],
        [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()],
    )
}
