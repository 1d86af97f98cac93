//! The interface between `drpd`'s core and an enforcer.
//!
//! The core decides *whether* a process may run, and under which rules. An [`Enforcer`] makes that
//! hold: it confines the process in a *sandbox*, ends it, and reports what it allowed and denied.
//! It knows nothing of receipts, keys or the log.
//!
//! An enforcer may run in another process. [`Remote`] is the core's end of that connection, and
//! [`serve`] the enforcer's. Messages are in Borsh, a binary encoding with no self-description, so
//! neither side parses text.

#![forbid(unsafe_code)]

mod interface;
pub mod limits;
mod remote;
mod streams;
mod types;
mod wire;

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

pub use self::interface::{Enforcer, serve};
pub use self::remote::Remote;
pub use self::streams::{Decisions, Listeners, Origins, Report, Steering, address_words};
pub use self::types::*;
pub use self::wire::Descriptor;

/// The boot clock, on which all deadlines are set. It counts through suspend, and cannot be changed.
pub fn boot_clock() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or(Duration::MAX)
}
