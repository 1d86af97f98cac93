//! From what was seen to the entries of a scope (section 8, stage 2).
//!
//! The rehearsal left the disk as it was, so a path that is not there now is one that the agent made.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use drp_common::verdict::Operation::{self, Create, Listen, Read, Run, Write};
use drp_protocol::digest::Digest;
use drp_protocol::scope::{Action, Endpoint, Entry, Glob, Host, Resource, Verb};

use super::classify::{FULL, Files, Kind, beside, classify, made_by_agent};
use super::places::Places;
use super::trees::Tree;
use crate::{files, paths};

/// From here up, a listener's port was most likely picked by the kernel, and will differ next time.
pub const FIRST_EPHEMERAL_PORT: u16 = 32768;

/// A scope, drawn from a rehearsal.
#[derive(Default)]
pub struct Drawn {
    /// The grants.
    pub entries: Vec<Entry>,
    /// Where each program that is granted by content was found.
    pub programs: BTreeMap<Digest, PathBuf>,
    /// The work trees whose `.git` may be changed.
    pub repositories: Vec<PathBuf>,
}

impl Drawn {
    fn grant(&mut self, glob: &Glob, operations: &[Operation]) {
        self.entries.extend(
            operations.iter().map(|&operation| Entry::new(Resource::File(glob.clone()), operation)),
        );
    }
}

/// Turns the actions of one run into a few rules that should also cover the next run.
pub fn generalize(actions: &[&Action], places: &Places) -> Drawn {
    let (mut drawn, mut files) = (Drawn::default(), Files::new());
    for entry in actions.iter().map(|action| action.entry()) {
        match (&entry.resource, &entry.verb) {
            (Resource::File(glob), &Verb::Kernel(operation)) => {
                files.entry(paths::fixed_part(glob).0).or_default().insert(operation);
            }
            (Resource::Network(local), Verb::Kernel(Listen)) => {
                drawn.entries.push(Entry::new(Resource::Network(listener(local)), Listen))
            }
            _ => drawn.entries.push(entry.clone()),
        }
    }

    let kinds = BTreeSet::from_iter(files.keys().flat_map(|path| classify(path, &files, places)));
    let (mut trees, mut staged) = (BTreeMap::<Operation, Tree>::new(), Vec::new());
    let mut add = |path: &Path, is_whole: bool, granted: &[Operation]| {
        granted
            .iter()
            .for_each(|&operation| trees.entry(operation).or_default().add(path, is_whole));
    };
    for kind in kinds {
        match kind {
            Kind::Pattern(glob, granted) => drawn.grant(&glob, &granted),
            Kind::Path(top, is_whole, granted) => add(&top, is_whole, &granted),
            Kind::AnyName(directory) => add(&directory, false, &[Create]),
            Kind::Staging(glob, kept) => {
                drawn.grant(&glob, &FULL);
                staged.push((glob, kept));
            }
            Kind::Repository(git) => {
                add(&git, true, &FULL);
                drawn.repositories.extend(git.parent().map(Path::to_owned));
            }
        }
    }
    for (&operation, tree) in &trees {
        for glob in tree.rules(operation, places) {
            match paths::fixed_part(&glob).0 {
                directory if operation == Create && glob.as_path().is_some() => {
                    drawn.grant(&beside(&directory, vec![Vec::new(); 2]), &[Create])
                }
                _ => drawn.grant(&glob, &[operation]),
            }
        }
    }
    add_code(&mut drawn, &files, places);
    for (glob, kept) in staged {
        if files
            .range(kept.clone()..)
            .take_while(|(path, _)| path.starts_with(&kept))
            .any(|(path, done)| is_code(path, done))
        {
            drawn.grant(&glob, &[Run]);
        }
    }
    drawn.entries = without_covered(drawn.entries);
    drawn
}

fn is_library(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.ends_with(".so") || name.contains(".so.") || name.ends_with(".node")
}

fn is_code(path: &Path, done: &BTreeSet<Operation>) -> bool {
    done.contains(&Run) || (is_library(path) && done.contains(&Read))
}

/// Grants each program by its content, unless the agent may change it. Then it goes by its path, as
/// does a library that the agent may change.
fn add_code(drawn: &mut Drawn, files: &Files, places: &Places) {
    let mut writable = Vec::from_iter(drawn.entries.iter().filter_map(|entry| {
        match (&entry.resource, &entry.verb) {
            (Resource::File(glob), Verb::Kernel(Write)) => Some((false, glob.clone())),
            (Resource::File(glob), Verb::Kernel(Create)) => Some((true, glob.clone().and_below())),
            _ => None,
        }
    }));
    writable.sort_by_key(|&(is_by_create, _)| is_by_create);
    let mut tree = Tree::default();
    for (path, done) in files.iter().filter(|(path, done)| is_code(path, done)) {
        let place = writable
            .iter()
            .map(|(_, glob)| glob)
            .find(|glob| glob.matches(path.as_os_str().as_bytes()));
        let is_fixed = !is_library(path) && !done.contains(&Write);
        match (is_fixed.then(|| files::program_digest(path).ok()).flatten(), place) {
            (Some(digest), _) => {
                drawn.entries.push(Entry::new(Resource::Program(digest), Run));
                drawn.programs.insert(digest, path.clone());
            }
            // The whole directory, since a file renamed to this path may gain no right.
            (None, Some(place))
                if made_by_agent(path).is_some() && !places.is_whole_project(place) =>
            {
                drawn.grant(place, &[Run])
            }
            (None, None) if !done.contains(&Run) => {}
            (None, _) => tree.add(path, false),
        }
    }
    tree.rules(Run, places).iter().for_each(|glob| drawn.grant(glob, &[Run]));
}

/// The kernel picks a high port afresh each time, and a name for loopback may mean either family.
fn listener(local: &Endpoint) -> Endpoint {
    let localhost = Endpoint { host: Host::Localhost, ..local.clone() };
    let is_chosen = matches!(local.as_port(), Some(1..FIRST_EPHEMERAL_PORT));
    Endpoint {
        host: if localhost.contains(local) { localhost.host } else { local.host.clone() },
        ports: if is_chosen { local.ports.clone() } else { 0..=u16::MAX },
        transport: local.transport,
    }
}

fn without_covered(mut entries: Vec<Entry>) -> Vec<Entry> {
    entries.sort_by_cached_key(Entry::to_string);
    entries.dedup();
    let wide = Vec::from_iter(
        entries
            .iter()
            .filter(
                |entry| matches!(&entry.resource, Resource::File(glob) if glob.as_path().is_none()),
            )
            .cloned(),
    );
    let grants = |operation: Operation, narrow: &Glob, but: &Entry| {
        wide.iter().any(|entry| {
            entry != but
                && entry.verb == Verb::Kernel(operation)
                && matches!(&entry.resource, Resource::File(glob) if paths::covers(glob, narrow))
        })
    };
    entries.retain(|entry| match (&entry.resource, &entry.verb) {
        (Resource::File(glob), Verb::Kernel(Create)) => {
            !FULL.iter().all(|&operation| grants(operation, glob, entry))
        }
        (Resource::File(glob), &Verb::Kernel(operation)) => !grants(operation, glob, entry),
        _ => true,
    });
    entries
}

#[cfg(test)]
mod tests;
