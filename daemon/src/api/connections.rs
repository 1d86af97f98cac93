//! Who is calling the API. A caller is known by what the kernel says, never by its word.

use std::io;
use std::os::fd::AsFd as _;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use axum::extract::connect_info::{ConnectInfo, Connected};
use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use axum::serve::IncomingStream;
use drp_enforcer::{Origins, SandboxId};
use drp_protocol::reason::{Reason, Refused};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::OwnedSemaphorePermit;

use super::replies::Failure;
use super::shares::{Lane, Party, Shares, Turn};
use crate::activity::Use;
use crate::daemon::Daemon;
use crate::process::Process;
use crate::sessions::{Registry, Session, Summary};

/// The process that made a connection, unless it has gone. The enforcer is asked only when that is first
/// needed, so a flood of connections costs no calls.
pub type Connector =
    Arc<LazyLock<Option<Arc<Process>>, Box<dyn FnOnce() -> Option<Arc<Process>> + Send>>>;

/// Whoever connected.
#[derive(Clone)]
pub struct Peer {
    shares: Shares,
    party: Party,
    pub origin: Origin,
}

#[derive(Clone)]
pub enum Origin {
    Outside(Caller),
    /// A process of the session in this sandbox, which may have ended since it connected.
    Inside(SandboxId, Connector),
    /// It has gone, or is out of the daemon's sight.
    Unknown,
}

impl Peer {
    pub async fn turn(&self, lane: Lane) -> Turn {
        self.shares.turn(self.party, lane).await
    }

    pub async fn unless_stalled<T>(
        &self,
        work: impl Future<Output = Result<T, Refused>>,
    ) -> Result<T, Refused> {
        self.shares.unless_stalled(work).await
    }

    /// A process of this peer's session, acting for that session's user.
    pub fn on_behalf_of(&self, uid: u32, process: Arc<Process>) -> Caller {
        Caller { shares: self.shares.clone(), uid, process }
    }

    /// Whether it may know of `session`.
    pub fn may_see(&self, sessions: &Registry, session: &Summary) -> bool {
        match &self.origin {
            Origin::Outside(caller) => caller.may_see(session.uid),
            Origin::Inside(sandbox, _) => sessions.is_within(session, *sandbox),
            Origin::Unknown => false,
        }
    }
}

/// A process that is in no session. Most routes serve no other, even where a receipt lets its
/// agent reach the socket.
#[derive(Clone)]
pub struct Caller {
    shares: Shares,
    pub uid: u32,
    pub process: Arc<Process>,
}

impl Caller {
    pub fn may_see(&self, owner: u32) -> bool {
        self.uid == 0 || self.uid == owner
    }

    /// [`Self::may_see`], for sessions.
    pub fn sees(&self) -> impl Fn(&Session) -> bool + use<> {
        let caller = self.clone();
        move |session| caller.may_see(session.info.uid)
    }

    /// The one user whose entries the caller may read, unless it may read all. To a user daemon, its
    /// own user is what root is to the system's.
    pub fn unless_root(&self) -> Option<u32> {
        Some(self.uid).filter(|&uid| uid != 0 && !self.shares.0.config.is_users)
    }

    /// In its user's share.
    pub async fn turn(&self, lane: Lane) -> Turn {
        self.shares.turn(Party::User(self.uid), lane).await
    }

    /// In this process's own share, so that it cannot take all of its user's.
    pub async fn own_turn(&self, lane: Lane) -> Turn {
        self.shares.turn(Party::Process(self.process.pid), lane).await
    }

    pub async fn unless_stalled<T>(
        &self,
        work: impl Future<Output = Result<T, Refused>>,
    ) -> Result<T, Refused> {
        self.shares.unless_stalled(work).await
    }
}

/// The daemon's socket. It hangs up on whoever has too many connections.
pub struct Listener {
    pub socket: UnixListener,
    pub daemon: Arc<Daemon>,
    pub origins: Arc<dyn Origins>,
}

/// A connection, for as long as it lasts.
#[derive(Clone)]
pub struct Connection {
    shares: Shares,
    party: Party,
    connector: Connector,
    _place: Arc<OwnedSemaphorePermit>,
    _use: Use,
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Connection")
    }
}

impl Listener {
    fn identify(&self, stream: &UnixStream) -> Option<Connection> {
        let (uid, sandbox) =
            (stream.peer_cred().ok()?.uid(), self.origins.sandbox_at(stream.as_fd()));
        let party = sandbox.map_or(Party::User(uid), Party::Session);
        let place = party.queue(Lane::Connection).try_acquire_owned().ok()?;
        let (enforcer, socket) =
            (Arc::clone(&self.daemon.enforcer), stream.as_fd().try_clone_to_owned().ok()?);
        let identify = move || Process::identify(&enforcer, socket).ok().map(Arc::new);
        Some(Connection {
            shares: Shares(Arc::clone(&self.daemon)),
            party,
            connector: Arc::new(LazyLock::new(Box::new(identify))),
            _place: Arc::new(place),
            _use: self.daemon.activity.begin(),
        })
    }
}

impl axum::serve::Listener for Listener {
    type Io = UnixStream;
    type Addr = Connection;

    async fn accept(&mut self) -> (UnixStream, Connection) {
        loop {
            match self.socket.accept().await {
                Ok((stream, _)) => {
                    if let Some(connection) = self.identify(&stream) {
                        return (stream, connection);
                    }
                }
                // The client has a name that Tokio cannot hold. Waiting would let it hold everyone up.
                Err(error) if error.raw_os_error().is_none() => {}
                // Out of descriptors.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    fn local_addr(&self) -> io::Result<Connection> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

impl Connected<IncomingStream<'_, Listener>> for Connection {
    fn connect_info(stream: IncomingStream<'_, Listener>) -> Self {
        stream.remote_addr().clone()
    }
}

/// Lets a few of each party's requests in at a time. One thread serves them all, so without this a
/// user with many connections would have many places in its queue.
pub async fn admit(
    ConnectInfo(Connection { shares, party, connector, .. }): ConnectInfo<Connection>,
    mut request: Request,
    next: Next,
) -> Response {
    let turn = shares.turn(party, Lane::Admission).await;
    tokio::task::yield_now().await;
    let origin = match party {
        Party::Session(sandbox) => Origin::Inside(sandbox, connector),
        // A launcher connects, and is then confined.
        Party::User(uid) => {
            match (**connector).clone().filter(|process| process.sandbox() == Ok(None)) {
                Some(process) => Origin::Outside(Caller { shares: shares.clone(), uid, process }),
                None => Origin::Unknown,
            }
        }
        Party::Process(_) => Origin::Unknown,
    };
    drop(turn);
    request.extensions_mut().insert(Peer { shares, party, origin });
    next.run(request).await
}

impl<S: Sync> FromRequestParts<S> for Peer {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        parts.extensions.get().cloned().ok_or_else(|| not_from_outside().into())
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        match Peer::from_request_parts(parts, state).await?.origin {
            Origin::Outside(caller) => Ok(caller),
            _ => Err(not_from_outside().into()),
        }
    }
}

pub fn not_from_outside() -> Refused {
    Reason::ActionNeverGranted.because(
        "the process that connected is inside a session, or has ended; run this outside the session",
    )
}
