//! What a rehearsal reaches in place of the network. Nothing of it leaves the host, not even a
//! DNS question.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use drp_common::peer::Transport::Tcp;
use drp_protocol::reason::Reason;
use drp_protocol::scope::Endpoint;
use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::session::{RelaySession, hosts_file};

/// How long a client may take to speak. One that waits to be greeted is then hung up on.
const GREETING_TIMEOUT: Duration = Duration::from_secs(1);
const HTTP_ANSWER: &[u8] =
    b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: 2\r\nConnection: close\r\n\r\n{}";

/// Whether a connection is a rehearsal's, to a peer that is not granted.
pub fn takes(session: &RelaySession, wanted: SocketAddr) -> bool {
    let is_granted =
        |name: &String| session.hosts.decide(&Endpoint::named(Tcp, name, wanted.port())).is_ok();
    session.stand_in.is_some() && !session.names_at(wanted.ip()).iter().any(is_granted)
}

/// Records the peer. Plain HTTP gets an empty success, so that the agent goes on.
pub async fn serve(
    session: &RelaySession,
    mut stream: TcpStream,
    wanted: SocketAddr,
) -> io::Result<()> {
    let name = session.stand_in.as_ref().and_then(|stand_in| stand_in.name_at(wanted.ip()));
    let name = name.or_else(|| session.names_at(wanted.ip()).into_iter().next());
    let listed = || {
        hosts_file().into_iter().find(|(address, _)| *address == wanted.ip()).map(|(_, name)| name)
    };
    let peer = name
        .or_else(listed)
        .map_or(Endpoint::at(Tcp, wanted), |name| Endpoint::named(Tcp, &name, wanted.port()));
    if session.hosts.denies(&peer) {
        session.deny_peer(&peer, Reason::ActionExplicitlyDenied);
        return Ok(());
    }
    session.deny_peer(&peer, Reason::ActionNotInScope);

    let mut start = Vec::with_capacity(8192);
    timeout(GREETING_TIMEOUT, stream.read_buf(&mut start)).await??;
    if start
        .split(|&byte| byte == b'\r')
        .next()
        .is_some_and(|line| line.ends_with(b" HTTP/1.1") || line.ends_with(b" HTTP/1.0"))
    {
        stream.write_all(HTTP_ANSWER).await?;
    }
    stream.shutdown().await?;
    // Closing with bytes unread would reset the connection, and lose the answer.
    timeout(GREETING_TIMEOUT, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await?.map(drop)
}
