//! What the daemon and the relay say to each other: a line of JSON at a time.

use std::io;
use std::time::Duration;

use drp_protocol::hosts::Hosts;
use drp_protocol::reason::Reason;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt as _, AsyncReadExt as _, AsyncWriteExt as _, BufReader};
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::mpsc;

/// From the daemon. The relay answers each with [`Report::Done`].
#[derive(Clone, Serialize, Deserialize)]
pub enum Order {
    Open {
        cgroup: u64,
        hosts: Hosts,
        /// Whether a stand-in takes the connections that are not granted.
        is_rehearsal: bool,
        /// Whether the daemon has sent a [source of sockets](super::sockets) for it.
        has_socket_maker: bool,
    },
    /// Lets the session make one connection to a name.
    Permit { cgroup: u64, name: String, port: u16, lifetime: Duration },
    /// Ends the session's connections, at once unless it is done `gently`.
    Close { cgroup: u64, gently: bool },
    /// Every running session has been opened.
    Serve,
    /// Nothing. Its answer shows that all before it have been carried out.
    Ping,
}

/// From the relay.
#[derive(Serialize, Deserialize)]
pub enum Report {
    Done,
    /// With no reason, it was allowed.
    Decided {
        cgroup: u64,
        action: String,
        reason: Option<Reason>,
    },
}

/// The next message, or `None` once the other side has gone.
pub async fn receive<T: DeserializeOwned>(
    from: &mut BufReader<OwnedReadHalf>,
    limit: u64,
) -> io::Result<Option<T>> {
    let mut line = Vec::new();
    match from.take(limit).read_until(b'\n', &mut line).await? {
        0 => Ok(None),
        _ => Ok(Some(serde_json::from_slice(&line)?)),
    }
}

pub async fn send_all<T: Serialize>(
    mut messages: mpsc::UnboundedReceiver<T>,
    mut to: OwnedWriteHalf,
) -> io::Result<()> {
    while let Some(message) = messages.recv().await {
        send(&message, &mut to).await?;
    }
    Ok(())
}

pub async fn send<T: Serialize>(message: &T, to: &mut OwnedWriteHalf) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line).await
}
