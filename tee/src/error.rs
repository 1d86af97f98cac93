//! Why a quote is not accepted.

use std::fmt;

use serde::Serialize;

/// What kind of thing is wrong. The names in upper snake case are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Kind {
    /// The quote is cut off.
    Truncated,
    /// It, or its collateral, is damaged or of a kind that is not known.
    Unreadable,
    /// A certificate, list or key that is needed was not given.
    CollateralMissing,
    /// A signature does not hold, or does not lead to the vendor's root.
    InvalidSignature,
    /// The certificate is for another chip, firmware or kind of key than the quote states.
    CertificateMismatch,
    /// A certificate or list was not valid at the time.
    CollateralExpired,
    /// The vendor has revoked a certificate, or this firmware.
    Revoked,
    /// The host may debug the guest.
    DebugAllowed,
    /// The host may move the guest, with its memory, to another machine.
    MigrationAllowed,
    /// The guest did not ask for the quote, or is set up in another unsafe way.
    UnsafeConfiguration,
    /// The firmware is too old.
    TcbNotAccepted,
    /// The quote is of other software.
    MeasurementMismatch,
    /// The quote was made for something else.
    ReportDataMismatch,
}

impl Kind {
    /// Whether the quote may be good, and only cannot be shown to be.
    pub const fn is_undecidable(self) -> bool {
        matches!(self, Self::Truncated | Self::Unreadable | Self::CollateralMissing)
    }

    /// An error of this kind.
    pub fn because(self, message: impl fmt::Display) -> Error {
        Error { kind: self, message: message.to_string() }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// A quote that is not accepted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[error("{kind}: {message}")]
pub struct Error {
    /// For programs.
    #[serde(rename = "reason")]
    pub kind: Kind,
    /// The cause and, where there is one, the remedy.
    pub message: String,
}

impl Error {
    pub(crate) fn truncated(what: &str, has: usize, needs: usize) -> Self {
        Kind::Truncated.because(format_args!(
            "the {what} is cut off: it has {has} bytes and needs {needs}; copy it again"
        ))
    }
}

impl From<der::Error> for Error {
    fn from(error: der::Error) -> Self {
        Kind::Unreadable.because(format_args!("a certificate or CRL is damaged: {error}"))
    }
}
