//! Which session a decision is for. The kernel says, and never the caller.
//!
//! A gateway runs outside the agent's session, so that the agent cannot go around it. The kernel
//! notes the session on each connection to its socket, as it does for the daemon's own.

use std::os::fd::AsFd;
use std::sync::Mutex;

use anyhow::{Result, ensure};
use aya::maps::{MapData, SkStorage};
use drp_protocol::api::Behalf;
use drp_protocol::reason::{Reason, Refused};
use rustix::net::AddressFamily;
use rustix::net::sockopt::socket_domain;

use crate::caller::{Caller, Peer};
use crate::daemon::lock;
use crate::kernel::pinned;

pub struct Clients {
    listeners: Mutex<SkStorage<MapData, u32>>,
    sessions: SkStorage<MapData, u64>,
}

impl Clients {
    pub fn open() -> Result<Self> {
        Ok(Self { listeners: Mutex::new(pinned("DAEMONS_SOCKETS")?), sessions: pinned("CLIENTS")? })
    }

    /// From now on, connections to this socket have their session noted.
    pub fn watch(&self, listener: &impl AsFd) -> Result<()> {
        Ok(lock(&self.listeners).insert(&listener.as_fd(), 1, 0)?)
    }

    /// The cgroup of the session at the other end of a connection to such a socket.
    pub fn session_at(&self, connection: &impl AsFd) -> Option<u64> {
        self.sessions.get(&connection.as_fd(), 0).ok()
    }

    /// The kernel would take a TCP or UDP socket with this mark for the relay's.
    pub fn add_gateway(&self, caller: &Caller, descriptor: i32) -> Result<(), Refused> {
        let watch = || {
            let socket = caller.process.copy_of(descriptor)?;
            ensure!(socket_domain(&socket)? == AddressFamily::UNIX, "it is of another kind");
            self.watch(&socket)
        };
        watch().map_err(|error| {
            Reason::BadRequest
                .because(format_args!("`descriptor` must be a Unix socket of yours: {error:#}"))
        })
    }

    pub fn session_of(&self, peer: &Peer, behalf: &Behalf) -> Result<u64, Refused> {
        let found = match (peer, behalf.connection) {
            (Peer::Inside(cgroup, _), None) => Some(*cgroup),
            (Peer::Outside(caller), Some(descriptor)) => caller
                .process
                .copy_of(descriptor)
                .ok()
                .and_then(|connection| self.session_at(&connection)),
            _ => None,
        };
        found.ok_or_else(|| Reason::NotInSession.because("the action is not from a session, so no receipt speaks for it; start the agent with `drpctl launch`"))
    }
}
