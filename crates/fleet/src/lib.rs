//! What hosts, users and monitors need of a shared log (sections 5, 11.1 and 11.4).
//!
//! The log orders receipts, revocations, consumed nonces and hosts' checkpoints. Nothing that it
//! says is taken on trust: a [`Client`] checks each proof, a host's [`Follower`] also that no
//! revocation is missing and that each checkpoint extends the last, and a [`Monitor`] every entry.

#![forbid(unsafe_code)]

mod cache;
mod client;
pub mod cosignature;
mod follower;
pub mod messages;
mod monitor;
mod split;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use self::client::{Client, Receipted, Signers};
pub use self::follower::{Boot, Follower, SPLIT_FILE};
pub use self::monitor::{Finding, Monitor};
pub use self::split::{Split, SplitKind};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
