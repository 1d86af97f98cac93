//! One session's decisions on their way to the log, and the count of those that will not get there.

use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::time::Duration;

use drp_enforcer::Counts;
use drp_protocol::digest::Digest;
use drp_protocol::log::{Allowed, Cause, Denial, Ending, Event, Repeat};
use drp_protocol::model::Changes;
use drp_protocol::reason::Reason;
use jiff::Timestamp;

/// The most entries that denials may take.
const MAX_DENIAL_ENTRIES: u64 = 100_000;
/// The most that may wait for the log, in bytes.
const MAX_WAITING: usize = 64 << 20;
/// An allowed action takes one entry of its session's share, and another for each of these bytes.
const SHARE_BYTES: usize = 512;
const REPEATS_PER_ENTRY: usize = 500;

pub struct PendingEvents {
    /// The time at which the boot clock read zero, as it was known at the launch.
    epoch: Timestamp,
    /// Denials, and all else that [someone may wait for](is_prompt).
    denials: VecDeque<Event>,
    /// Allowed actions, and their repeats.
    others: VecDeque<Event>,
    /// The size of both.
    waiting: usize,
    /// Allowed actions, by [`key`].
    known: HashMap<(Digest, bool), Known>,
    last_allowed: Timestamp,
    denial_entries: u64,
    /// What is left of the share for allowed actions.
    share: u64,
    is_exhausted: bool,
    /// Whether the session is ended once it has used its share. Until it is, nothing is dropped.
    is_strict: bool,
    /// Whether it is paused when too much waits, so that nothing need be dropped for that either.
    pub is_held_back: bool,
    denied: Count,
    allowed: Count,
    /// The last entry, from when the session is over until it is taken.
    end: Option<Ending>,
    is_closed: bool,
}

struct Known {
    /// The entry for the first time, once that is written.
    sequence: Option<u64>,
    /// Further times that no entry counts yet.
    repeats: u64,
}

/// Decisions of one kind. The kernel keeps its own count of those that it made for a process, so
/// even those that a crash took are known to be missing.
#[derive(Clone, Copy, Default)]
struct Count {
    /// They are in the log, or will be before the session's end is.
    kept: u64,
    kept_for_process: u64,
    dropped_for_process: u64,
    dropped_otherwise: u64,
}

impl Count {
    fn add(&mut self, is_kept: bool, is_for_process: bool, count: u64) {
        self.kept += if is_kept { count } else { 0 };
        match (is_kept, is_for_process) {
            (true, true) => self.kept_for_process += count,
            (true, false) => {}
            (false, true) => self.dropped_for_process += count,
            (false, false) => self.dropped_otherwise += count,
        }
    }

    fn missing(self, by_kernels_count: u64) -> u64 {
        by_kernels_count.saturating_sub(self.kept_for_process) + self.dropped_otherwise
    }
}

impl PendingEvents {
    pub fn new(epoch: Timestamp, share: u64, is_strict: bool) -> Self {
        Self {
            epoch,
            denials: VecDeque::new(),
            others: VecDeque::new(),
            waiting: 0,
            known: HashMap::new(),
            last_allowed: epoch,
            denial_entries: 0,
            share,
            is_exhausted: false,
            is_strict,
            is_held_back: is_strict,
            denied: Count::default(),
            allowed: Count::default(),
            end: None,
            is_closed: false,
        }
    }

    /// Takes account of what an earlier daemon logged. `by_kernel` holds the entries so far for
    /// actions that the kernel allowed.
    pub fn recall(&mut self, sequence: u64, event: &Event, by_kernel: &mut Vec<u64>) {
        match event {
            Event::Denial(denial) => {
                self.denial_entries += 1;
                self.denied.add(true, denial.pid != 0, denial.count);
            }
            Event::Allowed(Allowed { call: Some(_), .. }) => self.allowed.add(true, false, 1),
            Event::Allowed(allowed) => {
                by_kernel.extend((allowed.pid != 0).then_some(sequence));
                self.allowed.add(true, allowed.pid != 0, 1);
                self.known.insert(key(allowed), Known { sequence: Some(sequence), repeats: 0 });
            }
            Event::Repeats { repeats, .. } => {
                for Repeat { sequence, count } in repeats {
                    self.allowed.add(true, by_kernel.binary_search(sequence).is_ok(), *count);
                }
            }
            _ => {}
        }
        if matches!(event, Event::Allowed(_) | Event::Repeats { .. }) {
            self.share = self.share.saturating_sub(cost(event));
        }
    }

    /// Files something about the session as a whole.
    pub fn announce(&mut self, event: Event) {
        if !self.is_closed {
            self.queue(event);
        }
    }

    /// Whether a decision on an application's action would be kept, whichever way it went.
    pub fn has_room_for_call(&self) -> bool {
        self.share > 0 && self.denial_entries < MAX_DENIAL_ENTRIES && self.has_room()
    }

    /// Each has an entry of its own, since no two have the same payload and risk.
    pub fn allow_call(&mut self, allowed: Allowed) {
        let event = Event::Allowed(allowed);
        self.share = self.share.saturating_sub(cost(&event));
        self.allowed.add(true, false, 1);
        self.queue(event);
    }

    /// The time at a reading of the boot clock.
    pub fn time_at(&self, boot_clock: Duration) -> Timestamp {
        self.epoch.checked_add(boot_clock).unwrap_or(Timestamp::MAX)
    }

    pub fn deny(&mut self, denial: Denial) {
        if self.is_closed {
            return;
        }
        let is_kept = self.denial_entries < MAX_DENIAL_ENTRIES && self.has_room();
        self.denied.add(is_kept, denial.pid != 0, denial.count);
        if is_kept {
            self.denial_entries += 1;
            self.queue(Event::Denial(denial));
        }
    }

    pub fn allow(&mut self, allowed: Allowed) {
        if self.is_closed {
            return;
        }
        let (key, by_kernel) = (key(&allowed), allowed.pid != 0);
        self.last_allowed = self.last_allowed.max(allowed.at);
        let (event, has_room) = (Event::Allowed(allowed), self.has_room());
        let is_kept = match self.known.entry(key) {
            Occupied(mut known) => {
                known.get_mut().repeats += 1;
                true
            }
            Vacant(place) => {
                self.is_exhausted |= self.share < cost(&event);
                let is_kept = has_room && (self.is_strict || !self.is_exhausted);
                if is_kept {
                    place.insert(Known { sequence: None, repeats: 0 });
                    self.share = self.share.saturating_sub(cost(&event));
                    self.queue(event);
                }
                is_kept
            }
        };
        self.allowed.add(is_kept, by_kernel, 1);
    }

    /// Queues the repeats that no entry counts yet. Once the share is used, they wait for the end.
    pub fn gather_repeats(&mut self, even_past_share: bool) {
        if self.share == 0 && !even_past_share {
            return;
        }
        let due = self.known.values_mut().filter(|known| known.repeats > 0).filter_map(|known| {
            Some(Repeat { sequence: known.sequence?, count: std::mem::take(&mut known.repeats) })
        });
        let mut due: Vec<Repeat> = due.collect();
        due.sort_by_key(|repeat| repeat.sequence);
        for repeats in due.chunks(REPEATS_PER_ENTRY) {
            let event = Event::Repeats { repeats: repeats.to_vec(), until: self.last_allowed };
            self.share = self.share.saturating_sub(cost(&event));
            self.queue(event);
        }
    }

    /// Takes no more events, and queues the session's end.
    pub fn close(&mut self, cause: Cause, changed: Option<Changes>, counts: &Counts) -> Ending {
        self.is_closed = true;
        *self.end.insert(Ending {
            cause,
            denials: self.denied.kept,
            lost: counts.lost_denials + self.denied.missing(counts.denials),
            allowed: self.allowed.kept,
            unitemized: self.allowed.missing(counts.allowed),
            reads: counts.reads,
            changed: changed.unwrap_or_default(),
            unwatched: changed.is_none(),
        })
    }

    /// Up to `limit` events for the log, the oldest first, or with `only_denials` just those. They
    /// must come back by [`Self::written`] or [`Self::put_back`] before any more are taken.
    pub fn take(&mut self, limit: usize, only_denials: bool) -> Vec<Event> {
        // A repeat names the entry for the first time, so all of those must have been written.
        let may_end = self.is_closed
            && !only_denials
            && !self.others.iter().any(|event| matches!(event, Event::Allowed(_)));
        if may_end {
            self.gather_repeats(true);
        }
        let mut taken = Vec::new();
        while taken.len() < limit {
            let next = match (self.denials.front(), self.others.front()) {
                (Some(Event::Denial(denial)), Some(Event::Allowed(allowed)))
                    if allowed.at <= denial.at && !only_denials =>
                {
                    self.others.pop_front()
                }
                (None, Some(_)) if !only_denials => self.others.pop_front(),
                (None, None) if may_end => self.end.take().map(Event::End),
                _ => self.denials.pop_front(),
            };
            let Some(next) = next else { break };
            self.waiting -= size(&next);
            taken.push(next);
        }
        taken
    }

    /// The log has taken `event` as entry `sequence`.
    pub fn written(&mut self, event: &Event, sequence: u64) {
        if let Event::Allowed(allowed) = event
            && let Some(known) = self.known.get_mut(&key(allowed))
        {
            known.sequence = Some(sequence);
        }
    }

    /// The log has not taken `event`. Those of a batch come back the last first.
    pub fn put_back(&mut self, event: Event) {
        self.waiting += size(&event);
        match event {
            Event::End(ending) => self.end = Some(ending),
            _ if is_prompt(&event) => self.denials.push_front(event),
            _ => self.others.push_front(event),
        }
    }

    /// How many events wait for the log.
    pub fn backlog(&self) -> usize {
        self.denials.len() + self.others.len() + usize::from(self.end.is_some())
    }

    /// Their size, in bytes.
    pub fn waiting(&self) -> usize {
        self.waiting
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Whether an action has come for which no share was left.
    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted
    }

    /// The denials that reached the daemon, and will not reach the log.
    pub fn dropped_denials(&self) -> u64 {
        self.denied.dropped_for_process + self.denied.dropped_otherwise
    }

    fn has_room(&self) -> bool {
        self.is_held_back || self.waiting < MAX_WAITING
    }

    fn queue(&mut self, event: Event) {
        self.waiting += size(&event);
        if is_prompt(&event) { &mut self.denials } else { &mut self.others }.push_back(event);
    }
}

/// Whether it may be written ahead of what the kernel and the relay have allowed.
fn is_prompt(event: &Event) -> bool {
    !matches!(event, Event::Allowed(Allowed { call: None, .. }) | Event::Repeats { .. })
}

/// An address may be decided by the kernel or by the relay, and is known once for each.
fn key(allowed: &Allowed) -> (Digest, bool) {
    (Digest::of(&allowed.action), allowed.pid == 0)
}

fn length(event: &Event) -> usize {
    match event {
        Event::Denial(Denial { action, .. }) | Event::Allowed(Allowed { action, .. }) => {
            action.len()
                + event
                    .call()
                    .iter()
                    .flat_map(|(_, call)| &call.domains)
                    .map(String::len)
                    .sum::<usize>()
        }
        Event::Repeats { repeats, .. } => 32 * repeats.len(),
        _ => 0,
    }
}

fn size(event: &Event) -> usize {
    if matches!(event, Event::End(_)) { 0 } else { size_of::<Event>() + length(event) }
}

fn cost(event: &Event) -> u64 {
    (1 + length(event) / SHARE_BYTES) as u64
}

/// Each owner's denials once, in the order given, with the repeats counted into the first.
pub fn without_repeats<K: Copy + Eq + Hash>(denials: Vec<(K, Denial)>) -> Vec<(K, Denial)> {
    let mut distinct: Vec<(K, Denial)> = Vec::new();
    let mut places: HashMap<(K, String, Reason), usize> = HashMap::new();
    for (owner, denial) in denials {
        let place =
            *places.entry((owner, denial.action.clone(), denial.reason)).or_insert(distinct.len());
        match distinct.get_mut(place) {
            Some((_, same)) => same.count += denial.count,
            None => distinct.push((owner, denial)),
        }
    }
    distinct
}

#[cfg(test)]
mod tests;
