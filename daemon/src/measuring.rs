//! The measurements of models that are under way.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use drp_privsep::lock;
use drp_protocol::api::Progress;

#[derive(Default)]
pub struct Measuring {
    /// By the parent of the process that is waiting, which is the launcher.
    progress: Mutex<HashMap<u32, Progress>>,
    is_cancelled: AtomicBool,
}

impl Measuring {
    pub fn progress_for(&self, launcher: u32) -> Option<Progress> {
        lock(&self.progress).get(&launcher).copied()
    }

    /// `None` once the measurement is over.
    pub fn set_progress(&self, launcher: u32, progress: Option<Progress>) {
        match progress {
            Some(progress) => lock(&self.progress).insert(launcher, progress),
            None => lock(&self.progress).remove(&launcher),
        };
    }

    /// The daemon is stopping.
    pub fn cancel_all(&self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::Relaxed)
    }
}
