//! Holding the times that the host states against those that an authority signed.

use std::collections::BTreeMap;

use drp_protocol::log::{Entry, TimeStatus, TimestampToken};
use jiff::{SignedDuration, Timestamp};

use super::findings::{Fault, Kind, Times};
use crate::timestamp::{Authorities, Token};

/// How far two clocks that agree may differ.
pub const TOLERANCE: SignedDuration = SignedDuration::from_secs(60);

/// A timestamp shows only that something existed by then. One that comes later than this after the
/// stated time is not taken to vouch for it.
pub const MAX_WAIT: SignedDuration = SignedDuration::from_hours(1);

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

    /// Verifies a token over `data`, which commits to all of these entries, and says whether it
    /// could. `what` names the data.
    pub fn stamp(
        &mut self,
        (what, data): (&str, &str),
        token: &TimestampToken,
        trusted: Option<&Authorities>,
        times: &mut Times,
    ) -> Result<bool, Fault> {
        let Some(trusted) = trusted else {
            times.unchecked += 1;
            return Ok(false);
        };
        let stamp =
            Token::read(&token.0).and_then(|token| token.verify_data(data.as_bytes(), trusted));
        let stamp = stamp.map_err(|error| {
            let kind =
                if error.is_undecidable() { Kind::Unverifiable } else { Kind::TimestampInvalid };
            kind.because(format_args!("the timestamp of {what} is not accepted: {error}"))
        })?;
        if let Some((time, sequence)) = self.latest.take()
            && time.duration_since(stamp.time) > TOLERANCE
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
        times.last = Some(stamp);
        Ok(true)
    }

    /// How many there are.
    pub fn count(&self) -> u64 {
        self.by_second.values().sum()
    }
}
