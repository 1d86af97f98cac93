//! What can be wrong with a bundle.

use std::fmt;

use serde::Serialize;

/// What kind of thing is wrong. The names in upper snake case are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Kind {
    /// It is no bundle, is of a later format, or could not be read.
    Unreadable,
    /// It needs a key, certificate or algorithm that is not to be had.
    Unverifiable,
    /// The given host did not sign these contents.
    ContentsInvalid,
    /// The receipt, or its revocation, is not the given signer's.
    ReceiptInvalid,
    /// An entry, or what goes with it, is not as it was signed.
    EntryEdited,
    /// An entry has been dropped.
    EntryMissing,
    /// An entry is out of its place, or is there twice.
    EntryReordered,
    /// The bundle ends early.
    CutOff,
    /// A token does not bind what it should.
    TokenInvalid,
    /// A quote is not genuine, does not meet the policy, or was made for something else.
    QuoteInvalid,
    /// A session was served by other code than was pinned.
    MeasurementMismatch,
    /// A checkpoint is not the log's, or not over these entries.
    CheckpointInvalid,
    /// A timestamp does not hold, or is earlier than what it stamps.
    TimestampInvalid,
    /// The host allowed what the receipt did not.
    Unauthorized,
}

/// Something that is wrong.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[error("{kind}: {message}")]
pub struct Fault {
    /// For programs.
    #[serde(rename = "reason")]
    pub kind: Kind,
    /// The entry's position in the log, where that is known.
    pub sequence: Option<u64>,
    /// For people.
    pub message: String,
}

impl Kind {
    /// Whether the bundle may be good, and only cannot be shown to be.
    pub const fn is_undecidable(self) -> bool {
        matches!(self, Self::Unreadable | Self::Unverifiable)
    }

    pub(super) fn because(self, message: impl fmt::Display) -> Fault {
        Fault { kind: self, sequence: None, message: message.to_string() }
    }

    /// `predicate` goes on from "entry 7".
    pub(super) fn of_entry(self, sequence: u64, predicate: impl fmt::Display) -> Fault {
        Fault {
            kind: self,
            sequence: Some(sequence),
            message: format!("entry {sequence} {predicate}"),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}
