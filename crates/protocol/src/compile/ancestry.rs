//! What the table of a delegated receipt must know of its ancestors.
//!
//! Two rules grow laxer as rights shrink: a name with no rights may be moved to any other with none,
//! and a library that the session cannot write needs no `run`. So an agent could have a sub-agent do
//! either for it. The table is therefore the product of the receipt's automaton and its ancestors'.

use std::collections::HashMap;
use std::hash::Hash;

use drp_common::verdict::Verdict;

use super::dfa::State;
use super::{MAX_STATES, TooLarge};

/// Numbers things in the order in which they are first met.
struct Numbering<T> {
    met: Vec<T>,
    numbers: HashMap<T, u32>,
}

impl<T: Clone + Eq + Hash> Numbering<T> {
    fn from(first: T) -> Self {
        Self { met: vec![first.clone()], numbers: HashMap::from([(first, 0)]) }
    }

    fn of(&mut self, thing: T) -> u32 {
        *self.numbers.entry(thing).or_insert_with_key(|thing| {
            self.met.push(thing.clone());
            self.met.len() as u32 - 1
        })
    }
}

/// `own` with marks for what the `ancestors` say of each name. It grants and denies as before.
pub fn mark(own: &[State], ancestors: &[Vec<State>]) -> Result<Vec<State>, TooLarge> {
    let all = Vec::from_iter([own].into_iter().chain(ancestors.iter().map(Vec::as_slice)));
    let (mut places, mut ancestries) =
        (Numbering::from(vec![0; all.len()]), Numbering::from(vec![0; ancestors.len()]));
    let mut product = Vec::new();
    while let Some(place) = places.met.get(product.len()) {
        let states = Vec::from_iter(all.iter().zip(place).map(|(one, &at)| &one[at as usize]));
        let above = || states[1..].iter().map(|state| state.verdict);
        let ancestry = ancestries.of(above().map(Verdict::rights).collect());
        if ancestry >= Verdict::ANCESTRIES || places.met.len() > MAX_STATES {
            return Err(TooLarge);
        }
        let mut verdict = states[0].verdict.with_ancestry(ancestry);
        if above().any(|verdict| verdict.decide_mapping().is_err()) {
            verdict = verdict | Verdict::ANCESTORS_DATA;
        }

        let mut bytes =
            Vec::from_iter(states.iter().flat_map(|state| &state.edges).map(|edge| edge.0));
        bytes.sort_unstable();
        bytes.dedup();
        let next =
            |byte: u8| (byte, places.of(states.iter().map(|state| state.next(byte)).collect()));
        let edges = bytes.into_iter().map(next).collect();
        let otherwise = places.of(states.iter().map(|state| state.otherwise).collect());
        product.push(State { verdict, edges, otherwise });
    }
    Ok(product)
}
