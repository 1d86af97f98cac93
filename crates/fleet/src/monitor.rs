//! Following a whole log. Hosts rely on each entry's count of revocations, which this checks.

use std::time::Duration;

use drp_protocol::digest::Digest;
use drp_protocol::log::{Entry, Event, Head};
use drp_protocol::merkle::{self, Frontier};
use drp_protocol::reason::Refused;
use drp_protocol::version::V1;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::client::{Client, unproven};
use crate::messages::TILE_WIDTH;
use crate::split::{Split, SplitKind};

/// How old a cosignature may be, in seconds.
const MAX_AGE: u64 = 300;

/// How far a log has been read, as it is stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Monitor {
    version: V1,
    /// The largest checkpoint.
    pub checkpoint: Option<String>,
    /// How many entries it covers.
    pub tree_size: u64,
    /// How many of them are revocations.
    pub revocations: u64,
    roots: Vec<Digest>,
    last_entry: Option<Digest>,
}

/// What a log has done wrong.
#[derive(Debug)]
pub enum Finding {
    /// It has contradicted itself.
    Split(Box<Split>),
    /// It has signed for this entry, which does not follow from those before it.
    BadEntry(u64),
}

impl Monitor {
    /// Reads what one address has added, and holds that against all that was seen anywhere before.
    /// `progress` is told how many entries have been read, and of how many.
    pub fn look(
        &mut self,
        client: &Client,
        progress: impl FnMut(u64, u64),
    ) -> Result<Option<Finding>, Refused> {
        let (update, head) = client.update(u64::MAX, Duration::ZERO)?;
        let mut next = Self { checkpoint: Some(update.checkpoint.clone()), ..self.clone() };
        if let Some(split) = conflict(client, &update.checkpoint, self.checkpoint.as_slice())? {
            return Ok(Some(Finding::Split(split.into())));
        }
        // Only what has its quorum is kept, but a log that has lost its witnesses is still caught above.
        let cosigned = client.signers.check_quorum(&update.checkpoint)?;
        if cosigned.is_some_and(|at| {
            at.saturating_add(MAX_AGE) < Timestamp::now().as_second().unsigned_abs()
        }) {
            return Err(unproven(
                "its cosignatures are old, so others may see more of it; check the clocks",
            ));
        }
        let bad = next.read(client, head, progress)?;
        if bad.is_none() {
            *self = next;
        }
        Ok(bad.map(Finding::BadEntry))
    }

    /// The evidence, if a checkpoint that was seen before the last look at `client` conflicts with that.
    pub fn hold_against(
        &self,
        client: &Client,
        earlier: &[String],
    ) -> Result<Option<Split>, Refused> {
        self.checkpoint.as_ref().map_or(Ok(None), |own| conflict(client, own, earlier))
    }

    /// Returns the first entry that is wrong, once `head` has shown that the log signed for it.
    fn read(
        &mut self,
        client: &Client,
        head: Head,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<Option<u64>, Refused> {
        let (mut tree, mut bad) = (Frontier::default(), None);
        tree.skip_to(self.tree_size, &self.roots);
        while tree.size() < head.tree_size {
            let (index, skipped) = (tree.size() / TILE_WIDTH, tree.size() % TILE_WIDTH);
            let width = TILE_WIDTH.min(head.tree_size - index * TILE_WIDTH);
            for leaf in client.entries(index, width)?.iter().skip(skipped as usize) {
                let follows = self.count(tree.size(), leaf);
                bad = bad.or((!follows).then_some(tree.size()));
                tree.push(merkle::leaf_hash(leaf));
            }
            progress(tree.size(), head.tree_size);
        }
        (self.tree_size, self.roots) = (tree.size(), tree.roots());
        (tree.head() == head)
            .then_some(bad)
            .ok_or_else(|| unproven("its entries are not those of its checkpoint"))
    }

    fn count(&mut self, sequence: u64, leaf: &[u8]) -> bool {
        let previous = self.last_entry.replace(Digest::of(leaf)).unwrap_or(Digest([0; 32]));
        serde_json::from_slice::<Entry>(leaf).is_ok_and(|entry| {
            self.revocations += u64::from(entry.kind == Event::REVOCATION);
            (entry.sequence, entry.previous_hash) == (sequence, previous)
                && entry.revocations.is_none_or(|count| count == self.revocations)
        })
    }
}

fn conflict(client: &Client, latest: &str, earlier: &[String]) -> Result<Option<Split>, Refused> {
    let size = client.signers.open(latest)?.tree_size;
    let with = |note: &String| match client.signers.open(note)?.tree_size > size {
        true => Ok(Some(Split::new(SplitKind::Rollback, latest, note, None))),
        false => client.compare(note, latest),
    };
    earlier.iter().map(with).find_map(Result::transpose).transpose()
}
