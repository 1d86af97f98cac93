//! What every user of a map needs.

use drp_common::hashing::Hashed;
use drp_common::makers::{FileId, Made};
use drp_common::maps::{Lease, Meter, Permit, ProgramKey, Session, Tally};
use drp_common::relay::{Call, CallKey, NamedAddress};
use drp_common::verdict::Verdict;

/// One of the kernel's tables has no room.
#[derive(Debug, thiserror::Error)]
#[error("the kernel's {0} is full; end some sessions with `drpctl stop`")]
pub struct Full(pub &'static str);

/// A key or value of a map.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Plain<T>(pub T);

macro_rules! plain {
    ($($kind:ty),*) => {$(
        #[expect(unsafe_code, reason = "Aya copies these to and from the kernel as bytes")]
        // SAFETY: the type holds only integers, and has no padding.
        unsafe impl aya::Pod for Plain<$kind> {}
    )*};
}
plain!(
    Permit,
    Session,
    Lease,
    Meter,
    Tally,
    ProgramKey,
    Verdict,
    Hashed,
    CallKey,
    Call,
    NamedAddress,
    FileId,
    Made
);
