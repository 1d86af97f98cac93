//! Locking that ignores poisoning.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// The data behind these mutexes stays consistent if a thread panics.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
