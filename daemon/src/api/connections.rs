//! Who is calling the API. A caller is known by what the kernel says, never by its word.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::extract::connect_info::{ConnectInfo, Connected};
use axum::http::request::Parts;
use axum::serve::IncomingStream;
use drp_common::maps::MAX_SESSIONS;
use drp_protocol::reason::Reason;
use tokio::net::{UnixListener, UnixSocket, UnixStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::api::Failure;
use crate::daemon::{State, lock};
use crate::process::Process;
use crate::session::Session;
use crate::tool_calls::clients::Clients;

/// What a user or a session has a share of. That bounds the memory and descriptors that one can
/// take, and keeps one from holding up another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Connection,
    Work,
    /// These never wait behind launches.
    Revocation,
    Hashing,
    /// Launches that hash a model, which can take minutes.
    Measuring,
    /// What a user's agents ask of it together, since each can launch more.
    Delegating,
    /// Decisions on tool calls, which wait behind nothing else.
    Deciding,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Party {
    User(u32),
    Session(u64),
    /// The launcher that speaks for a session.
    Process(u32),
}

impl Party {
    fn queue(self, lane: Lane) -> Arc<Semaphore> {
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

/// Whoever connected.
#[derive(Clone, Debug)]
pub enum Peer {
    Outside(Caller),
    /// A process of the session with this cgroup, which may have ended since it connected.
    Inside(u64, Option<Arc<Process>>),
    /// It has gone, or is out of the daemon's sight.
    Unknown,
}

impl Peer {
    /// Whether the peer may know of `session`.
    pub fn may_see(&self, state: &State, session: &Session) -> bool {
        match self {
            Self::Outside(caller) => caller.may_see(session.info.uid),
            Self::Inside(cgroup, _) => state.is_within(session, *cgroup),
            Self::Unknown => false,
        }
    }

    /// Waits until this peer has few enough requests under way.
    pub async fn turn(&self, lane: Lane) -> Option<OwnedSemaphorePermit> {
        match self {
            Self::Outside(caller) => caller.turn(lane).await,
            Self::Inside(cgroup, _) => {
                Party::Session(*cgroup).queue(lane).acquire_owned().await.ok()
            }
            Self::Unknown => None,
        }
    }
}

/// A process that is in no session. Most routes serve no other, even where a receipt lets its
/// agent reach the socket.
#[derive(Clone, Debug)]
pub struct Caller {
    pub uid: u32,
    pub process: Arc<Process>,
}

impl Caller {
    pub fn may_see(&self, owner: u32) -> bool {
        self.uid == 0 || self.uid == owner
    }

    /// The one user whose entries the caller may read, unless it may read all.
    pub fn unless_root(&self) -> Option<u32> {
        Some(self.uid).filter(|&uid| uid != 0)
    }

    /// Waits until this user has few enough requests under way.
    pub async fn turn(&self, lane: Lane) -> Option<OwnedSemaphorePermit> {
        Party::User(self.uid).queue(lane).acquire_owned().await.ok()
    }

    /// The same for this process, so that it cannot take all of its user's share.
    pub async fn own_turn(&self, lane: Lane) -> Option<OwnedSemaphorePermit> {
        Party::Process(self.process.pid).queue(lane).acquire_owned().await.ok()
    }
}

/// The daemon's socket. It hangs up on whoever has too many connections.
pub struct Listener {
    socket: UnixListener,
    clients: Arc<Clients>,
}

/// A connection, for as long as it lasts.
#[derive(Clone, Debug)]
pub struct Connection(Peer, #[expect(dead_code, reason = "it is held")] Arc<OwnedSemaphorePermit>);

impl Listener {
    /// The socket is marked before it listens, so the kernel tells of every session that connects.
    pub fn new(socket: UnixSocket, clients: Arc<Clients>) -> anyhow::Result<Self> {
        clients.watch(&socket)?;
        Ok(Self { socket: socket.listen(MAX_SESSIONS)?, clients })
    }

    fn admit(&self, stream: &UnixStream) -> Option<Connection> {
        let (credentials, session) = (stream.peer_cred().ok()?, self.clients.session_at(stream));
        let party = session.map_or(Party::User(credentials.uid()), Party::Session);
        let place = party.queue(Lane::Connection).try_acquire_owned().ok()?;
        let process = credentials
            .pid()
            .and_then(|pid| Process::open(pid.try_into().ok()?).ok())
            .map(Arc::new);
        let peer = match (session, process) {
            (Some(cgroup), process) => Peer::Inside(cgroup, process),
            (None, Some(process)) => Peer::Outside(Caller { uid: credentials.uid(), process }),
            (None, None) => Peer::Unknown,
        };
        Some(Connection(peer, Arc::new(place)))
    }
}

impl axum::serve::Listener for Listener {
    type Io = UnixStream;
    type Addr = Connection;

    async fn accept(&mut self) -> (UnixStream, Connection) {
        loop {
            match self.socket.accept().await {
                Ok((stream, _)) => {
                    if let Some(connection) = self.admit(&stream) {
                        return (stream, connection);
                    }
                }
                // Out of descriptors.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<Connection> {
        Err(std::io::ErrorKind::Unsupported.into())
    }
}

impl Connected<IncomingStream<'_, Listener>> for Connection {
    fn connect_info(stream: IncomingStream<'_, Listener>) -> Self {
        stream.remote_addr().clone()
    }
}

impl<S: Sync> FromRequestParts<S> for Peer {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Self::Rejection> {
        Ok(
            match parts
                .extensions
                .get::<ConnectInfo<Connection>>()
                .map(|connection| &connection.0.0)
            {
                // A launcher connects, and is then confined.
                Some(Self::Outside(caller)) if !matches!(caller.process.session(), Ok(None)) => {
                    Self::Unknown
                }
                peer => peer.cloned().unwrap_or(Self::Unknown),
            },
        )
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        match Peer::from_request_parts(parts, state).await {
            Ok(Peer::Outside(caller)) => Ok(caller),
            _ => Err(not_from_outside()),
        }
    }
}

pub fn not_from_outside() -> Failure {
    Failure(Reason::ActionNeverGranted.because(
        "the process that connected is inside a session, or has ended; run this outside the session",
    ))
}
