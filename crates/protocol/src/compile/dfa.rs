//! The subset construction.

use std::rc::Rc;

use drp_common::verdict::Verdict;
use foldhash::HashMap;

use super::patterns::{Patterns, Step};
use super::{MAX_STATES, TooLarge};

/// The most positions that all steps together may visit. It bounds time and memory for patterns
/// whose states are few but large.
const MAX_WORK: usize = 40 * MAX_STATES;

pub struct State {
    pub verdict: Verdict,
    /// The bytes that do not lead to `otherwise`, in order.
    pub edges: Vec<(u8, u32)>,
    pub otherwise: u32,
}

impl State {
    pub fn next(&self, byte: u8) -> u32 {
        let found = self.edges.binary_search_by_key(&byte, |&(byte, _)| byte);
        found.map_or(self.otherwise, |found| self.edges[found].1)
    }
}

/// A place in the patterns: a node, and for `**` whether its slash has been read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Position(u32);

impl Position {
    fn at(node: u32) -> Self {
        Self(node << 1)
    }

    fn inside(node: u32) -> Self {
        Self(node << 1 | 1)
    }

    fn node(self) -> u32 {
        self.0 >> 1
    }
}

struct Builder<'a> {
    patterns: &'a Patterns,
    sets: Vec<Rc<[Position]>>,
    numbers: HashMap<Rc<[Position]>, u32>,
    work: usize,
}

/// The states in breadth-first order. The first is the start.
pub fn determinize(patterns: &Patterns) -> Result<Vec<State>, TooLarge> {
    let mut builder = Builder { patterns, sets: Vec::new(), numbers: HashMap::default(), work: 0 };
    builder.state_for(vec![Position::at(patterns.root)])?;
    let mut states = Vec::new();
    while let Some(set) = builder.sets.get(states.len()).cloned() {
        states.push(builder.expand(&set)?);
    }
    Ok(states)
}

impl Builder<'_> {
    fn expand(&mut self, set: &[Position]) -> Result<State, TooLarge> {
        let mut verdict = Verdict::SILENT;
        let mut literals: Vec<(u8, Position)> = Vec::new();
        let (mut on_slash, mut on_others) = (Vec::new(), Vec::new());
        for &position in set {
            let index = position.node();
            if position == Position::inside(index) {
                on_others.push(position);
                continue;
            }
            let node = &self.patterns.nodes[index as usize];
            verdict = verdict | node.verdict;
            match node.repeats {
                Some(Step::Star) => on_others.push(position),
                Some(Step::AnyDepth) => on_slash.push(Position::inside(index)),
                _ => {}
            }
            for &(step, child) in &node.children {
                match step {
                    Step::Byte(b'/') => on_slash.push(Position::at(child)),
                    Step::Byte(byte) => literals.push((byte, Position::at(child))),
                    Step::Star | Step::AnyDepth => {}
                }
            }
        }

        let mut edges = vec![(b'/', self.state_for(on_slash)?)];
        literals.sort_unstable();
        for same_byte in literals.chunk_by(|a, b| a.0 == b.0) {
            let reached =
                same_byte.iter().map(|&(_, child)| child).chain(on_others.iter().copied());
            edges.push((same_byte[0].0, self.state_for(reached.collect())?));
        }
        let otherwise = self.state_for(on_others)?;
        edges.retain(|&(_, next)| next != otherwise);
        edges.sort_unstable();
        Ok(State { verdict, edges, otherwise })
    }

    /// The state for these positions, and all that wildcards reach from them without a byte.
    fn state_for(&mut self, mut set: Vec<Position>) -> Result<u32, TooLarge> {
        let mut closed = 0;
        while let Some(&position) = set.get(closed) {
            closed += 1;
            let index = position.node();
            if position == Position::inside(index) {
                set.push(Position::at(index));
            } else {
                let children = self.patterns.nodes[index as usize].children.iter().rev();
                let wildcards = children.take_while(|(step, _)| !matches!(step, Step::Byte(_)));
                set.extend(wildcards.map(|&(_, child)| Position::at(child)));
            }
        }
        self.work += set.len();
        if self.work > MAX_WORK || self.sets.len() >= MAX_STATES {
            return Err(TooLarge);
        }
        set.sort_unstable();
        set.dedup();
        if let Some(&known) = self.numbers.get(set.as_slice()) {
            return Ok(known);
        }
        let (set, fresh): (Rc<[Position]>, u32) = (set.into(), self.sets.len() as u32);
        self.numbers.insert(Rc::clone(&set), fresh);
        self.sets.push(set);
        Ok(fresh)
    }
}
