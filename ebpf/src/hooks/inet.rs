//! TCP and UDP, by address.
//!
//! The LSM hooks decide, with two exceptions. Only a cgroup program can ask the kernel who listens
//! at an address, or send a connection elsewhere. So a peer that may be the session's own listener,
//! or is reached through the relay, is passed on to the programs in [`super::addresses`]. Those also
//! report each peer that is allowed.
//!
//! A socket may listen at a wildcard address where only `localhost` is granted. It is then marked, and
//! [`super::packets`] drops what reaches it from any other interface.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::{self, ForeignSocket};
use drp_common::layout::Field;
use drp_common::peer::{Peer, Transport};
use drp_common::verdict::Operation::{Connect, Listen};
use drp_common::verdict::{Refusal, Verdict};

use crate::caller::{Caller, Decision, in_session, in_session_unless};
use crate::kernel::{Address, Typed, cgroup_of_sock, unpredictable};
use crate::maps::LOOPBACK_ONLY;
use crate::name::Buffer;
use crate::steer::{is_for_relay, kept_with};

const AF_UNSPEC: u16 = 0;
const AF_UNIX: u16 = 1;
const AF_INET: u16 = 2;
const AF_INET6: u16 = 10;
const AF_NETLINK: u16 = 16;
pub const SOCK_STREAM: u16 = 1;
const SOCK_DGRAM: u16 = 2;
const IPPROTO_TCP: u32 = 6;
const IPPROTO_UDP: u32 = 17;
const NETLINK_ROUTE: u32 = 0;
const TCP_LISTEN: u8 = 10;

/// Allows only the kinds of socket whose peers the other hooks can see. Without `CAP_NET_ADMIN`,
/// route netlink can only list addresses, which `getaddrinfo` does.
#[lsm(hook = "socket_create")]
pub fn socket_create(context: LsmContext) -> i32 {
    let made_by_kernel = context.arg::<u32>(3) != 0;
    // The kernel has checked that the family and type are small numbers.
    match (context.arg::<u32>(0) as u16, context.arg::<u32>(1) as u16, context.arg::<u32>(2)) {
        _ if made_by_kernel => 0,
        (AF_UNIX, ..)
        | (AF_INET | AF_INET6, SOCK_STREAM, 0 | IPPROTO_TCP)
        | (AF_INET | AF_INET6, SOCK_DGRAM, 0 | IPPROTO_UDP)
        | (AF_NETLINK, _, NETLINK_ROUTE) => 0,
        _ => in_session(|caller| Err(caller.refuse(ForeignSocket, Connect, Refusal::NeverGranted))),
    }
}

#[lsm(hook = "socket_connect")]
pub fn socket_connect(context: LsmContext) -> i32 {
    in_session(|caller| {
        let address = caller.known(Address::argument(&context, 1), Subject::Peer, Connect)?;
        if address.read() == Some(AF_UNSPEC) {
            // This dissolves a connection.
            return Ok(());
        }
        reach(caller, Address::argument(&context, 0), address)
    })
}

/// Covers unconnected datagrams and TCP Fast Open.
#[lsm(hook = "socket_sendmsg")]
pub fn socket_sendmsg(context: LsmContext) -> i32 {
    // A network filesystem sends on a socket that has no file, and that all its users share.
    let socket = || Address::argument(&context, 0);
    in_session_unless(
        || socket().and_then(|socket| socket.follow(Field::SocketFile)) == Some(Address::NULL),
        |caller| {
            let address =
                Address::argument(&context, 1).and_then(|message| message.follow(Field::MsgName));
            match caller.known(address, Subject::Peer, Connect)? {
                Address::NULL => Ok(()),
                address => reach(caller, socket(), address),
            }
        },
    )
}

/// UDP has no `listen`: a socket that chooses its port is a listener.
#[lsm(hook = "socket_bind")]
pub fn socket_bind(context: LsmContext) -> i32 {
    in_session(|caller| {
        let sock = Socket::read(Address::argument(&context, 0));
        let sock = caller.known(sock, Subject::Peer, Listen)?;
        if !sock.is_inet() || sock.transport != Transport::Udp {
            return Ok(());
        }
        let local =
            Address::argument(&context, 1).and_then(|local| read_peer(local, Transport::Udp));
        match caller.known(local, Subject::Peer, Listen)? {
            Peer { port: 0, .. } => Ok(()),
            local => require_listen(caller, &context, &local, true),
        }
    })
}

#[lsm(hook = "socket_listen")]
pub fn socket_listen(context: LsmContext) -> i32 {
    in_session(|caller| listen(caller, &context, true))
}

/// Another thread can bind a socket between the hook above and the `listen` itself.
#[lsm(hook = "socket_accept")]
pub fn socket_accept(context: LsmContext) -> i32 {
    in_session(|caller| listen(caller, &context, false))
}

#[inline(always)]
fn reach(caller: &Caller, socket: Option<Address>, address: Address) -> Decision {
    let sock = caller.known(Socket::read(socket), Subject::Peer, Connect)?;
    if sock.family == AF_UNIX {
        return Ok(());
    }
    // The cgroup programs do not run for a socket that was made outside the session.
    if cgroup_of_sock(sock.address) != Some(caller.cgroup) {
        return Err(caller.refuse(ForeignSocket, Connect, Refusal::NeverGranted));
    }
    if sock.family == AF_NETLINK {
        return Ok(());
    }
    let peer = caller.known(read_peer(address, sock.transport), Subject::Peer, Connect)?;
    let peer = peer.as_destination();
    let mut name = caller.claim_name(Subject::Peer, Connect)?;
    name.match_peer(&peer);
    match name.outcome() {
        Ok(verdict) if peer.is_loopback() && !verdict.denies(Connect) => Ok(()),
        Ok(verdict) if is_for_relay(caller, &peer, verdict) => Ok(()),
        _ => caller.require(Subject::Peer, Connect, &name),
    }
}

#[inline(always)]
fn listen(caller: &Caller, context: &LsmContext, is_new: bool) -> Decision {
    let sock = caller.known(Socket::read(Address::argument(context, 0)), Subject::Peer, Listen)?;
    if sock.family == AF_UNIX {
        return Ok(());
    }
    require_listen(caller, context, &caller.known(sock.local(), Subject::Peer, Listen)?, is_new)
}

/// For a hook whose first argument is the socket. A listener that `is_new` is reported.
#[inline(always)]
fn require_listen(caller: &Caller, context: &LsmContext, local: &Peer, is_new: bool) -> Decision {
    let mut name = caller.claim_name(Subject::Peer, Listen)?;
    name.match_peer(local);
    if local.is_wildcard()
        && name.outcome().is_ok_and(|verdict| verdict.is_silent_on(Listen))
        && !unpredictable(caller.has_permit(Listen, &name))
    {
        // `::` takes IPv4 connections too. The name that is matched last is the one that is reported.
        let v4 = Peer { address: Peer::mapped(0), ..*local };
        let is_limited = may_listen_at(&mut name, &v4.as_destination())
            && may_listen_at(&mut name, &local.as_destination())
            && limit_to_loopback(caller, context, is_new) == Some(true);
        if !is_limited {
            may_listen_at(&mut name, local);
        }
    }
    caller.require(Subject::Peer, Listen, &name)?;
    if is_new { caller.allow(Subject::Peer, Listen, &name) } else { Ok(()) }
}

/// Replaces the name and its verdict with those of `local`.
#[inline(always)]
fn may_listen_at(name: &mut Buffer, local: &Peer) -> bool {
    name.verdict = Verdict::SILENT;
    name.match_peer(local);
    name.outcome().is_ok_and(|verdict| verdict.permits(Listen))
}

/// Marks a listener that `is_new`. Says whether all that waits at the socket came over loopback.
#[inline(always)]
fn limit_to_loopback(caller: &Caller, context: &LsmContext, is_new: bool) -> Option<bool> {
    let sock = Typed::argument(context, 0)?.follow_checked(Field::SocketSock)?;
    let address = Address::argument(context, 0)?.follow(Field::SocketSock)?;
    // The cgroup programs do not run for a socket that was made outside the session.
    if cgroup_of_sock(address)? != caller.cgroup {
        return None;
    }
    let came_first = kept_with(sock.raw::<()>(), &LOOPBACK_ONLY, is_new)?;
    if is_new && address.get::<u8>(Field::SockState)? != TCP_LISTEN {
        *came_first = 1;
    }
    Some(*came_first != 0)
}

/// Reads a `sockaddr`. It lies in a `sockaddr_storage`, so the read is in bounds even when the
/// caller gave too few bytes, which the kernel goes on to refuse.
#[inline(always)]
fn read_peer(sockaddr: Address, transport: Transport) -> Option<Peer> {
    let [head, v4, a, b, c, d]: [u32; 6] = sockaddr.read()?;
    let [f0, f1, p0, p1] = head.to_ne_bytes();
    let address = match u16::from_ne_bytes([f0, f1]) {
        // IPv4 sockets take `AF_UNSPEC` for `AF_INET` in `sendmsg` and `bind`.
        AF_INET | AF_UNSPEC => Peer::mapped(v4),
        AF_INET6 => [a, b, c, d],
        _ => return None,
    };
    Some(Peer { address, port: u16::from_be_bytes([p0, p1]), transport })
}

/// The `struct sock` of a `struct socket`.
struct Socket {
    address: Address,
    family: u16,
    transport: Transport,
}

impl Socket {
    #[inline(always)]
    fn read(socket: Option<Address>) -> Option<Self> {
        let address = socket?.follow(Field::SocketSock)?;
        let stream = address.get::<u16>(Field::SockType)? == SOCK_STREAM;
        let transport = if stream { Transport::Tcp } else { Transport::Udp };
        Some(Self { address, family: address.get(Field::SockFamily)?, transport })
    }

    #[inline(always)]
    fn is_inet(&self) -> bool {
        matches!(self.family, AF_INET | AF_INET6)
    }

    /// Where the socket is bound.
    #[inline(always)]
    fn local(&self) -> Option<Peer> {
        let address = match self.family {
            AF_INET => Peer::mapped(self.address.get(Field::SockAddress4)?),
            AF_INET6 => self.address.get(Field::SockAddress6)?,
            _ => return None,
        };
        Some(Peer { address, port: self.address.get(Field::SockPort)?, transport: self.transport })
    }
}
