//! A rehearsal's state. What it does is noted for its user, and not logged.

use std::collections::{BTreeSet, HashMap};

use drp_enforcer::Counts;
use drp_protocol::api::{Observation, Rehearsed};
use drp_protocol::reason::Reason;
use tokio::sync::oneshot;

use super::decision::Decision;
use super::tool_calls::ToolCalls;

/// The memory that the notes of one may take, roughly.
const MAX_NOTES: usize = 32 << 20;
const NOTE_BYTES: usize = 64;

/// One that runs, or whose result has not been collected.
pub struct Rehearsal {
    pub id: String,
    pub uid: u32,
    pub notes: Notes,
    pub tool_calls: ToolCalls,
    /// Taken by whoever waits for it.
    pub result: Option<oneshot::Receiver<Rehearsed>>,
}

/// What a rehearsal has done so far.
#[derive(Default)]
pub struct Notes {
    counts: HashMap<(String, Option<Reason>), u64>,
    pids: BTreeSet<u32>,
    bytes: usize,
    /// The allowed actions that the kernel's reports brought.
    reported: u64,
    dropped: u64,
}

impl Notes {
    pub fn add(&mut self, Decision { action, reason, pid, count, .. }: Decision) {
        self.reported += u64::from(reason.is_none() && pid != 0);
        let key = (action, reason);
        if self.bytes < MAX_NOTES {
            self.bytes += NOTE_BYTES * usize::from(self.pids.insert(pid));
        }
        match self.counts.get_mut(&key) {
            Some(known) => *known += count,
            None if self.bytes >= MAX_NOTES => self.dropped += count,
            None => {
                self.bytes += NOTE_BYTES + key.0.len();
                self.counts.insert(key, count);
            }
        }
    }

    /// Without the enforcer's `counts`, it is not known that nothing was missed.
    pub fn into_result(self, counts: Option<Counts>, timed_out: bool) -> Rehearsed {
        let unreported = counts
            .map_or(1, |counts| counts.allowed.saturating_sub(self.reported) + counts.lost_denials);
        let observe = |((action, reason), count)| Observation { action, reason, count };
        Rehearsed {
            observations: self.counts.into_iter().map(observe).collect(),
            pids: self.pids.into_iter().collect(),
            missed: self.dropped + unreported,
            timed_out,
        }
    }
}
