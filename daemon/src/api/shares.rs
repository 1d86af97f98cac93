//! Each caller's share of the daemon. It bounds the memory, threads and descriptors that one user or
//! session can take, and keeps one from holding up another.
//!
//! A route can reach the daemon only through a [`Turn`], so none can skip its share.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use anyhow::Context as _;
use axum::body::{Body, Bytes};
use drp_common::maps::MAX_SESSIONS;
use drp_enforcer::SandboxId;
use drp_privsep::lock;
use drp_protocol::reason::Refused;
use serde::de::DeserializeOwned;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::replies::{parse, unreadable};
use crate::daemon::Daemon;

/// How long a caller may take to send a request's body.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// A kind of work. Requests wait only behind the same party's requests in the same lane.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Connection,
    /// Every request passes through this first.
    Admission,
    /// Whatever has no lane of its own. It may wait for the disk.
    Work,
    /// Listing sessions, which never waits for the disk.
    Listing,
    /// Status, health and metrics.
    Status,
    /// Stopping and revoking sessions, which never waits for the disk either.
    Ending,
    /// Logging a revocation.
    Anchoring,
    /// What a user signs for a session that waits, and asking after that.
    Answering,
    Hashing,
    /// Launches that hash a model, which can take minutes.
    Measuring,
    /// What a user's agents ask together, since each can launch more.
    Delegating,
    /// Decisions on tool calls.
    Deciding,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    User(u32),
    Session(SandboxId),
    /// The launcher that speaks for a session.
    Process(u32),
}

impl Party {
    pub fn queue(self, lane: Lane) -> Arc<Semaphore> {
        static QUEUES: Mutex<BTreeMap<(Party, Lane), Weak<Semaphore>>> =
            Mutex::new(BTreeMap::new());
        let mut queues = lock(&QUEUES);
        queues.get(&(self, lane)).and_then(Weak::upgrade).unwrap_or_else(|| {
            let queue = Arc::new(Semaphore::new(match (self, lane) {
                (Self::User(_), Lane::Connection) => MAX_SESSIONS as usize,
                (Self::Session(_), Lane::Connection) => 64,
                (Self::User(_), Lane::Hashing) => 32,
                (Self::User(_), Lane::Measuring) => 8,
                (Self::User(_) | Self::Process(_), _) => 2,
                (Self::Session(_), _) => 1,
            }));
            queues.retain(|_, queue| queue.strong_count() > 0);
            queues.insert((self, lane), Arc::downgrade(&queue));
            queue
        })
    }
}

/// The daemon, for those who wait their turn.
#[derive(Clone)]
pub struct Shares(pub Arc<Daemon>);

impl Shares {
    /// Waits until `party` has few enough requests under way in `lane`.
    pub async fn turn(&self, party: Party, lane: Lane) -> Turn {
        // Such work would only take a thread to wait on.
        while matches!(lane, Lane::Work | Lane::Answering | Lane::Anchoring)
            && self.0.log.is_stalled()
        {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        Turn {
            daemon: Arc::clone(&self.0),
            permit: party.queue(lane).acquire_owned().await.ok().map(Arc::new),
        }
    }

    /// See [`Log::unless_stalled`](crate::log::Log::unless_stalled).
    pub async fn unless_stalled<T>(
        &self,
        work: impl Future<Output = Result<T, Refused>>,
    ) -> Result<T, Refused> {
        self.0.log.unless_stalled(work).await
    }
}

/// A place in a lane. It is held until this is dropped and the work that it started is over, even if
/// the caller hangs up.
pub struct Turn {
    daemon: Arc<Daemon>,
    permit: Option<Arc<OwnedSemaphorePermit>>,
}

impl Turn {
    /// Does work on a thread that may block.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Daemon>) -> T + Send + 'static,
    ) -> T {
        let permit = self.permit.clone();
        let work = move |daemon: &Arc<Daemon>| {
            let _permit = permit;
            work(daemon)
        };
        self.daemon.blocking(work).await
    }

    /// Reads a JSON body of up to `limit` bytes.
    pub async fn read<R: DeserializeOwned + Send + 'static>(
        &self,
        body: Body,
        limit: usize,
    ) -> Result<R, Refused> {
        self.serve(body, limit, |_, request| Ok(request)).await
    }

    /// Reads one and works on it, in one trip to another thread.
    pub async fn serve<R: DeserializeOwned, T: Send + 'static>(
        &self,
        body: Body,
        limit: usize,
        work: impl FnOnce(&Arc<Daemon>, R) -> Result<T, Refused> + Send + 'static,
    ) -> Result<T, Refused> {
        let bytes = receive(body, limit).await?;
        self.run(move |daemon| work(daemon, parse(&bytes)?)).await
    }
}

async fn receive(body: Body, limit: usize) -> Result<Bytes, Refused> {
    let bytes = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, limit)).await;
    let whole = || bytes?.with_context(|| format!("the limit is {} KiB", limit >> 10));
    whole().map_err(unreadable)
}
