//! Holding the times that the host states against those that an authority signed.

use std::collections::BTreeMap;

use drp_protocol::log::{Entry, TimeStatus, TimestampToken};
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;

use super::fault::{Fault, Kind};
use crate::timestamp::{Authorities, Error, Stamp, Token};

/// How far two clocks that agree may differ.
const TOLERANCE: SignedDuration = SignedDuration::from_secs(60);

/// A timestamp shows only that something existed by then. One that comes later than this after the
/// stated time is not taken to vouch for it.
pub const MAX_WAIT: SignedDuration = SignedDuration::from_hours(1);

/// Whether `one` is later than `other` by more than two clocks may differ.
pub fn is_after(one: Timestamp, other: Timestamp) -> bool {
    one.duration_since(other) > TOLERANCE
}

/// What the timestamps show.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Times {
    /// How many were verified.
    pub stamps: u64,
    /// How many were not, for want of a root.
    pub unchecked: u64,
    /// The last that was.
    pub last: Option<Stamp>,
    /// The entries that none covers in time.
    pub unstamped_entries: u64,
    /// The longest that an entry waited for one.
    pub longest_wait_seconds: i64,
}

/// The entries that wait for a timestamp.
#[derive(Default)]
pub struct Unstamped {
    /// How many state each second.
    by_second: BTreeMap<i64, u64>,
    /// Of those that claim an authority's time, the latest, with its position.
    latest: Option<(Timestamp, u64)>,
}

impl Unstamped {
    /// `decided_at` is the earliest time that the entry states.
    pub fn add(&mut self, entry: &Entry, decided_at: Timestamp) {
        *self.by_second.entry(decided_at.as_second()).or_default() += 1;
        if entry.time_status == TimeStatus::VerifiedTimestamp {
            self.latest = self.latest.max(Some((entry.timestamp, entry.sequence)));
        }
    }

    /// Verifies a token over `data`, which commits to all of these entries, and returns its
    /// time unless there is no root to verify it by. `what` names the data.
    pub fn stamp(
        &mut self,
        (what, data): (&str, &str),
        token: &TimestampToken,
        trusted: Option<&Authorities>,
        times: &mut Times,
    ) -> Result<Option<Timestamp>, Fault> {
        let Some(trusted) = trusted else {
            times.unchecked += 1;
            return Ok(None);
        };
        let stamp =
            Token::read(&token.0).and_then(|token| token.verify_data(data.as_bytes(), trusted));
        let stamp = stamp.map_err(|error| {
            // The daemon keeps no token that it could not read.
            let is_open = error.is_undecidable() && !matches!(error, Error::Malformed(_));
            let kind = if is_open { Kind::Unverifiable } else { Kind::TimestampInvalid };
            kind.because(format_args!("the timestamp of {what} is not accepted: {error}"))
        })?;
        if let Some((time, sequence)) = self.latest.take()
            && is_after(time, stamp.time)
        {
            let predicate =
                format!("states the time {time:.0}, but was stamped at {:.0}", stamp.time);
            return Err(Kind::TimestampInvalid.of_entry(sequence, predicate));
        }
        for (second, entries) in std::mem::take(&mut self.by_second) {
            let wait = stamp.time.as_second() - second;
            times.longest_wait_seconds = times.longest_wait_seconds.max(wait);
            if wait.abs() > MAX_WAIT.as_secs() {
                times.unstamped_entries += entries;
            }
        }
        times.stamps += 1;
        Ok(Some(times.last.insert(stamp).time))
    }

    /// How many there are.
    pub fn count(&self) -> u64 {
        self.by_second.values().sum()
    }
}
