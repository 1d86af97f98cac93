//! From what was seen to the entries of a scope (section 8, stage 2).
//!
//! The rehearsal left the disk as it was, so a path that is not there now is one that the agent made.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use drp_common::verdict::Operation::{self, Create, Delete, Listen, Read, Run, Write};
use drp_protocol::digest::Digest;
use drp_protocol::scope::{Action, Component, Endpoint, Entry, Glob, Host, Resource, Verb};

use super::Places;
use super::trees::{Tree, is_shared};
use crate::input;
use crate::issue::paths;
use crate::why::remedy::FIRST_EPHEMERAL_PORT;

const FULL: [Operation; 3] = [Read, Write, Delete];

/// A scope, drawn from a rehearsal.
#[derive(Default)]
pub struct Drawn {
    pub entries: Vec<Entry>,
    /// Where each program that is granted by content was found.
    pub programs: BTreeMap<Digest, PathBuf>,
}

pub fn generalize(actions: &[&Action], places: &Places) -> Drawn {
    let (mut drawn, mut files) =
        (Drawn::default(), BTreeMap::<PathBuf, BTreeSet<Operation>>::new());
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

    let mut trees = BTreeMap::<Operation, Tree>::new();
    for (path, operations) in &files {
        match classify(path, operations, &files, places) {
            Kind::Pattern(glob, granted) => drawn.entries.extend(
                granted
                    .into_iter()
                    .map(|operation| Entry::new(Resource::File(glob.clone()), operation)),
            ),
            Kind::Path(top, is_whole, granted) => granted
                .into_iter()
                .for_each(|operation| trees.entry(operation).or_default().add(&top, is_whole)),
        }
    }
    for (&operation, tree) in &trees {
        drawn.entries.extend(
            tree.rules(places).into_iter().map(|glob| Entry::new(Resource::File(glob), operation)),
        );
    }
    add_code(&mut drawn, &files, places);
    drawn.entries = without_covered(drawn.entries);
    drawn
}

/// How a path is granted, and for what. Running is dealt with apart.
enum Kind {
    Pattern(Glob, Vec<Operation>),
    /// This path, perhaps with all below it, which may be folded with its neighbours.
    Path(PathBuf, bool, Vec<Operation>),
}

fn classify(
    path: &Path,
    operations: &BTreeSet<Operation>,
    files: &BTreeMap<PathBuf, BTreeSet<Operation>>,
    places: &Places,
) -> Kind {
    let done = Vec::from_iter(operations.iter().copied().filter(|&operation| operation != Run));
    let changes = operations.contains(&Write) || operations.contains(&Delete);
    if path.starts_with("/proc") {
        // Processes and threads have other numbers next time.
        let is_number = |name: &[u8]| name.iter().all(u8::is_ascii_digit);
        let general = |name: &std::ffi::OsStr| {
            Component::Name(if is_number(name.as_bytes()) {
                vec![Vec::new(); 2]
            } else {
                vec![name.as_bytes().to_vec()]
            })
        };
        return Kind::Pattern(Glob(path.iter().skip(1).map(general).collect()), done);
    }
    // Git's locks and objects have names of their own each time, and move from one to another.
    if let Some(repository) =
        path.ancestors().filter(|step| step.ends_with(".git") && !step.is_file()).last()
    {
        return Kind::Path(repository.to_owned(), true, if changes { FULL.to_vec() } else { done });
    }
    let Some((top, directory)) = made_by_agent(path).and_then(|top| Some((top, top.parent()?)))
    else {
        return Kind::Path(path.to_owned(), false, done);
    };
    let name = top.file_name().unwrap_or_default().as_bytes();
    let beside = |pieces: Vec<Vec<u8>>| {
        Glob([paths::literal(directory).0, vec![Component::Name(pieces)]].concat())
    };
    let is_passing = files.get(top).is_some_and(|operations| operations.contains(&Delete));
    let has_contents = files
        .range(top.to_owned()..)
        .find(|(other, _)| *other != top)
        .is_some_and(|(next, _)| next.starts_with(top));
    // `create` reaches only what the session makes, so it is safe under any name.
    let is_private = places.is_in_project(directory) || !is_shared(directory, places);
    if places.temporary.iter().any(|place| place == directory) || (is_passing && is_private) {
        return Kind::Pattern(beside(vec![Vec::new(); 2]), vec![Create]);
    }
    match random_pattern(name) {
        Some(pieces)
            if is_passing || pieces.concat().len() < 2 || !places.is_in_project(directory) =>
        {
            Kind::Pattern(beside(pieces), vec![Create])
        }
        Some(pieces) if has_contents => Kind::Pattern(beside(pieces).and_below(), FULL.to_vec()),
        Some(pieces) => Kind::Pattern(beside(pieces), FULL.to_vec()),
        // What the agent made in a directory such as ~/.cache is its own, and that directory is not.
        None if has_contents && is_shared(top, places) => {
            let own = path.ancestors().take_while(|step| !is_shared(step, places)).last();
            own.map_or(Kind::Path(path.to_owned(), false, done), |own| {
                Kind::Path(own.to_owned(), true, FULL.to_vec())
            })
        }
        None => Kind::Path(top.to_owned(), has_contents, FULL.to_vec()),
    }
}

/// The highest directory above `path`, or `path` itself, that is not really there.
fn made_by_agent(path: &Path) -> Option<&Path> {
    path.ancestors().take_while(|step| step.symlink_metadata().is_err()).last()
}

/// The name with `*` for each word that looks random, or like a number or a time, if one does.
fn random_pattern(name: &[u8]) -> Option<Vec<Vec<u8>>> {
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

/// Grants each program by its content, unless the agent may change it. Then it goes by its place, as
/// does a library that the agent may change.
fn add_code(drawn: &mut Drawn, files: &BTreeMap<PathBuf, BTreeSet<Operation>>, places: &Places) {
    let writable = Vec::from_iter(drawn.entries.iter().filter_map(|entry| {
        match (&entry.resource, &entry.verb) {
            (Resource::File(glob), Verb::Kernel(Write)) => Some(glob.clone()),
            (Resource::File(glob), Verb::Kernel(Create)) => Some(glob.clone().and_below()),
            _ => None,
        }
    }));
    let mut tree = Tree::default();
    for (path, operations) in files {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let is_library = name.ends_with(".so") || name.contains(".so.") || name.ends_with(".node");
        if !(operations.contains(&Run) || (is_library && operations.contains(&Read))) {
            continue;
        }
        let place = writable.iter().find(|glob| glob.matches(path.as_os_str().as_bytes()));
        let digest = (!is_library && !operations.contains(&Write))
            .then(|| input::program_digest(path).ok())
            .flatten();
        match (digest, place) {
            (Some(digest), _) => {
                drawn.entries.push(Entry::new(Resource::Program(digest), Run));
                drawn.programs.insert(digest, path.clone());
            }
            // The whole place, since a program that is renamed into its name may gain no right.
            (None, Some(place))
                if made_by_agent(path).is_some() && !places.is_whole_project(place) =>
            {
                drawn.entries.push(Entry::new(Resource::File(place.clone()), Run));
            }
            (None, None) if !operations.contains(&Run) => {}
            (None, _) => tree.add(path, false),
        }
    }
    drawn
        .entries
        .extend(tree.rules(places).into_iter().map(|glob| Entry::new(Resource::File(glob), Run)));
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
