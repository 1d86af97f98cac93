//! Which directories may be renamed into one another.
//!
//! Renaming a directory renames everything below it, so the question is about two states: whether
//! every name that continues from one [carries to](drp_common::verdict::Verdict::carries_to) the
//! same continuation from the other. The kernel cannot search for that, so it is tabulated here.
//! A pair that is left out is refused with `EXDEV`, which errs on the safe side.

use std::collections::{HashMap, HashSet};

use drp_common::automaton::MOVE_CLASSES;
use drp_common::verdict::Operation::{Delete, Write};

use super::dfa::State;

/// The most pairs of states that the search may visit in all.
const MAX_WORK: usize = 200_000;

/// A state for the inside of a directory that can be renamed, or be renamed to.
pub struct Class {
    pub number: u32,
    /// The classes that it may be renamed to.
    pub moves_to: Vec<u32>,
}

/// The classes, by state. The shallowest directories come first if there are too many.
pub fn find(states: &[State]) -> HashMap<u32, Class> {
    let mut seen = HashSet::new();
    let insides: Vec<u32> = states
        .iter()
        .filter(|state| {
            let verdict = state.verdict;
            verdict.permits(Write) || verdict.permits(Delete) || verdict.turns_on_maker()
        })
        .map(|state| state.next(b'/'))
        .filter(|&inside| seen.insert(inside))
        .take(MOVE_CLASSES as usize)
        .collect();

    let mut work = 0;
    let mut class_of = |number: u32, old: u32| {
        let targets = (0..).zip(&insides).filter(|&(_, &new)| carries(states, old, new, &mut work));
        Class { number, moves_to: targets.map(|(number, _)| number).collect() }
    };
    (0..).zip(&insides).map(|(number, &old)| (old, class_of(number, old))).collect()
}

fn carries(states: &[State], old: u32, new: u32, work: &mut usize) -> bool {
    let mut seen = foldhash::HashSet::default();
    let mut pending = vec![(old, new)];
    while let Some((old, new)) = pending.pop() {
        if old == new || !seen.insert((old, new)) {
            continue;
        }
        let (old, new) = (&states[old as usize], &states[new as usize]);
        *work += 1;
        if *work > MAX_WORK || !old.verdict.carries_to(new.verdict) {
            return false;
        }
        let bytes = old.edges.iter().chain(&new.edges).map(|&(byte, _)| byte);
        pending.extend(bytes.map(|byte| (old.next(byte), new.next(byte))));
        pending.push((old.otherwise, new.otherwise));
    }
    true
}
