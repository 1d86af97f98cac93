//! Predicting, from a path that a rehearsal used, the paths that the next run will use.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use drp_common::verdict::Operation::{self, Create, Delete, Read, Run, Write};
use drp_protocol::scope::{Component, Glob};

use super::places::{Places, is_shared};
use crate::paths;

pub const FULL: [Operation; 3] = [Read, Write, Delete];

/// What was done to each path.
pub type Files = BTreeMap<PathBuf, BTreeSet<Operation>>;

/// How a path is granted, and for what. Running is dealt with apart.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Pattern(Glob, Vec<Operation>),
    /// This path, perhaps with all below it, which may be folded with its neighbours.
    Path(PathBuf, bool, Vec<Operation>),
    /// Files of the session's own, under any name in this directory.
    AnyName(PathBuf),
    /// Temporary names for this path. A rename may gain no right, so they get the same.
    Staging(Glob, PathBuf),
    /// A `.git` that is changed. Its locks and objects have new names each time.
    Repository(PathBuf),
}

pub fn classify(path: &Path, files: &Files, places: &Places) -> Vec<Kind> {
    let operations = &files[path];
    let done = Vec::from_iter(operations.iter().copied().filter(|&operation| operation != Run));
    if path.starts_with("/proc") {
        // Processes and threads have other numbers next time.
        let general = |name: &OsStr| match name.as_bytes() {
            name if name.iter().all(u8::is_ascii_digit) => Component::Name(vec![Vec::new(); 2]),
            name => Component::Name(vec![name.to_vec()]),
        };
        return vec![Kind::Pattern(Glob(path.iter().skip(1).map(general).collect()), done)];
    }
    if let Some(git) =
        path.ancestors().filter(|step| step.ends_with(".git") && step.is_dir()).last()
    {
        let changes = operations.contains(&Write) || operations.contains(&Delete);
        return vec![if changes {
            Kind::Repository(git.to_owned())
        } else {
            Kind::Path(git.to_owned(), true, done)
        }];
    }
    let Some((top, directory)) = made_by_agent(path).and_then(|top| Some((top, top.parent()?)))
    else {
        return vec![Kind::Path(path.to_owned(), false, done)];
    };

    let random = random_pattern(top.file_name().unwrap_or_default().as_bytes());
    let (is_passing, has_contents) = (is_passing(top, files), has_contents(top, files));
    let (as_it_is, any_name) = (
        Kind::Path(top.to_owned(), has_contents, FULL.to_vec()),
        Kind::AnyName(directory.to_owned()),
    );
    if places.temporary.iter().any(|place| place == directory) {
        // `create` would not reach what an earlier session left.
        return if is_passing || random.is_some() {
            vec![any_name]
        } else {
            vec![any_name, as_it_is]
        };
    }
    let is_in_project = places.is_in_project(directory);
    // `create` reaches only what the session makes. Elsewhere, even a new file may be run later.
    let is_free = is_in_project || (is_cache(directory, places) && !is_shared(directory, places));
    let is_random = random.is_some();
    vec![match random.filter(|pieces| pieces.concat().len() >= 2) {
        _ if is_passing && let Some(staging) = staging(top, files) => staging,
        _ if is_passing && is_free => any_name,
        None if is_random && is_free => any_name,
        Some(pieces) if is_passing || !is_in_project => {
            Kind::Pattern(beside(directory, pieces), vec![Create])
        }
        Some(pieces) if has_contents => {
            Kind::Pattern(beside(directory, pieces).and_below(), FULL.to_vec())
        }
        Some(pieces) => Kind::Pattern(beside(directory, pieces), FULL.to_vec()),
        // What the agent made in a directory such as ~/.cache is its own, and that directory is not.
        None if has_contents && is_shared(top, places) => {
            match path.ancestors().take_while(|step| !is_shared(step, places)).last() {
                Some(own) => Kind::Path(own.to_owned(), true, FULL.to_vec()),
                None => Kind::Path(path.to_owned(), false, done),
            }
        }
        None => as_it_is,
    }]
}

pub fn beside(directory: &Path, pieces: Vec<Vec<u8>>) -> Glob {
    Glob([paths::literal(directory).0, vec![Component::Name(pieces)]].concat())
}

fn is_passing(path: &Path, files: &Files) -> bool {
    files.get(path).is_some_and(|operations| operations.contains(&Delete))
}

fn has_contents(path: &Path, files: &Files) -> bool {
    let next = files.range(path.to_owned()..).find(|(other, _)| *other != path);
    next.is_some_and(|(next, _)| next.starts_with(path))
}

fn is_cache(directory: &Path, places: &Places) -> bool {
    let names = directory.strip_prefix(&places.home).unwrap_or(directory).iter();
    names.map(|name| name.to_string_lossy().to_lowercase()).any(|name| {
        name.contains("cache") || ["tmp", "temp"].contains(&name.trim_start_matches('.'))
    })
}

/// Cargo fills `targetAb12Cd` and renames it to `target`, and some linkers do so with a program.
fn staging(passing: &Path, files: &Files) -> Option<Kind> {
    let (directory, name) = (passing.parent()?, passing.file_name()?.as_bytes());
    (3..name.len()).rev().find_map(|length| {
        let kept = directory.join(OsStr::from_bytes(&name[..length]));
        let is_tree = has_contents(passing, files) && has_contents(&kept, files);
        if !(files.get(&kept)?.contains(&Run) || is_tree) || is_passing(&kept, files) {
            return None;
        }
        // The pattern must reach nothing that is there now.
        let joint =
            [&b".tmp"[..], b".", b"-"].into_iter().find(|joint| name[length..].starts_with(joint));
        let stem = &name[..length + joint.map_or(0, <[u8]>::len)];
        let is_taken = |other: PathBuf| {
            other != kept
                && other.file_name().is_some_and(|other| other.as_bytes().starts_with(stem))
        };
        if paths::children(directory).any(is_taken) {
            return None;
        }
        let glob = beside(directory, vec![stem.to_vec(), Vec::new()]);
        Some(Kind::Staging(if is_tree { glob.and_below() } else { glob }, kept))
    })
}

/// The highest directory above `path`, or `path` itself, that is not really there.
pub fn made_by_agent(path: &Path) -> Option<&Path> {
    path.ancestors().take_while(|step| step.symlink_metadata().is_err()).last()
}

/// The name with `*` for each word that looks random, or like a number or a time, if one does.
pub fn random_pattern(name: &[u8]) -> Option<Vec<Vec<u8>>> {
    let looks_random = |word: &[u8]| {
        let count = |is: fn(&u8) -> bool| word.iter().skip(1).filter(|byte| is(byte)).count();
        let changes = word
            .windows(2)
            .filter(|pair| pair[0].is_ascii_digit() != pair[1].is_ascii_digit())
            .count();
        (word.len() >= 3 && word.iter().all(u8::is_ascii_digit))
            || (word.len() >= 6
                && (changes >= 3
                    || count(u8::is_ascii_digit) >= 4
                    || (changes >= 2 && count(u8::is_ascii_uppercase) >= 2)))
    };
    let mut pieces = vec![Vec::new()];
    for word in name.chunk_by(|a, b| a.is_ascii_alphanumeric() == b.is_ascii_alphanumeric()) {
        if looks_random(word) {
            pieces.push(Vec::new());
        } else {
            pieces.last_mut()?.extend(word);
        }
    }
    (pieces.len() > 1).then_some(pieces)
}
