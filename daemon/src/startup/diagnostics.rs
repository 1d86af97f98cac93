//! The daemon's standard error. That may lead to the same disk as the log, so the core never waits for it.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

/// How many lines may wait. Later ones are dropped.
const MAX_WAITING: usize = 4096;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

enum Item {
    Line(Vec<u8>),
    /// Dropped once all before it has been written.
    Mark(#[expect(dead_code, reason = "it is held")] mpsc::Sender<()>),
}

static QUEUE: OnceLock<SyncSender<Item>> = OnceLock::new();

pub struct Output;

impl Write for Output {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match QUEUE.get() {
            Some(queue) => drop(queue.try_send(Item::Line(line.to_vec()))),
            None => io::stderr().write_all(line)?,
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Waits briefly, when it is dropped, for the lines that have not been written.
pub struct Flusher(&'static SyncSender<Item>);

/// From now on, a thread of its own writes [`Output`].
pub fn stop_blocking() -> io::Result<Flusher> {
    let (queue, items) = mpsc::sync_channel(MAX_WAITING);
    let write = |item: Item| {
        if let Item::Line(line) = item {
            drop(io::stderr().write_all(&line));
        }
    };
    std::thread::Builder::new().spawn(move || items.into_iter().for_each(write))?;
    Ok(Flusher(QUEUE.get_or_init(|| queue)))
}

impl Drop for Flusher {
    fn drop(&mut self) {
        let (mark, passed) = mpsc::channel();
        drop(self.0.try_send(Item::Mark(mark)));
        let _ = passed.recv_timeout(FLUSH_TIMEOUT);
    }
}
