//! The relay's sockets, and the two kernel maps that it keeps hold of without privileges.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Mutex;

use anyhow::{Context as _, Result};
use aya::maps::{self, Array, MapData, MapError, SkStorage};
use drp_common::peer::Transport;
use drp_common::relay::{Call, CallKey, NamedAddress, PeerKey, door};
use drp_protocol::scope::address_words as words;
use rustix::net::sockopt::set_socket_recv_buffer_size_force;

use crate::daemon::lock;
use crate::kernel::{Plain, pinned};

/// Room for a second's worth of datagrams from several sessions that all send as fast as they may.
const DATAGRAM_BUFFER: usize = 8 << 20;

/// The sockets on loopback that sessions are steered to.
#[derive(Default)]
pub struct Doors {
    pub streams: Vec<TcpListener>,
    pub datagrams: Vec<UdpSocket>,
}

pub struct Steering {
    calls: Mutex<maps::HashMap<MapData, Plain<CallKey>, Plain<Call>>>,
    named: Mutex<maps::HashMap<MapData, Plain<NamedAddress>, u8>>,
}

impl Steering {
    /// Makes the sockets and tells the kernel of them. This needs root.
    pub fn open() -> Result<(Self, Doors)> {
        let mut ports: Array<MapData, u32> = pinned("DOOR_PORTS")?;
        let mut ours: SkStorage<MapData, u32> = pinned("DAEMONS_SOCKETS")?;
        let mut doors = Doors::default();
        for address in [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)] {
            let listener = match TcpListener::bind((address, 0)) {
                // The host has IPv6 turned off.
                Err(_) if address.is_ipv6() => continue,
                listener => listener.context("cannot listen on loopback; bring `lo` up")?,
            };
            rustix::net::listen(&listener, 4096)?;
            listener.set_nonblocking(true)?;
            ours.insert(&listener, 1, 0)?;
            let port = listener.local_addr()?.port();
            ports.set(door(Transport::Tcp, address.is_ipv4()), u32::from(port), 0)?;
            doors.streams.push(listener);

            let socket = UdpSocket::bind((address, 0))?;
            set_socket_recv_buffer_size_force(&socket, DATAGRAM_BUFFER)?;
            socket.set_nonblocking(true)?;
            ours.insert(&socket, 1, 0)?;
            let port = socket.local_addr()?.port();
            ports.set(door(Transport::Udp, address.is_ipv4()), u32::from(port), 0)?;
            doors.datagrams.push(socket);
        }
        Ok((
            Self { calls: Mutex::new(pinned("CALLS")?), named: Mutex::new(pinned("NAMED")?) },
            doors,
        ))
    }

    /// The cgroup that has connected from `source`, or sent `datagram` from there, and the peer that
    /// it wants. `None` for a process that was not steered here.
    pub fn call_from(
        &self,
        source: SocketAddr,
        datagram: Option<&[u8]>,
    ) -> Option<(u64, SocketAddr)> {
        let transport = if datagram.is_some() { Transport::Udp } else { Transport::Tcp } as u32;
        let datagram = datagram.unwrap_or_default();
        let key = Plain(CallKey {
            source: PeerKey { address: words(source.ip()), port: source.port().into(), transport },
            datagram: [
                datagram.len() as u16,
                datagram.first_chunk().copied().map_or(0, u16::from_ne_bytes),
            ],
        });
        let mut calls = lock(&self.calls);
        let Plain(Call { cgroup, wanted }) = calls.get(&key, 0).ok()?;
        calls.remove(&key).ok()?;
        Some((cgroup, SocketAddr::new(from_words(wanted.address), wanted.port.try_into().ok()?)))
    }

    /// From now on, the session's connections to `address` come to the relay.
    pub fn steer(&self, cgroup: u64, address: IpAddr) -> Result<(), MapError> {
        lock(&self.named).insert(Plain(NamedAddress { cgroup, address: words(address) }), 1, 0)
    }

    pub fn release(&self, cgroup: u64, address: IpAddr) {
        // It fails only if the address is not there.
        drop(lock(&self.named).remove(&Plain(NamedAddress { cgroup, address: words(address) })));
    }

    /// The addresses that an earlier relay had steered, by cgroup.
    pub fn inherited(&self) -> Result<HashMap<u64, Vec<IpAddr>>, MapError> {
        let mut inherited: HashMap<u64, Vec<IpAddr>> = HashMap::new();
        for key in lock(&self.named).keys() {
            let Plain(NamedAddress { cgroup, address }) = key?;
            inherited.entry(cgroup).or_default().push(from_words(address));
        }
        Ok(inherited)
    }
}

fn from_words(words: [u32; 4]) -> IpAddr {
    let octets = words.map(u32::to_ne_bytes);
    Ipv6Addr::from(std::array::from_fn::<u8, 16, _>(|at| octets.as_flattened()[at])).to_canonical()
}
