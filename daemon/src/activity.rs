//! Whether anyone is using the API, so that a user daemon can tell when it is idle.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// The count is of all connections so far, and each that is open holds a reference.
#[derive(Default)]
pub struct Activity(Arc<AtomicU64>);

/// An open connection.
#[derive(Clone)]
pub struct Use(#[expect(dead_code, reason = "it is held")] Arc<AtomicU64>);

impl Activity {
    pub fn begin(&self) -> Use {
        self.0.fetch_add(1, Ordering::Relaxed);
        Use(Arc::clone(&self.0))
    }

    /// How many connections there have been, unless one is open.
    pub fn total_if_quiet(&self) -> Option<u64> {
        (Arc::strong_count(&self.0) == 1).then(|| self.0.load(Ordering::Relaxed))
    }
}
