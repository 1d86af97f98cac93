//! Running a command under a receipt.
//!
//! [`Launch::run`] forks. The child gives up its privileges, has the daemon confine it, and execs the
//! command. The parent stays outside the session, forwards signals, and waits. Under the landlock
//! enforcer a supervisor stands between the two.

pub mod child;
mod filter;
mod fork;
mod git_settings;
mod handover;
mod notifications;
mod run;
mod signals;

pub use drp_authoring::programs::locate;
pub use drp_enforcer_landlock::requirements as landlock_requirements;

pub use self::fork::{Forked, Started, Unconfined, fork};
pub use self::git_settings::GitSettings;
pub use self::run::{CANNOT_EXECUTE, Finished, Launch, NOT_FOUND, Observer, REFUSED, request};
pub use self::signals::{End, Signals};
