//! Where a stated time comes from.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How far a time can be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum TimeStatus {
    /// It is the host's own clock, or the timestamp authority has stopped answering.
    UnverifiedTimestamp,
    /// It is a timestamp authority's time, carried forward on the boot clock.
    VerifiedTimestamp,
}

impl fmt::Display for TimeStatus {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}
