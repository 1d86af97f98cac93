//! A bounded pool of threads for blocking work.

use std::sync::Arc;

use tokio::sync::Semaphore;

/// Some threads for work that blocks, each of which may hold a connection to the database. Work
/// whose client has gone does not wait for one.
#[derive(Clone)]
pub(crate) struct Lane(Arc<Semaphore>);

impl Lane {
    pub fn new(threads: usize) -> Self {
        Self(Semaphore::new(threads).into())
    }

    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let turn = Arc::clone(&self.0).acquire_owned().await;
        let work = move || {
            let _turn = turn;
            work()
        };
        match tokio::task::spawn_blocking(work).await {
            Ok(outcome) => outcome,
            Err(_) => std::future::pending().await,
        }
    }
}
