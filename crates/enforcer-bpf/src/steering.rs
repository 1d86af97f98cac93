//! The relay's sockets, and the two kernel maps that it keeps hold of without privileges.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Mutex;

use anyhow::{Context as _, Result};
use aya::maps::{self, Array, MapData, SkStorage};
use drp_common::peer::Transport;
use drp_common::relay::{Call, CallKey, NamedAddress, PeerKey, door};
use drp_enforcer::{Listeners, SandboxId, Steering, address_words};
use drp_privsep::lock;
use rustix::net::sockopt::set_socket_recv_buffer_size_force;

use crate::kernel::{Plain, pinned};

/// Room for a second's worth of datagrams from several sessions that all send as fast as they may.
const DATAGRAM_BUFFER: usize = 8 << 20;

/// Steering by the maps `CALLS` and `NAMED`.
pub struct MapSteering {
    calls: Mutex<maps::HashMap<MapData, Plain<CallKey>, Plain<Call>>>,
    named: Mutex<maps::HashMap<MapData, Plain<NamedAddress>, u8>>,
}

impl MapSteering {
    /// Makes the sockets, and has new traffic steered to them in place of an earlier relay's.
    /// This needs root.
    pub fn open() -> Result<(Self, Listeners)> {
        let mut ports: Array<MapData, u32> = pinned("DOOR_PORTS")?;
        let mut ours: SkStorage<MapData, u32> = pinned("DAEMONS_SOCKETS")?;
        let mut listeners = Listeners::default();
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
            listeners.streams.push(listener);

            let socket = UdpSocket::bind((address, 0))?;
            set_socket_recv_buffer_size_force(&socket, DATAGRAM_BUFFER)?;
            socket.set_nonblocking(true)?;
            ours.insert(&socket, 1, 0)?;
            let port = socket.local_addr()?.port();
            ports.set(door(Transport::Udp, address.is_ipv4()), u32::from(port), 0)?;
            listeners.datagrams.push(socket);
        }
        Ok((
            Self { calls: Mutex::new(pinned("CALLS")?), named: Mutex::new(pinned("NAMED")?) },
            listeners,
        ))
    }
}

impl Steering for MapSteering {
    fn caller(
        &self,
        source: SocketAddr,
        datagram: Option<&[u8]>,
    ) -> Option<(SandboxId, SocketAddr)> {
        let transport = if datagram.is_some() { Transport::Udp } else { Transport::Tcp } as u32;
        let datagram = datagram.unwrap_or_default();
        let key = Plain(CallKey {
            source: PeerKey {
                address: address_words(source.ip()),
                port: source.port().into(),
                transport,
            },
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

    fn steer(&self, cgroup: SandboxId, address: IpAddr) -> io::Result<()> {
        let key = Plain(NamedAddress { cgroup, address: address_words(address) });
        lock(&self.named).insert(key, 1, 0).map_err(io::Error::other)
    }

    fn release(&self, cgroup: SandboxId, address: IpAddr) {
        // It fails only if the address is not there.
        drop(
            lock(&self.named)
                .remove(&Plain(NamedAddress { cgroup, address: address_words(address) })),
        );
    }

    fn steered(&self) -> io::Result<Vec<(SandboxId, IpAddr)>> {
        let named = lock(&self.named);
        let all =
            named.keys().map(|key| key.map(|Plain(key)| (key.cgroup, from_words(key.address))));
        all.collect::<Result<_, _>>().map_err(io::Error::other)
    }
}

fn from_words(words: [u32; 4]) -> IpAddr {
    let octets = words.map(u32::to_ne_bytes);
    Ipv6Addr::from(std::array::from_fn::<u8, 16, _>(|at| octets.as_flattened()[at])).to_canonical()
}
