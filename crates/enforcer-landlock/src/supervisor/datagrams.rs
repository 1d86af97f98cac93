//! A session's datagram socket.
//!
//! `sendmsg` has its destination behind a pointer, and the supervisor cannot get a copy of an arbitrary
//! socket to send on, since containers refuse `pidfd_getfd`. So a session never holds a socket that
//! takes a destination. It gets one end of a `SOCK_SEQPACKET` pair, and the supervisor passes datagrams
//! between the other end and the real socket.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Mutex;

use drp_common::peer::Transport;
use drp_privsep::lock;
use rustix::io::{Errno, Result, ioctl_fionread};
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, recv, recvfrom, send,
    socket_with, socketpair,
};

use super::address::Address;
use crate::steering::FileSteering;

pub const MAX_DATAGRAM: usize = 64 << 10;
/// More than a socket holds. One that fills as fast as it is emptied then gives others a turn.
const MAX_BURST: usize = 512;
pub const AT_ONCE: SendFlags = SendFlags::DONTWAIT.union(SendFlags::NOSIGNAL);

pub struct Datagrams {
    pub real: OwnedFd,
    /// A copy of the session's end.
    pub inner: OwnedFd,
    pub outer: OwnedFd,
    pub state: Mutex<State>,
    steering: &'static FileSteering,
}

#[derive(Default)]
pub struct State {
    /// Whom the session has connected it to.
    pub peer: Option<Address>,
    /// The relay's address, and the one that its answers seem to come from.
    pub relayed: Option<(SocketAddr, SocketAddr)>,
    /// The sources that the relay has been told of.
    pub announced: Vec<SocketAddr>,
    /// The length and source of each datagram that may still wait at the session's end.
    waiting: VecDeque<(usize, Address)>,
}

impl Datagrams {
    pub fn new(family: AddressFamily, steering: &'static FileSteering) -> Result<Self> {
        let (inner, outer) =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        let real = socket_with(family, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
        Ok(Self { real, inner, outer, state: Mutex::default(), steering })
    }

    /// Sends what the session has written with no destination, to the peer that it was allowed to
    /// connect to. What cannot be sent is dropped, as a network would drop it.
    pub fn send_written(&self, buffer: &mut [u8], may_send: bool) {
        let _order = lock(&self.state);
        for _ in 0..MAX_BURST {
            match recv(&self.outer, &mut *buffer, RecvFlags::DONTWAIT) {
                Ok((length @ 1.., _)) if may_send => {
                    _ = send(&self.real, &buffer[..length], AT_ONCE)
                }
                Ok((1.., _)) => {}
                _ => return,
            }
        }
    }

    /// Passes on what has arrived.
    pub fn deliver(&self, buffer: &mut [u8]) {
        for _ in 0..MAX_BURST {
            let (length, source) = match recvfrom(&self.real, &mut *buffer, RecvFlags::DONTWAIT) {
                Ok((length, _, source)) => (length, Address::from_kernel(source)),
                // An earlier datagram found no listener.
                Err(Errno::CONNREFUSED | Errno::HOSTUNREACH | Errno::NETUNREACH) => continue,
                Err(_) => return,
            };
            let mut state = lock(&self.state);
            let source = match state.relayed {
                Some((relay, wanted)) if source == Address::Inet(relay) => Address::Inet(wanted),
                _ => source,
            };
            self.forget_read(&mut state);
            // An empty one would read as the end of the stream.
            if length > 0 && send(&self.outer, &buffer[..length], AT_ONCE).is_ok() {
                state.waiting.push_back((length, source));
            }
        }
    }

    /// Takes the next datagram for a caller that wants its source. Returns its whole length too.
    pub fn receive(&self, room: usize, peeks: bool) -> Result<(Vec<u8>, usize, Address)> {
        let (mut state, mut bytes) = (lock(&self.state), vec![0; room.min(MAX_DATAGRAM)]);
        self.forget_read(&mut state);
        let mut flags = RecvFlags::DONTWAIT | RecvFlags::TRUNC;
        flags.set(RecvFlags::PEEK, peeks);
        let (kept, whole) = recv(&self.inner, &mut bytes[..], flags)?;
        bytes.truncate(kept);
        Ok((
            bytes,
            whole,
            state.waiting.front().map_or(Address::Unnamed, |(_, source)| source.clone()),
        ))
    }

    /// A plain `read` takes a datagram unseen, so the bytes that are left say how many have gone.
    fn forget_read(&self, state: &mut State) {
        let unread = ioctl_fionread(&self.inner).unwrap_or(0) as usize;
        let mut noted: usize = state.waiting.iter().map(|(length, _)| length).sum();
        while noted > unread
            && let Some((length, _)) = state.waiting.pop_front()
        {
            noted -= length;
        }
    }

    /// This must come before the socket gives up its port.
    pub fn withdraw(&self) {
        for source in lock(&self.state).announced.drain(..) {
            self.steering.withdraw((Transport::Udp, source));
        }
    }
}

impl Drop for Datagrams {
    fn drop(&mut self) {
        self.withdraw();
    }
}
