//! The result of comparing two scopes.

use drp_common::verdict::{Operation, Verdict};

use crate::reason::{Reason, Refused};

/// How a child's scope stands to its parent's, with an action that shows it. The later in this
/// list, the more it counts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Comparison {
    /// They allow the same.
    Equal,
    /// Only the parent allows this, and the child allows nothing more.
    Narrower(String),
    /// Only the parent has a boundary against this.
    Unbounded(String),
    /// Only the child allows this.
    Wider(String),
}

impl Comparison {
    /// Takes in what the parent and then the child say about one name.
    pub(super) fn add(
        &mut self,
        verdicts: [Verdict; 2],
        operations: &[Operation],
        name: impl Fn(Operation) -> String,
    ) {
        let [parent, child] = verdicts;
        for &operation in operations {
            // Under `create`, rights differ for another's file, the session's own, and a new one.
            let cases = |verdict: Verdict| {
                [false, verdict.turns_on_maker(), verdict.is_free_to_take()].map(|is_own| {
                    if is_own { verdict.for_maker() } else { verdict }.permits(operation)
                })
            };
            let has_more = |one: Verdict, other: Verdict| {
                cases(one).into_iter().zip(cases(other)).any(|(one, other)| one && !other)
            };
            *self = match self {
                Self::Wider(_) => return,
                _ if has_more(child, parent) => Self::Wider(name(operation)),
                Self::Equal | Self::Narrower(_)
                    if parent.denies(operation) && !child.denies(operation) =>
                {
                    Self::Unbounded(name(operation))
                }
                Self::Equal if has_more(parent, child) => Self::Narrower(name(operation)),
                _ => continue,
            };
        }
    }
}

pub(super) fn too_large() -> Refused {
    Reason::UnenforceableScope
        .because("the scope and its parent's are too large to compare; use fewer rules")
}
