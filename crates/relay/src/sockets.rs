//! Sockets for the connections of a session that has its caller's network filters, such as a unit's
//! `IPAddressDeny=`.
//!
//! Those filters apply to a socket by the cgroup in which it was made, so the relay's own sockets
//! would go around them. For such a session, the daemon puts a small process in its cgroup that does
//! nothing but make sockets and hand them to the relay.

use std::io::{self, IoSlice, IoSliceMut, Read as _, Write as _};
use std::mem::MaybeUninit;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd as _, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt as _;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::Result;
use drp_common::relay::DNS_PORT;
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType, recvmsg, sendmsg, socket_with,
    sockopt,
};
use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _, Interest};
use tokio::net::{TcpSocket, TcpStream};

use super::privileges;
use crate::cgroup::Cgroup;

/// The relay gets no other order while a maker starts.
const START_TIMEOUT: Duration = Duration::from_secs(10);

/// Where the relay gets the sockets for one session.
pub enum Source {
    Own,
    /// A connection to the process that makes them.
    Maker(tokio::net::UnixStream),
    /// That process could not be started, so there are none.
    Missing,
}

impl Source {
    /// Takes the connection that the daemon has just sent with [`hand_over`].
    pub fn from_daemon() -> io::Result<Self> {
        let Some(maker) = receive(io::stdout().as_fd())?.pop() else { return Ok(Self::Missing) };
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
        let sockets = maker.async_io(Interest::READABLE, || receive(maker.as_fd())).await?;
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

/// The daemon's part: starts a maker in `cgroup`, and sends the relay a connection to it. If the
/// session has ended or the maker does not start, the relay is sent none.
pub async fn hand_over(
    cgroup: Option<&Cgroup>,
    user: Option<&str>,
    relay: &tokio::net::UnixStream,
) -> io::Result<()> {
    let mut maker = None;
    if let Some(cgroup) = cgroup {
        match start_maker(cgroup, user).await {
            Ok(started) => maker = Some(started),
            Err(error) => {
                tracing::error!("a session cannot connect by name: no socket maker: {error:#}")
            }
        }
    }
    let descriptors = Vec::from_iter(maker.iter().map(|maker| maker.as_fd()));
    relay.async_io(Interest::WRITABLE, || send(relay.as_fd(), &descriptors)).await
}

async fn start_maker(cgroup: &Cgroup, user: Option<&str>) -> Result<tokio::net::UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    let mut ours = tokio::net::UnixStream::from_std(ours)?;
    let mut maker = Command::new("/proc/self/exe")
        .arg0("drpd")
        .arg("--make-sockets")
        .args(user.iter().flat_map(|user| ["--relay-user", user]))
        .env_clear()
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    // It joins the session only once it has no privileges, and needs no more files.
    let join = async {
        ours.read_u8().await?;
        cgroup.enrol(maker.id())?;
        ours.write_u8(0).await
    };
    let joined =
        tokio::time::timeout(START_TIMEOUT, join).await.unwrap_or_else(|late| Err(late.into()));
    if joined.is_err() {
        drop(maker.kill());
    }
    // It ends with the session, or when its connection is closed.
    std::thread::Builder::new().spawn(move || maker.wait())?;
    Ok(joined.map(|()| ours)?)
}

/// The maker's `main`. Its standard input is the connection.
pub fn make(user: Option<&str>) -> Result<()> {
    privileges::give_up(user)?;
    let mut relay = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    relay.write_all(&[0])?;
    while relay.read(&mut [0])? > 0 {
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let sockets = [AddressFamily::INET, AddressFamily::INET6].into_iter().flat_map(|family| {
            [SocketType::STREAM, SocketType::DGRAM]
                .map(|kind| socket_with(family, kind, flags, None))
        });
        let sockets = Vec::from_iter(sockets.flatten());
        // With too many descriptors in flight, this connection fails and the next may not.
        send(relay.as_fd(), &Vec::from_iter(sockets.iter().map(OwnedFd::as_fd)))
            .or_else(|_| send(relay.as_fd(), &[]))?;
    }
    Ok(())
}

/// Sends one byte, with up to four descriptors.
fn send(connection: BorrowedFd<'_>, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(4))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(descriptors));
    Ok(sendmsg(connection, &[IoSlice::new(&[0])], &mut control, SendFlags::NOSIGNAL).map(drop)?)
}

fn receive(connection: BorrowedFd<'_>) -> io::Result<Vec<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(4))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(connection, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let rights = control.drain().filter_map(|message| match message {
        RecvAncillaryMessage::ScmRights(descriptors) => Some(descriptors),
        _ => None,
    });
    Ok(rights.flatten().collect())
}
