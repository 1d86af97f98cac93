//! Evidence that a log has contradicted itself.

use std::fmt;

use drp_ledger::checkpoint::LogVerifier;
use drp_protocol::log::Head;
use drp_protocol::merkle;
use drp_protocol::version::V1;
use serde::{Deserialize, Serialize};

use crate::messages::Consistency;

/// How.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SplitKind {
    /// It signed two trees of which neither extends the other.
    Fork,
    /// It went back to a smaller tree. The order is the word of whoever saw it.
    Rollback,
}

/// Two checkpoints that an honest log would not have given.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Split {
    /// The format.
    pub version: V1,
    /// How they conflict.
    pub kind: SplitKind,
    /// The one for the smaller tree.
    pub smaller: String,
    /// The other.
    pub larger: String,
    /// For a fork between trees of two sizes, what the larger has in place of the smaller.
    pub consistency: Option<Consistency>,
}

impl Split {
    pub(crate) fn new(
        kind: SplitKind,
        smaller: &str,
        larger: &str,
        consistency: Option<Consistency>,
    ) -> Self {
        Self {
            version: V1,
            kind,
            smaller: smaller.to_owned(),
            larger: larger.to_owned(),
            consistency,
        }
    }

    /// The two trees, if it shows anyone who has the log's key that the log has forked.
    pub fn proves_fork(&self, log: &LogVerifier) -> Option<[Head; 2]> {
        let (smaller, larger) = (log.open(&self.smaller)?, log.open(&self.larger)?);
        let instead = match &self.consistency {
            Some(Consistency { from, proof }) => {
                merkle::proves_consistency(proof, *from, larger).then_some(*from)?
            }
            None => larger,
        };
        (instead.tree_size == smaller.tree_size && instead != smaller).then_some([smaller, larger])
    }
}

impl fmt::Display for Split {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [smaller, larger] =
            [&self.smaller, &self.larger].map(|note| note.lines().nth(1).unwrap_or_default());
        match self.kind {
            SplitKind::Fork => write!(
                formatter,
                "the shared log has forked: it signed a tree of {larger} entries that does not extend its own of {smaller}"
            ),
            SplitKind::Rollback => {
                write!(formatter, "the shared log has gone back from {larger} entries to {smaller}")
            }
        }
    }
}
