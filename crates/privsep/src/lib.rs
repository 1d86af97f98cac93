//! Privilege separation for `drpd`.
//!
//! The root process starts each [`helper`] by running its own executable again, and sends it what it
//! needs over a [`Channel`]. The helper opens what only root may open, becomes its [`Account`], and
//! installs a [`seccomp`] allow list. Only then does it read anything from outside.

#![forbid(unsafe_code)]

mod account;
mod channel;
pub mod descriptors;
pub mod helper;
pub mod root_owned;
pub mod seccomp;
pub mod syscalls;

use std::sync::{Mutex, MutexGuard};

pub use self::account::{Account, drop_capabilities};
pub use self::channel::{Channel, Message};

/// Locks a mutex. Every process of `drpd` aborts on a panic, so none is ever poisoned.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic ends the process")
}
