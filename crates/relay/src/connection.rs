//! Carrying one connection to a granted name.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use drp_common::peer::Transport::Tcp;
use drp_protocol::hosts::is_public;
use drp_protocol::reason::Reason;
use drp_protocol::scope::Endpoint;
use rustix::net::sockopt;
use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::task::JoinSet;

use crate::inspector::{Inspector, Step};
use crate::pipe;
use crate::session::RelaySession;

/// How long one address is tried alone before the name's next joins in (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);
const KEEP_ALIVE: Duration = Duration::from_secs(60);
const MAX_ADDRESSES: usize = 16;
const BUFFER: usize = 32 << 10;
const SWITCHING_PROTOCOLS: &[u8] = b"HTTP/1.1 101";

/// A connection from a session, which it believes leads to `wanted`.
struct Connection<'a> {
    session: &'a RelaySession,
    wanted: SocketAddr,
    /// Whether the server began with [`SWITCHING_PROTOCOLS`].
    has_switched: AtomicBool,
}

/// Carries the connection until both sides have finished. If it ends in any other way, both are
/// reset, so that neither takes a part for the whole and nothing queued is still sent.
pub async fn carry(session: &RelaySession, mut inner: TcpStream, wanted: SocketAddr) {
    let connection = Connection { session, wanted, has_switched: AtomicBool::new(false) };
    let mut outer = None;
    let work = async {
        prepare(&inner)?;
        let name = connection.name().await?;
        session.allow_peer(&connection.named(&name));
        let outer = outer.insert(connection.dial(&name).await?);
        prepare(outer)?;
        // The session's own keep-alives get no further than the relay.
        sockopt::set_socket_keepalive(&*outer, true)?;
        sockopt::set_tcp_keepidle(&*outer, KEEP_ALIVE)?;
        let ((from_inner, to_inner), (from_outer, to_outer)) = (inner.split(), outer.split());
        tokio::try_join!(
            connection.send(&name, from_inner, to_outer),
            connection.receive(from_outer, to_inner)
        )
    };
    if matches!(session.while_open(work).await, Some(Ok(_))) {
        for stream in outer.iter().chain([&inner]) {
            let _ = sockopt::set_socket_linger(stream, None);
        }
    }
}

/// Closing the stream now resets it, also if that happens by the relay's death.
fn prepare(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    Ok(sockopt::set_socket_linger(stream, Some(Duration::ZERO))?)
}

impl Connection<'_> {
    fn named(&self, name: &str) -> Endpoint {
        Endpoint::named(Tcp, name, self.wanted.port())
    }

    fn refuse(&self, peer: &Endpoint, reason: Reason) -> io::Error {
        self.session.deny_peer(peer, reason);
        io::ErrorKind::PermissionDenied.into()
    }

    /// A name that has the wanted address, and is granted for the wanted port.
    async fn name(&self) -> io::Result<String> {
        let hosts = &self.session.hosts;
        let known = self.session.names_at(self.wanted.ip());
        let is_granted = |name: &&String| hosts.decide(&self.named(name)).is_ok();
        if let Some(name) =
            known.iter().filter(is_granted).find(|name| !hosts.is_gated(&self.named(name)))
        {
            return Ok(name.clone());
        }
        if let Some(name) = known.iter().find(|name| self.session.spend_permit(&self.named(name))) {
            return Ok(name.clone());
        }
        if known.is_empty() {
            // It was an earlier relay that told the session the address.
            for name in hosts.exact_names(self.wanted.port()) {
                if self.may_name(name).await {
                    return self.spend_approval(name).map(|()| name.to_owned());
                }
            }
        }
        if let Some(name) = known.iter().find(is_granted) {
            return self.spend_approval(name).map(|()| name.clone());
        }
        let peer = known.first().map_or(Endpoint::at(Tcp, self.wanted), |name| self.named(name));
        Err(self.refuse(
            &peer,
            hosts.decide(&peer).err().map_or(Reason::ActionNotInScope, Reason::from),
        ))
    }

    /// Spends the approval that a granted name needs, if it needs one.
    fn spend_approval(&self, name: &str) -> io::Result<()> {
        let peer = self.named(name);
        match !self.session.hosts.is_gated(&peer) || self.session.spend_permit(&peer) {
            true => Ok(()),
            false => Err(self.refuse(&peer, Reason::ApprovalRequired)),
        }
    }

    /// Whether `name` is granted for the wanted port, and has the wanted address.
    async fn may_name(&self, name: &str) -> bool {
        let (session, address) = (self.session, self.wanted.ip());
        session.hosts.decide(&self.named(name)).is_ok()
            && (session.addresses_of(name).contains(&address)
                || (session.look_up(name).await.is_ok_and(|found| found.contains(&address))
                    && session.tell(name, address)))
    }

    /// The session cannot fall back on another address as it would by itself, because to it the
    /// first one has answered. So that is done here.
    async fn dial(&self, name: &str) -> io::Result<TcpStream> {
        let others =
            self.session.addresses_of(name).into_iter().filter(|&other| other != self.wanted.ip());
        let mut others: Vec<SocketAddr> =
            others.map(|other| SocketAddr::new(other, self.wanted.port())).collect();
        others.sort_by_key(|other| other.is_ipv4() == self.wanted.is_ipv4());
        let mut untried =
            [self.wanted].into_iter().chain(others).take(MAX_ADDRESSES).filter(|&address| {
                is_public(address.ip()) && !self.session.hosts.denies(&Endpoint::at(Tcp, address))
            });
        let mut attempts = JoinSet::new();
        loop {
            let sockets = Arc::clone(&self.session.sockets);
            let connect = |address: SocketAddr| async move { sockets.connect(address).await };
            let has_more = untried.next().map(|address| attempts.spawn(connect(address))).is_some();
            tokio::select! {
                finished = attempts.join_next() => match finished {
                    Some(Ok(Ok(stream))) => return Ok(stream),
                    Some(_) => {}
                    None => return Err(io::ErrorKind::HostUnreachable.into()),
                },
                () = tokio::time::sleep(HEAD_START), if has_more => {}
            }
        }
    }

    /// From the session to the server, through the inspector.
    async fn send(
        &self,
        name: &str,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
    ) -> io::Result<()> {
        let (mut inspector, mut pending) = (Inspector::new(self.wanted.port()), Vec::new());
        let mut other_hosts = HashSet::new();
        loop {
            pending.reserve(BUFFER);
            if from.read_buf(&mut pending).await? == 0 {
                // What the inspector still holds back was never shown to be for the granted name.
                return to.shutdown().await;
            }
            let mut cleared = 0;
            while cleared < pending.len() {
                cleared += match inspector
                    .next(&pending[cleared..], self.has_switched.load(Ordering::Relaxed))
                {
                    Step::Wait => break,
                    Step::Pass(length) => length,
                    Step::PassFor(host, length) if host == name => length,
                    Step::PassFor(host, length) if self.may_name(&host).await => {
                        if !other_hosts.contains(&host) {
                            self.spend_approval(&host)?;
                            self.session.allow_peer(&self.named(&host));
                            other_hosts.insert(host);
                        }
                        length
                    }
                    Step::PassFor(host, _) => {
                        return Err(self.refuse(&self.named(&host), Reason::HostNameMismatch));
                    }
                    Step::Refuse(what) => {
                        let action = format_args!("send {what} to {}", self.named(name));
                        self.session.deny(action, Reason::HostNameMismatch);
                        return Err(io::ErrorKind::PermissionDenied.into());
                    }
                };
            }
            to.write_all(&pending[..cleared]).await?;
            pending.drain(..cleared);
        }
    }

    /// From the server to the session.
    async fn receive(&self, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<()> {
        let (mut buffer, mut first) = (Vec::with_capacity(BUFFER), Vec::<u8>::new());
        while from.read_buf(&mut buffer).await? > 0 {
            first.extend(buffer.iter().take(SWITCHING_PROTOCOLS.len() - first.len()));
            self.has_switched.store(first == SWITCHING_PROTOCOLS, Ordering::Relaxed);
            to.write_all(&buffer).await?;
            if buffer.len() >= BUFFER {
                pipe::move_burst(from.as_ref(), to.as_ref()).await?;
            }
            buffer.clear();
        }
        to.shutdown().await
    }
}
