//! How far a receipt may be delegated.

use crate::reason::{Reason, Refused};

/// No receipt has this depth. The user's own has 0.
pub const MAX_DEPTH: u64 = 3;

/// Refuses a receipt that would be too far from the user.
pub fn check_depth(depth: u64) -> Result<(), Refused> {
    if depth < MAX_DEPTH {
        return Ok(());
    }
    Err(Reason::MaxDepthExceeded.because(format_args!(
        "the receipt is {depth} hand-offs from the user, and the limit is {}; have the user issue a new one",
        MAX_DEPTH - 1
    )))
}
