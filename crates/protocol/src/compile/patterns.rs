//! All patterns as one nondeterministic automaton: a trie over literal bytes, `*` and `**`.

use std::collections::HashMap;

use drp_common::automaton::Feature;
use drp_common::verdict::{Operation, Verdict};

use super::{MAX_STATES, TooLarge};
use crate::scope::{Component, Glob};

/// The step that leads to a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Step {
    Byte(u8),
    /// Any bytes but a slash.
    Star,
    /// Nothing, or a slash and then any bytes.
    AnyDepth,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    /// The wildcard that this node repeats, if one leads to it.
    pub repeats: Option<Step>,
    pub verdict: Verdict,
    /// In order of their steps.
    pub children: Vec<(Step, u32)>,
}

pub struct Patterns {
    pub nodes: Vec<Node>,
    pub root: u32,
}

impl Patterns {
    pub fn new() -> Self {
        let root = Node { repeats: None, verdict: Verdict::SILENT, children: Vec::new() };
        Self { nodes: vec![root], root: 0 }
    }

    pub fn add_path(&mut self, glob: &Glob, verdict: Verdict) -> Result<(), TooLarge> {
        self.add(&steps(glob), verdict)
    }

    /// A peer's key has no leading slash, so no pattern for paths can match it.
    pub fn add_key(&mut self, glob: &Glob, verdict: Verdict) -> Result<(), TooLarge> {
        self.add(steps(glob).get(1..).unwrap_or_default(), verdict)
    }

    pub fn add_feature(&mut self, feature: Feature) -> Result<(), TooLarge> {
        self.add(&[Step::Byte(feature as u8)], Verdict::granting(Operation::Read))
    }

    fn add(&mut self, steps: &[Step], verdict: Verdict) -> Result<(), TooLarge> {
        let mut at = self.root as usize;
        for &step in steps {
            let fresh = self.nodes.len();
            let children = &mut self.nodes[at].children;
            at = match children.binary_search_by_key(&step, |&(step, _)| step) {
                Ok(found) => children[found].1 as usize,
                Err(_) if fresh >= 2 * MAX_STATES => return Err(TooLarge),
                Err(place) => {
                    children.insert(place, (step, fresh as u32));
                    let repeats = Some(step).filter(|step| !matches!(step, Step::Byte(_)));
                    self.nodes.push(Node {
                        repeats,
                        verdict: Verdict::SILENT,
                        children: Vec::new(),
                    });
                    fresh
                }
            };
        }
        self.nodes[at].verdict = self.nodes[at].verdict | verdict;
        Ok(())
    }

    /// Makes one node of all that have the same future. Ten thousand granted trees then share one
    /// `**`, which the boundaries multiply once rather than ten thousand times.
    pub fn merge_tails(self) -> Self {
        let mut merged_as = vec![0; self.nodes.len()];
        let mut merged: HashMap<Node, u32> = HashMap::new();
        // A child is always made after its parent, so this order meets children first.
        for (index, mut node) in self.nodes.into_iter().enumerate().rev() {
            for (_, child) in &mut node.children {
                *child = merged_as[*child as usize];
            }
            let fresh = merged.len() as u32;
            merged_as[index] = *merged.entry(node).or_insert(fresh);
        }
        let mut nodes: Vec<(Node, u32)> = merged.into_iter().collect();
        nodes.sort_unstable_by_key(|&(_, index)| index);
        let nodes = nodes.into_iter().map(|(node, _)| node).collect();
        Self { nodes, root: merged_as[self.root as usize] }
    }
}

fn steps(glob: &Glob) -> Vec<Step> {
    let mut steps = Vec::new();
    for component in &glob.0 {
        match component {
            Component::AnyDepth if steps.last() == Some(&Step::AnyDepth) => {}
            Component::AnyDepth => steps.push(Step::AnyDepth),
            Component::Name(pieces) => {
                for (index, piece) in pieces.iter().enumerate() {
                    steps.push(if index == 0 { Step::Byte(b'/') } else { Step::Star });
                    steps.extend(piece.iter().map(|&byte| Step::Byte(byte)));
                }
            }
        }
    }
    steps
}
