//! Who is calling the API. A caller is known by the socket's credentials, never by its word.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::extract::connect_info::{ConnectInfo, Connected};
use axum::http::request::Parts;
use axum::serve::IncomingStream;
use drp_protocol::reason::Reason;
use tokio::net::UnixListener;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

use crate::api::Failure;
use crate::process::Process;

/// How many requests a user may have under way in one lane.
const AT_ONCE: usize = 2;

/// Revocations have a queue of their own, so that they never wait behind launches.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Work,
    Revocation,
}

/// The process that connected, unless it has gone or is out of the daemon's sight.
#[derive(Clone)]
pub struct Peer(Option<Caller>);

impl Connected<IncomingStream<'_, UnixListener>> for Peer {
    fn connect_info(stream: IncomingStream<'_, UnixListener>) -> Self {
        Self(stream.io().peer_cred().ok().and_then(|credentials| {
            let process = Process::open(credentials.pid()?.try_into().ok()?).ok()?;
            Some(Caller { uid: credentials.uid(), process: Arc::new(process) })
        }))
    }
}

/// A process that is in no session. An agent may not launch, stop or read, even where its receipt
/// lets it reach the socket.
#[derive(Clone)]
pub struct Caller {
    pub uid: u32,
    pub process: Arc<Process>,
}

impl Caller {
    pub fn may_see(&self, owner: u32) -> bool {
        self.uid == 0 || self.uid == owner
    }

    /// Waits until this user has few enough requests under way. That bounds the memory that one
    /// user can take, and keeps one user from holding up another.
    pub async fn turn(&self, lane: Lane) -> Option<OwnedSemaphorePermit> {
        static LANES: Mutex<BTreeMap<(u32, Lane), Arc<Semaphore>>> =
            Mutex::const_new(BTreeMap::new());
        let queue = Arc::clone(
            LANES
                .lock()
                .await
                .entry((self.uid, lane))
                .or_insert_with(|| Arc::new(Semaphore::new(AT_ONCE))),
        );
        queue.acquire_owned().await.ok()
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        match parts.extensions.get::<ConnectInfo<Peer>>() {
            Some(ConnectInfo(Peer(Some(caller)))) if matches!(caller.process.session(), Ok(None)) => Ok(caller.clone()),
            _ => Err(Failure(Reason::ActionNeverGranted.because(
                "the process that connected is inside a session, or has ended; run this outside the session",
            ))),
        }
    }
}
