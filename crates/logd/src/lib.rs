//! The shared log as a service, and its witnesses. Neither needs root or BPF.
//!
//! A replica keeps nothing but its key: the [`store`] does the ordering, uniqueness and
//! notification, so any number of them serve one log.

#![forbid(unsafe_code)]

pub mod admin;
pub mod config;
pub mod http;
mod lane;
mod limits;
pub mod metrics;
pub mod service;
mod store;
pub mod witness;

use std::sync::{Mutex, MutexGuard, PoisonError};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
