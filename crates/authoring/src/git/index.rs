//! Reading git's index, in versions 2 to 4, for the few entries that matter to a sandbox.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read as _;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use ring::digest::{Algorithm, SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};

use super::Repository;
use super::settings::{Settings, content};

/// A larger index is taken to have no entries.
const MAX_BYTES: u64 = 256 << 20;
const MAX_PATH: usize = 4096;
/// Ten words of `stat` data come first. The seventh is the mode.
const STAT_BYTES: usize = 40;
const GITLINK: u32 = 0o160_000;
const ASSUME_UNCHANGED: u16 = 0x8000;
const HAS_MORE_FLAGS: u16 = 0x4000;
const SKIP_WORKTREE: u16 = 0x4000;

/// A path that git tracks.
pub struct Tracked {
    /// It is absolute.
    pub path: PathBuf,
    /// Whether git has been told not to look at the file.
    pub is_skipped: bool,
    object: Vec<u8>,
    algorithm: &'static Algorithm,
}

impl Tracked {
    /// Whether the file holds exactly what git has stored for it.
    pub fn is_unchanged(&self) -> bool {
        content(&self.path).filter(|_| !self.path.is_symlink()).is_some_and(|bytes| {
            let blob = [format!("blob {}\0", bytes.len()).as_bytes(), &bytes].concat();
            digest(self.algorithm, &blob).as_ref() == self.object
        })
    }
}

impl Repository {
    /// The tracked files whose last component `is_wanted`.
    pub fn tracked(&self, is_wanted: impl Fn(&[u8]) -> bool) -> Vec<Tracked> {
        self.in_index(|_, path| is_wanted(path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)))
    }

    /// The repositories that are recorded inside this one, which `git status` enters.
    pub fn nested(&self) -> Vec<PathBuf> {
        self.in_index(|mode, _| mode == GITLINK).into_iter().map(|entry| entry.path).collect()
    }

    fn in_index(&self, is_wanted: impl Fn(u32, &[u8]) -> bool) -> Vec<Tracked> {
        let mut settings = Settings::new(&self.top);
        settings.read(&self.common.join("config"));
        let is_sha256 = settings
            .path("extensions.objectformat")
            .is_some_and(|name| name == Path::new("sha256"));
        let algorithm = if is_sha256 { &SHA256 } else { &SHA1_FOR_LEGACY_USE_ONLY };
        let (file, mut bytes) = (self.own.join("index"), Vec::new());
        if file.is_file() {
            drop(File::open(file).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)));
        }
        parse(&bytes, &self.top, algorithm, is_wanted).unwrap_or_default()
    }
}

fn parse(
    index: &[u8],
    top: &Path,
    algorithm: &'static Algorithm,
    is_wanted: impl Fn(u32, &[u8]) -> bool,
) -> Option<Vec<Tracked>> {
    let mut rest = index.strip_prefix(b"DIRC")?;
    let (version, count) =
        (u32::from_be_bytes(take(&mut rest)?), u32::from_be_bytes(take(&mut rest)?));
    let (mut found, mut path) = (Vec::new(), Vec::new());
    for _ in 0..count {
        let before = rest.len();
        let mode = u32::from_be_bytes(take::<STAT_BYTES>(&mut rest)?.as_chunks().0[6]);
        let object = rest.split_off(..algorithm.output_len())?;
        let flags = u16::from_be_bytes(take(&mut rest)?);
        let more =
            if flags & HAS_MORE_FLAGS == 0 { 0 } else { u16::from_be_bytes(take(&mut rest)?) };
        // Version 4 says how much of the previous path to drop, and has no padding.
        let dropped = if version == 4 { varint(&mut rest)? } else { path.len() };
        path.truncate(path.len().checked_sub(dropped)?);
        path.extend(rest.split_off(..rest.iter().take(MAX_PATH).position(|&byte| byte == 0)?)?);
        rest.split_off(..if version == 4 { 1 } else { 8 - (before - rest.len()) % 8 })?;
        if path.len() > MAX_PATH {
            return None;
        }
        let is_inside =
            || path.split(|&byte| byte == b'/').all(|name| !matches!(name, b"" | b"." | b".."));
        if is_wanted(mode, &path) && is_inside() {
            found.push(Tracked {
                path: top.join(OsStr::from_bytes(&path)),
                is_skipped: flags & ASSUME_UNCHANGED != 0 || more & SKIP_WORKTREE != 0,
                object: object.to_vec(),
                algorithm,
            });
        }
    }
    Some(found)
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

/// Seven bits to a byte, the highest first. Each byte that is continued counts one more.
fn varint(rest: &mut &[u8]) -> Option<usize> {
    let mut value = 0_usize;
    loop {
        let [byte] = take(rest)?;
        value |= usize::from(byte & 0x7f);
        if byte & 0x80 == 0 {
            return Some(value);
        }
        value = value.checked_add(1)?.checked_mul(0x80)?;
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn every_version_and_hash_is_read_as_git_wrote_it() {
        for (version, hash) in [(2, "sha1"), (3, "sha1"), (4, "sha1"), (4, "sha256")] {
            let directory = tempfile::tempdir().unwrap();
            let top = directory.path().canonicalize().unwrap();
            let script = format!(
                "git init -q --object-format={hash}; long=a/$(printf %0200d 0); mkdir -p $long b
                 for file in $long/x b/x b/y x; do echo $file >$file; done; git add .; echo more >>x
                 git update-index --index-version {version}; [ {version} = 2 ] || git update-index --skip-worktree b/x
                 git update-index --add --cacheinfo 160000,$(git hash-object x),inner"
            );
            assert!(
                Command::new("sh")
                    .args(["-ec", &script])
                    .current_dir(&top)
                    .status()
                    .unwrap()
                    .success()
            );
            let repository = Repository::around(&top, Path::new("/nowhere")).unwrap().unwrap();
            let found = repository.tracked(|name| name == b"x");
            let facts =
                Vec::from_iter(found.iter().map(|file| (file.is_unchanged(), file.is_skipped)));
            assert_eq!(
                facts,
                [(true, false), (true, version > 2), (false, false)],
                "{version} {hash}"
            );
            assert_eq!(repository.nested(), [top.join("inner")]);

            let index = std::fs::read(top.join(".git/index")).unwrap();
            for length in 0..300 {
                assert!(parse(&index[..length], &top, found[0].algorithm, |_, _| true).is_none());
            }
        }
    }
}
