//! Counting in a sliding window.

use std::collections::VecDeque;

use jiff::{SignedDuration, Timestamp};

/// The latest times at which something happened, the earliest first.
#[derive(Clone, Debug, Default)]
pub struct Recent(VecDeque<Timestamp>);

impl Recent {
    /// Keeps up to `limit` times.
    pub fn add(&mut self, at: Timestamp, limit: usize) {
        self.0.insert(self.0.partition_point(|&earlier| earlier <= at), at);
        if self.0.len() > limit {
            self.0.pop_front();
        }
    }

    /// If it has happened `limit` times within the last `seconds`, how long that stays so.
    pub fn wait(&self, now: Timestamp, (limit, seconds): (usize, i64)) -> Option<SignedDuration> {
        let first = self.0.get(self.0.len().checked_sub(limit)?)?;
        Some(SignedDuration::from_secs(seconds) - now.duration_since(*first))
            .filter(SignedDuration::is_positive)
    }
}
