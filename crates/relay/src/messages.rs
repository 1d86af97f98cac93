//! What the core and the relay say to each other: a line of JSON at a time.
//!
//! After an upgrade, a new core talks to an old relay. So a change to `Retire`, `Close`, `Ping` or a
//! report needs a new name for the directory in which relays listen.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::time::Duration;

use drp_enforcer::SandboxId;
use drp_privsep::descriptors;
use drp_protocol::hosts::Hosts;
use drp_protocol::reason::Reason;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::Interest;
use tokio::net::UnixStream;

/// From the core. The relay answers each with [`Report::Done`].
#[derive(Clone, Serialize, Deserialize)]
pub enum Order {
    Open(Opening),
    /// Lets the session make one connection to a name.
    Permit {
        sandbox: SandboxId,
        name: String,
        port: u16,
        lifetime: Duration,
    },
    /// Ends the session's connections, at once unless it is done `gently`.
    Close {
        sandbox: SandboxId,
        gently: bool,
    },
    /// Every running session has been opened.
    Serve,
    /// Another relay has taken over. This one closes each session that is not `running`, reports the
    /// addresses that it has told the others, and ends once it is idle.
    Retire {
        running: Vec<SandboxId>,
    },
    /// Nothing. Its answer shows that all before it have been carried out.
    Ping,
}

/// A session that the relay is to serve.
#[derive(Clone, Serialize, Deserialize)]
pub struct Opening {
    pub sandbox: SandboxId,
    /// It exists for as long as the session does.
    pub path: String,
    pub hosts: Hosts,
    /// Whether a stand-in takes the connections that are not granted.
    pub is_rehearsal: bool,
    /// Whether its sockets must come from a maker.
    pub filters_sockets: bool,
    /// Whether the connection to one comes with the order.
    pub has_maker: bool,
    /// The addresses that earlier relays have told it, with their names.
    pub told: Vec<(IpAddr, String)>,
}

/// From the relay.
#[derive(Serialize, Deserialize)]
pub enum Report {
    Done,
    /// With no reason, it was allowed. The time is on the boot clock.
    Decided {
        sandbox: SandboxId,
        action: String,
        reason: Option<Reason>,
        time: Duration,
    },
    /// In answer to [`Order::Retire`].
    Told {
        sandbox: SandboxId,
        address: IpAddr,
        name: String,
    },
}

/// Reads messages from a socket.
pub struct Receiver<'a> {
    socket: &'a UnixStream,
    limit: usize,
    buffer: Vec<u8>,
    /// Those that have come so far. Each arrives no later than its message.
    pub descriptors: VecDeque<OwnedFd>,
}

impl<'a> Receiver<'a> {
    /// A message may have about `limit` bytes.
    pub fn new(socket: &'a UnixStream, limit: usize) -> Self {
        Self { socket, limit, buffer: Vec::new(), descriptors: VecDeque::new() }
    }

    /// The next message, or `None` once the other side has gone. Nothing is lost if this is cancelled.
    pub async fn next<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        let mut searched = 0;
        loop {
            if let Some(end) = self.buffer[searched..].iter().position(|&byte| byte == b'\n') {
                let line = Vec::from_iter(self.buffer.drain(..=searched + end));
                return Ok(Some(serde_json::from_slice(&line)?));
            } else if self.buffer.len() > self.limit {
                return Err(io::Error::new(ErrorKind::InvalidData, "a message is too long"));
            }
            searched = self.buffer.len();
            let mut chunk = [0; 4096];
            let receive = || descriptors::receive(self.socket, &mut chunk);
            let (length, descriptors) = self.socket.async_io(Interest::READABLE, receive).await?;
            if length == 0 {
                return Ok(None);
            }
            self.buffer.extend(&chunk[..length]);
            self.descriptors.extend(descriptors);
        }
    }
}

pub async fn send<T: Serialize>(
    socket: &UnixStream,
    message: &T,
    mut attached: &[OwnedFd],
) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    let mut rest = &line[..];
    while !rest.is_empty() {
        let sent = socket
            .async_io(Interest::WRITABLE, || descriptors::send(socket, rest, attached))
            .await?;
        (rest, attached) = (&rest[sent..], &[]);
    }
    Ok(())
}
