//! Running a command under a receipt.
//!
//! [`Launch::run`] forks. The child gives up its privileges, has the daemon confine it, and execs the
//! command. The parent stays outside the session, forwards signals, and waits.

pub mod child;
mod exec_hashing;
mod filter;
mod handover;
mod run;
mod signals;

pub use drp_authoring::programs::locate;

pub use self::run::{CANNOT_EXECUTE, Finished, Launch, NOT_FOUND, Observer, REFUSED, request};
pub use self::signals::{End, Signals};
