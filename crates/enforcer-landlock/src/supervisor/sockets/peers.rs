//! Deciding on a peer, and finding where a connection or datagram for it really goes.

use std::ffi::CString;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::OwnedFd;

use drp_common::automaton::Feature;
use drp_common::event::Subject;
use drp_common::peer::{KEY_MAX, Peer, Transport};
use drp_common::relay::DNS_PORT;
use drp_common::verdict::Operation::{self, Connect};
use drp_common::verdict::{Refusal, Verdict};
use drp_enforcer::address_words;
use rustix::fs::{FileType, Stat, fstat, stat};
use rustix::io::{Errno, Result};
use rustix::net::sockopt::socket_domain;
use rustix::net::{AddressFamily, SocketAddrAny, bind, getsockname};

use super::listeners;
use crate::caller_name;
use crate::supervisor::address::{Address, MAX_LENGTH};
use crate::supervisor::call::Call;
use crate::supervisor::makers::Object;
use crate::supervisor::resolve::path_to;
use crate::supervisor::sandbox::Name;
use crate::supervisor::socket_table::Socket;

/// A peer that the caller may reach.
pub struct Route {
    to: SocketAddrAny,
    pub detour: Option<Detour>,
    /// The file of a Unix socket, which `to` names by its descriptor.
    _held: Option<Object>,
}

impl Route {
    /// What the kernel is given. It is valid only while the route lives.
    pub fn address(&self) -> &SocketAddrAny {
        &self.to
    }
}

/// A route to the relay, which has been told of it.
#[derive(Clone, Copy)]
pub struct Detour {
    pub source: SocketAddr,
    pub relay: SocketAddr,
    pub wanted: SocketAddr,
}

pub fn read_address(call: &Call, address: u64, length: i32) -> Result<Address> {
    let length = usize::try_from(length).ok().filter(|&length| length <= MAX_LENGTH);
    Address::parse(&call.bytes(address, length.ok_or(Errno::INVAL)?)?)
}

/// Writes as much of `address` as the caller has room for, and then its whole length.
pub fn write_address(call: &Call, address: &Address, (to, length): (u64, u64)) -> Result<()> {
    let room = usize::try_from(i32::from_ne_bytes(call.read(length)?)).map_err(|_| Errno::INVAL)?;
    let bytes = address.encode();
    call.write(to, &bytes[..room.min(bytes.len())])?;
    call.write(length, &(bytes.len() as u32).to_ne_bytes())
}

pub fn name_of(
    call: &Call,
    transport: Transport,
    address: SocketAddr,
    operation: Operation,
) -> Result<Name> {
    let (peer, mut key) = (
        Peer { address: address_words(address.ip()), port: address.port(), transport },
        [0; KEY_MAX],
    );
    let length = peer.write_key(&mut key);
    let name = call.sandbox.matched(Subject::Peer, key[..length].to_vec());
    name.ok_or_else(|| call.refuse(operation, &Name::of(Subject::Peer), Refusal::Unresolved))
}

pub fn local_address(socket: &OwnedFd) -> Result<SocketAddr> {
    getsockname(socket)?.try_into()
}

/// Where an abstract name of the session's really is. One that it has read back has the prefix already.
pub fn private_name(call: &Call, name: &[u8]) -> Address {
    let prefix = &call.sandbox.sockets.prefix[..];
    Address::Abstract([prefix, name.strip_prefix(prefix).unwrap_or(name)].concat())
}

pub fn route(
    call: &Call,
    socket: &OwnedFd,
    transport: Transport,
    address: &Address,
) -> Result<Route> {
    let direct =
        |address: &Address| Ok(Route { to: address.for_kernel()?, detour: None, _held: None });
    match (socket_domain(socket)?, address) {
        (
            AddressFamily::INET | AddressFamily::INET6,
            Address::Inet(peer) | Address::Unspecified(Some(peer)),
        ) => route_by_address(call, socket, transport, as_destination(*peer)),
        (AddressFamily::UNIX, Address::Path(path)) => route_by_path(call, socket, path),
        (AddressFamily::UNIX, Address::Abstract(name)) => direct(&private_name(call, name)),
        (AddressFamily::NETLINK, Address::Netlink { .. }) => direct(address),
        _ => Err(Errno::INVAL),
    }
}

/// The kernel would send `0.0.0.0` to whichever address the socket is bound to.
pub fn as_destination(mut peer: SocketAddr) -> SocketAddr {
    match (peer.ip(), peer.ip().to_canonical()) {
        (_, address) if !address.is_unspecified() => {}
        (IpAddr::V4(_), _) => peer.set_ip(Ipv4Addr::LOCALHOST.into()),
        (_, IpAddr::V4(_)) => peer.set_ip(Ipv4Addr::LOCALHOST.to_ipv6_mapped().into()),
        _ => peer.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    peer
}

fn route_by_address(
    call: &Call,
    socket: &OwnedFd,
    transport: Transport,
    peer: SocketAddr,
) -> Result<Route> {
    let mut name = name_of(call, transport, peer, Connect)?;
    if is_for_relay(call, peer, name.verdict) {
        // The relay reports what it allows, by name.
        let detour = steer(call, socket, transport, peer)
            .ok_or_else(|| call.refuse(Connect, &name, Refusal::NoRelay))?;
        return Ok(Route { to: detour.relay.into(), detour: Some(detour), _held: None });
    }
    if !name.verdict.grants(Connect)
        && !name.verdict.denies(Connect)
        && is_own_listener(call, transport, peer)
    {
        name.verdict = name.verdict | Verdict::granting(Connect);
    }
    call.authorize(&[(Connect, &name)])?;
    Ok(Route { to: peer.into(), detour: None, _held: None })
}

/// DNS is, unless the scope grants that server and no name: a session must learn the addresses of granted
/// names from the relay. No boundary applies, since nothing reaches the server.
fn is_for_relay(call: &Call, peer: SocketAddr, verdict: Verdict) -> bool {
    let sandbox = &call.sandbox;
    if peer.port() == DNS_PORT {
        return !verdict.permits(Connect) || sandbox.has(Feature::HostNames);
    }
    !verdict.grants(Connect)
        && !verdict.denies(Connect)
        && (call.supervisor.steering.is_named(sandbox.id, peer.ip())
            || (sandbox.has(Feature::Rehearsal) && !peer.ip().to_canonical().is_loopback()))
}

/// The relay knows a caller by its address, so the socket gets its port first.
fn steer(
    call: &Call,
    socket: &OwnedFd,
    transport: Transport,
    wanted: SocketAddr,
) -> Option<Detour> {
    let steering = &call.supervisor.steering;
    let (relay, mut source) = (steering.relay_for(transport, wanted)?, local_address(socket).ok()?);
    if source.port() == 0 {
        source = bind(socket, &source).and_then(|()| local_address(socket)).ok()?;
    }
    if source.ip().to_canonical().is_unspecified() {
        source.set_ip(relay.ip());
    }
    call.check_waiting().ok()?;
    steering.announce((transport, source), call.sandbox.id, wanted).ok()?;
    Some(Detour { source, relay, wanted })
}

/// Every socket that could receive must be the session's, so that closing one leads to no other.
fn is_own_listener(call: &Call, transport: Transport, peer: SocketAddr) -> bool {
    if !peer.ip().to_canonical().is_loopback() {
        return false;
    }
    let receiving = |(&inode, socket): (&u64, &Socket)| match (socket, transport) {
        (Socket::Listening, Transport::Tcp) => Some(inode),
        (Socket::Datagrams(datagrams), Transport::Udp) => Some(fstat(&datagrams.real).ok()?.st_ino),
        _ => None,
    };
    let own = Vec::from_iter(call.sandbox.sockets.lock().iter().filter_map(receiving));
    !own.is_empty()
        && listeners::receivers(transport, peer)
            .is_ok_and(|all| !all.is_empty() && all.iter().all(|inode| own.contains(inode)))
}

fn route_by_path(call: &Call, socket: &OwnedFd, path: &[u8]) -> Result<Route> {
    let file = socket_file(call, path)?;
    let outside = match &file {
        None => Some(call.matched(call.supervisor.api.alias.into(), Connect)?),
        Some(file) if call.sandbox.makers.made(file) => None,
        Some(file) => Some(call.name_of(file, Connect)?.ok_or(Errno::CONNREFUSED)?),
    };
    if let Some(name) = outside {
        call.authorize(&[(Connect, &Name { subject: Subject::UnixSocket, ..name })])?;
        // This fails if the socket has a name already. The daemon then takes it for no session's.
        let own = Address::Abstract(caller_name::encode(call.sandbox.id, call.pid()));
        let _ = bind(socket, &own.for_kernel()?);
    }
    let to = Address::Path(path_to(file.as_ref().unwrap_or(&call.supervisor.api.file)).into());
    Ok(Route { to: to.for_kernel()?, detour: None, _held: file })
}

/// `None` for the socket of either daemon. Both lead to the session's own, and are granted under the system
/// daemon's path. So a receipt, and a program in the session, need not know which daemon it runs under. The
/// system daemon must never be reached, since it would take a supervisor for a process outside any session.
fn socket_file(call: &Call, path: &[u8]) -> Result<Option<Object>> {
    let api = &call.supervisor.api;
    if [api.alias.as_bytes(), api.path.as_os_str().as_encoded_bytes()].contains(&path) {
        return Ok(None);
    }
    let path = call.path_from(libc::AT_FDCWD, CString::new(path).map_err(|_| Errno::INVAL)?)?;
    let file = call.resolve(&path, true)?;
    if file.kind() != FileType::Socket {
        return Err(Errno::CONNREFUSED);
    }
    let is_file =
        |found: Stat| (found.st_dev, found.st_ino) == (file.device(), file.status.stx_ino);
    let is_daemons = file.identity() == api.file.identity() || stat(api.alias).is_ok_and(is_file);
    Ok((!is_daemons).then_some(file))
}
