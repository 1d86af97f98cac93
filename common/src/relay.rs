//! What the kernel programs and the relay share.
//!
//! A session's DNS questions, and its connections to the addresses that granted names have, are
//! steered to the relay's sockets on loopback. The kernel tells the relay whose each one is.

use crate::peer::{Peer, Transport};

/// Whatever is sent to this port is a question for the resolver.
pub const DNS_PORT: u16 = 53;

/// The most addresses that are steered for one session. The oldest makes room for a new one.
pub const ADDRESSES_PER_SESSION: u32 = 1024;

/// A [`Peer`] with no padding, for maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct PeerKey {
    /// [`Peer::address`].
    pub address: [u32; 4],
    /// [`Peer::port`].
    pub port: u32,
    /// [`Peer::transport`].
    pub transport: u32,
}

impl From<&Peer> for PeerKey {
    #[inline(always)]
    fn from(peer: &Peer) -> Self {
        Self { address: peer.address, port: peer.port.into(), transport: peer.transport as u32 }
    }
}

/// An address that a granted name was resolved to for a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct NamedAddress {
    /// The session's cgroup.
    pub cgroup: u64,
    /// [`Peer::address`].
    pub address: [u32; 4],
}

/// A connection or datagram for the relay. The relay removes its entry on receiving it, so the
/// next owner of the port is not taken for the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct CallKey {
    /// Where it comes from.
    pub source: PeerKey,
    /// Zero for a connection. For a datagram, its length and its first two bytes, which in DNS are
    /// the question's number.
    pub datagram: [u16; 2],
}

/// Who is calling the relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Call {
    /// The session's cgroup.
    pub cgroup: u64,
    /// The peer that the session believes it is reaching.
    pub wanted: PeerKey,
}

/// The relay has a socket for each transport and family.
pub const DOORS: u32 = 4;

/// The index under which the port of one of those sockets is kept.
#[inline(always)]
pub const fn door(transport: Transport, is_v4: bool) -> u32 {
    2 * matches!(transport, Transport::Udp) as u32 + is_v4 as u32
}
