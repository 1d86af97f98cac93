//! Sockets for the connections of a session that has its caller's network filters, such as a unit's
//! `IPAddressDeny=`.
//!
//! Those filters apply to a socket by the cgroup in which it was made, so the relay's own sockets
//! would go around them. For such a session, the enforcer puts a small process in its cgroup that does
//! nothing but make sockets and hand them to the relay.

use std::io::{self, Read as _, Write as _};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use drp_common::relay::DNS_PORT;
use drp_privsep::descriptors;
use rustix::net::{AddressFamily, SendFlags, SocketFlags, SocketType, socket_with, sockopt};
use tokio::io::Interest;
use tokio::net::{TcpSocket, TcpStream};

/// Where the relay gets the sockets for one session.
pub enum Source {
    Own,
    /// A connection to the process that makes them.
    Maker(tokio::net::UnixStream),
    /// That process could not be started, so there are none.
    Missing,
}

impl Source {
    /// For a session that needs a maker, given the connection to that if it has started.
    pub fn of_maker(connection: Option<OwnedFd>) -> io::Result<Self> {
        let Some(maker) = connection else { return Ok(Self::Missing) };
        let maker = UnixStream::from(maker);
        maker.set_nonblocking(true)?;
        tokio::net::UnixStream::from_std(maker).map(Self::Maker)
    }

    pub async fn connect(&self, address: SocketAddr) -> io::Result<TcpStream> {
        match self.socket(address.ip(), SocketType::STREAM).await? {
            Some(socket) => TcpSocket::from_std_stream(socket.into()).connect(address).await,
            None => TcpStream::connect(address).await,
        }
    }

    /// Whether the session's filters would let it ask the host's name server itself. The relay
    /// looks names up with the C library's sockets, which those filters do not see.
    pub async fn may_resolve(&self) -> bool {
        if matches!(self, Self::Own) {
            return true;
        }
        let server = name_server();
        let Ok(Some(socket)) = self.socket(server, SocketType::DGRAM).await else { return false };
        // A server ignores an empty datagram, and a filter that drops it fails the call.
        UdpSocket::from(socket).send_to(&[], (server, DNS_PORT)).is_ok()
    }

    /// A socket from the maker, or `None` if the relay is to make its own.
    async fn socket(&self, peer: IpAddr, kind: SocketType) -> io::Result<Option<OwnedFd>> {
        let maker = match self {
            Self::Own => return Ok(None),
            Self::Maker(maker) => maker,
            Self::Missing => return Err(io::ErrorKind::NotConnected.into()),
        };
        // Every answer has a socket of each kind, so it does not matter whose request it was for.
        // The maker is one answer ahead, which serves even if it has just ended with its session.
        let request = || Ok(rustix::net::send(maker, &[0], SendFlags::NOSIGNAL)?);
        drop(maker.async_io(Interest::WRITABLE, request).await);
        let (_, sockets) =
            maker.async_io(Interest::READABLE, || descriptors::receive(maker, &mut [0])).await?;
        let family = if peer.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
        let is_wanted = |socket: &OwnedFd| {
            (sockopt::socket_domain(socket), sockopt::socket_type(socket)) == (Ok(family), Ok(kind))
        };
        sockets.into_iter().find(is_wanted).map(Some).ok_or(io::ErrorKind::NotConnected.into())
    }
}

/// The server that the C library asks first.
fn name_server() -> IpAddr {
    let settings = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    let servers = settings.lines().filter_map(|line| line.strip_prefix("nameserver"));
    let mut servers = servers.filter_map(|rest| rest.split_whitespace().next()?.parse().ok());
    servers.next().unwrap_or(Ipv4Addr::LOCALHOST.into())
}

/// A socket maker's `main`. It says that it is ready, and then answers each byte with new sockets.
pub fn make_sockets(mut relay: UnixStream) -> io::Result<()> {
    relay.write_all(&[0])?;
    while relay.read(&mut [0])? > 0 {
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let sockets = [AddressFamily::INET, AddressFamily::INET6].into_iter().flat_map(|family| {
            [SocketType::STREAM, SocketType::DGRAM]
                .map(|kind| socket_with(family, kind, flags, None))
        });
        let sockets = Vec::from_iter(sockets.flatten());
        // With too many descriptors in flight, this connection fails and the next may not.
        descriptors::send(&relay, &[0], &sockets)
            .or_else(|_| descriptors::send(&relay, &[0], &[]))?;
    }
    Ok(())
}
