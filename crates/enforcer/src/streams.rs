//! What the core and the relay read from an enforcer directly, because a call for each would cost
//! too much.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{BorrowedFd, OwnedFd};

use drp_common::event::Header;
use drp_common::verdict::Refusal;

use crate::types::SandboxId;

/// One decision.
pub struct Report<'a> {
    /// Who attempted what, and when.
    pub header: Header,
    /// `None` if it was allowed.
    pub refusal: Option<Refusal>,
    /// The path, or the key of the network peer.
    pub name: &'a [u8],
}

/// An enforcer's decisions, which wait here until the core takes them.
pub trait Decisions: Send {
    /// Descriptors that become readable when there are denials, and allowed actions, to take.
    fn signals(&self) -> io::Result<[OwnedFd; 2]>;
    /// Takes up to `limit` of each kind.
    fn drain(&mut self, limit: usize, take: &mut dyn FnMut(Report<'_>));
}

/// Tells the core which sandbox a connection to the API is from. It asks before it accepts any work, so
/// this must cost less than the connecting did.
pub trait Origins: Send + Sync {
    /// `None` for a connection from outside any sandbox.
    fn sandbox_at(&self, connection: BorrowedFd<'_>) -> Option<SandboxId>;
}

/// The relay's sockets on loopback, to which sandboxes' traffic is steered.
#[derive(Default)]
pub struct Listeners {
    /// One for each address family.
    pub streams: Vec<TcpListener>,
    /// Likewise.
    pub datagrams: Vec<UdpSocket>,
}

/// How the relay has traffic steered to it, and learns whose that is.
pub trait Steering: Send + Sync {
    /// The sandbox that has connected from `source`, or sent `datagram` from there, and the peer that
    /// it wants. `None` for a process that was not steered here.
    fn caller(
        &self,
        source: SocketAddr,
        datagram: Option<&[u8]>,
    ) -> Option<(SandboxId, SocketAddr)>;
    /// From now on, the sandbox's connections to `address` come to the relay.
    fn steer(&self, sandbox: SandboxId, address: IpAddr) -> io::Result<()>;
    /// Undoes that.
    fn release(&self, sandbox: SandboxId, address: IpAddr);
    /// All that is steered now, including by earlier relays.
    fn steered(&self) -> io::Result<Vec<(SandboxId, IpAddr)>>;
}

/// An address as [`Peer::address`](drp_common::peer::Peer::address) has it.
pub fn address_words(address: IpAddr) -> [u32; 4] {
    let octets = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    std::array::from_fn(|word| u32::from_ne_bytes(octets.as_chunks().0[word]))
}
