//! Checking many signatures on several processors.

use std::num::NonZero;
use std::thread;

/// A batch of texts is about this long, which bounds the memory that checking takes.
pub const BATCH_BYTES: usize = 1 << 19;

/// What `work` makes of each item, in their order. It does without threads if none can be started.
pub fn map<'a, T: Sync, U: Send>(items: &'a [T], work: impl Fn(&'a T) -> U + Sync) -> Vec<U> {
    let threads = thread::available_parallelism().map_or(1, NonZero::get).min(8);
    let work_on = &|share: &'a [T]| Vec::from_iter(share.iter().map(&work));
    thread::scope(|scope| {
        let start = |share| {
            thread::Builder::new().spawn_scoped(scope, move || work_on(share)).map_err(|_| share)
        };
        let started = Vec::from_iter(items.chunks(items.len().div_ceil(threads).max(1)).map(start));
        let finish = |started: Result<thread::ScopedJoinHandle<'_, _>, _>| {
            started.map_or_else(work_on, |thread| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        };
        started.into_iter().flat_map(finish).collect()
    })
}
