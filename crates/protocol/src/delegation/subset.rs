//! Comparing two scopes by what they allow. Paths are compared on the product of their automata, so
//! the answer holds for every name, however the patterns are written.

use std::collections::HashSet;

use drp_common::verdict::Operation::{self, Connect, Delete, Read, Run, Write};
use drp_common::verdict::Verdict;

use super::comparison::{Comparison, too_large};
use super::peers;
use crate::compile::{Automaton, MAX_STATES};
use crate::reason::Refused;
use crate::scope::{Boundary, Entry, Glob, Resource, Rules, Verb, encode_path};

/// Compares what two sets of rules allow and deny.
pub fn compare(parent: &Rules, child: &Rules) -> Result<Comparison, Refused> {
    let of_files = [Automaton::of(parent)?, Automaton::of(child)?];
    let of_applications = [Automaton::of(&as_paths(parent))?, Automaton::of(&as_paths(child))?];
    let mut found = peers::compare([parent, child])?;

    let file = |path: &[u8], operation: Operation| {
        let path = if path.is_empty() { "/".to_owned() } else { encode_path(path) };
        format!(
            "{}://{path}:{}",
            if operation == Connect { "unix" } else { "file" },
            operation.name()
        )
    };
    walk(&of_files, |verdicts, path| {
        found.add(verdicts, &[Read, Write, Delete, Run, Connect], |operation| {
            file(&path(), operation)
        });
        found.add(
            verdicts.map(|verdict| Verdict(verdict.0 & Verdict::denying(Operation::Create).0)),
            &[Operation::Create],
            |operation| file(&path(), operation),
        );
    })?;
    walk(&of_applications, |verdicts, path| {
        found.add(verdicts, &[Read], |_| {
            let path = encode_path(&path());
            let (verb, resource) = path.trim_start_matches('/').split_once('/').unwrap_or_default();
            format!("{}:{verb}", resource.replacen('/', "://", 1))
        });
    })?;
    // A program that is granted by content may be started from anywhere, so no `run` covers it.
    for digest in of_files.iter().flat_map(|automaton| automaton.programs.keys()) {
        let verdicts = of_files
            .each_ref()
            .map(|automaton| automaton.programs.get(digest).copied().unwrap_or_default());
        found.add(verdicts, &[Run], |_| digest.to_string());
    }
    Ok(found)
}

/// An application's rules as reads of `/VERB/RESOURCE`.
fn as_paths(rules: &Rules) -> Rules {
    let path = |resource: &Resource, verb: Option<&Verb>| {
        let Resource::Application { pattern, .. } = resource else { return None };
        let Glob(first) =
            format!("/{}", verb.map_or("*".to_owned(), Verb::to_string)).parse().ok()?;
        Some(Resource::File(Glob([first, pattern.0.clone()].concat())))
    };
    let grant = |entry: &Entry| Some(Entry::new(path(&entry.resource, Some(&entry.verb))?, Read));
    let deny = |boundary: &Boundary| {
        Some(Boundary {
            resource: path(&boundary.resource, boundary.verb.as_ref())?,
            verb: Some(Verb::Kernel(Read)),
        })
    };
    Rules {
        grants: rules.grants.iter().filter_map(grant).collect(),
        boundaries: rules.boundaries.iter().filter_map(deny).collect(),
    }
}

/// Where a name has got to. Only one with no empty component is a path.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Part {
    Root,
    AfterSlash,
    InName,
}

/// Shows `visit` each pair of states that a path leads to, with a way to get the shortest such path.
fn walk(
    automata: &[Automaton; 2],
    mut visit: impl FnMut([Verdict; 2], &dyn Fn() -> Vec<u8>),
) -> Result<(), Refused> {
    // Each with the index of the one that it was reached from, and the byte.
    let mut reached = vec![(([0, 0], Part::Root), 0, 0)];
    let (mut seen, mut index) = (HashSet::from([reached[0].0]), 0);
    while let Some(&((numbers, part), ..)) = reached.get(index) {
        let states = [0, 1].map(|side| &automata[side].states[numbers[side] as usize]);
        if part != Part::AfterSlash {
            let way_back = || {
                std::iter::successors(Some(index), |&at| Some(reached[at].1))
                    .take_while(|&at| at != 0)
            };
            visit(states.map(|state| state.verdict), &|| {
                Vec::from_iter(way_back().map(|at| reached[at].2)).into_iter().rev().collect()
            });
        }
        let named =
            Vec::from_iter(states.iter().flat_map(|state| &state.edges).map(|&(byte, _)| byte));
        let other =
            (b'a'..=b'z').chain(1..=u8::MAX).find(|byte| *byte != b'/' && !named.contains(byte));
        for byte in other.into_iter().chain(named).chain([b'/']) {
            let part = match (part, byte) {
                (Part::AfterSlash, b'/') => continue,
                (_, b'/') => Part::AfterSlash,
                (Part::Root, _) => continue,
                _ => Part::InName,
            };
            let next = (states.map(|state| state.next(byte)), part);
            reached.extend(seen.insert(next).then_some((next, index, byte)));
        }
        if reached.len() > 2 * MAX_STATES {
            return Err(too_large());
        }
        index += 1;
    }
    Ok(())
}
