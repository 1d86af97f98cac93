//! Peers that take a look at the kernel's sockets to decide: a session's own listeners on
//! loopback, and those that are reached through the relay.
//!
//! These are cgroup programs, attached above all sessions. They run after the LSM hooks in
//! [`super::inet`], on the address as the kernel has parsed it, and can change it.

use core::ptr;

use aya_ebpf::bindings::{bpf_sock, bpf_sock_addr};
use aya_ebpf::helpers::{bpf_set_retval, bpf_sk_lookup_tcp, bpf_sk_lookup_udp, bpf_sk_release};
use aya_ebpf::macros::cgroup_sock_addr;
use aya_ebpf::programs::SockAddrContext;
use drp_common::event::Subject;
use drp_common::peer::{Peer, Transport};
use drp_common::relay::{PeerKey, door};
use drp_common::verdict::Operation::Connect;
use drp_common::verdict::Refusal;

use super::inet::SOCK_STREAM;
use crate::caller::{Caller, Decision, Errno, in_session};
use crate::kernel::{Address, cgroup_of_sock};
use crate::maps::{DAEMONS_SOCKETS, DETOURS, DOOR_PORTS};
use crate::steer::{is_for_relay, kept_with};

const CURRENT_NETNS: u64 = u64::MAX;

/// Stands for the relay among the cgroups that a listener can belong to. Neither is a cgroup's id.
const RELAY: u64 = u64::MAX;
const NOBODY: u64 = 0;

macro_rules! programs {
    ($($hook:ident => $body:ident::<$is_v6:literal>,)*) => {$(
        #[cgroup_sock_addr($hook)]
        pub fn $hook(context: SockAddrContext) -> i32 {
            $body(Request::<$is_v6>(context.sock_addr))
        }
    )*};
}

programs! {
    connect4 => reach::<false>,
    connect6 => reach::<true>,
    sendmsg4 => reach::<false>,
    sendmsg6 => reach::<true>,
    getpeername4 => disguise::<false>,
    getpeername6 => disguise::<true>,
    recvmsg4 => disguise::<false>,
    recvmsg6 => disguise::<true>,
}

/// The context of a program. The verifier wants each access to it to be one word wide, hence the
/// volatile ones.
#[derive(Clone, Copy)]
struct Request<const IS_V6: bool>(*mut bpf_sock_addr);

impl<const IS_V6: bool> Request<IS_V6> {
    #[inline(always)]
    fn peer(self) -> Peer {
        // SAFETY: the context is valid throughout the program.
        unsafe {
            let word = |index: usize| ptr::read_volatile(&raw const (*self.0).user_ip6[index]);
            let address = match IS_V6 {
                true => [word(0), word(1), word(2), word(3)],
                false => Peer::mapped((*self.0).user_ip4),
            };
            let port = u16::from_be(ptr::read_volatile(&raw const (*self.0).user_port) as u16);
            let is_stream = (*self.0).type_ == u32::from(SOCK_STREAM);
            Peer {
                address,
                port,
                transport: if is_stream { Transport::Tcp } else { Transport::Udp },
            }
        }
    }

    #[inline(always)]
    fn set_peer(self, peer: &PeerKey) {
        // SAFETY: the context is valid throughout the program, and these fields may be written.
        unsafe {
            let set = |index: usize| {
                ptr::write_volatile(&raw mut (*self.0).user_ip6[index], peer.address[index]);
            };
            match IS_V6 {
                true => (0..4).for_each(set),
                false => ptr::write_volatile(&raw mut (*self.0).user_ip4, peer.address[3]),
            }
            ptr::write_volatile(&raw mut (*self.0).user_port, (peer.port as u16).to_be().into());
        }
    }

    #[inline(always)]
    fn sock(self) -> *mut bpf_sock {
        // SAFETY: the context is valid throughout the program.
        unsafe { (*self.0).__bindgen_anon_1.sk }
    }
}

#[inline(always)]
fn reach<const IS_V6: bool>(request: Request<IS_V6>) -> i32 {
    // The address that was decided is written back, because the kernel would send `0.0.0.0` to
    // whichever address the socket is bound to.
    let refused = in_session(|caller| {
        let peer = request.peer().as_destination();
        request.set_peer(&(&peer).into());
        decide(caller, request, &peer)
    });
    if refused == 0 {
        return 1;
    }
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_set_retval(Errno::Access as i32) };
    0
}

/// Shows the session the peer that it asked for, where it would see the relay.
#[inline(always)]
fn disguise<const IS_V6: bool>(request: Request<IS_V6>) -> i32 {
    if let Some(detour) = kept_with(request.sock(), &DETOURS, false)
        && PeerKey::from(&request.peer()) == detour.door
    {
        request.set_peer(&detour.wanted);
    }
    1
}

#[inline(always)]
fn decide<const IS_V6: bool>(caller: &Caller, request: Request<IS_V6>, peer: &Peer) -> Decision {
    let listener = if peer.is_loopback() { owner(request, peer) } else { NOBODY };
    let mut name = caller.claim_name(Subject::Peer, Connect)?;
    name.match_peer(peer);
    match name.outcome() {
        // It serves only what was steered to it.
        _ if listener == RELAY => {
            return Err(caller.refuse_name(Subject::Peer, Connect, Refusal::NeverGranted, &name));
        }
        Ok(verdict) if listener == caller.cgroup && !verdict.denies(Connect) => {}
        // The relay reports what it allows, by name.
        Ok(verdict) if is_for_relay(caller, peer, verdict) => {
            return steer(request, peer).ok_or_else(|| {
                caller.refuse_name(Subject::Peer, Connect, Refusal::NoRelay, &name)
            });
        }
        _ => caller.require(Subject::Peer, Connect, &name)?,
    }
    caller.allow(Subject::Peer, Connect, &name)
}

/// Sends the request to the relay, unless the relay is gone and its port may be someone else's.
#[inline(always)]
fn steer<const IS_V6: bool>(request: Request<IS_V6>, peer: &Peer) -> Option<()> {
    let port = *DOOR_PORTS.get(door(peer.transport, peer.is_v4()))? as u16;
    let address = if peer.is_v4() { Peer::mapped(0) } else { [0; 4] };
    let door = Peer { address, port, transport: peer.transport }.as_destination();
    if owner(request, &door) != RELAY {
        return None;
    }
    let detour = kept_with(request.sock(), &DETOURS, true)?;
    (detour.wanted, detour.door) = (peer.into(), (&door).into());
    request.set_peer(&detour.door);
    Some(())
}

/// The cgroup of the socket that would receive what is sent to `peer`.
#[inline(always)]
fn owner<const IS_V6: bool>(request: Request<IS_V6>, peer: &Peer) -> u64 {
    // A `bpf_sock_tuple`: source and destination address, then source and destination port.
    // The source matters when a UDP server answers a client that has connected to it.
    // SAFETY: the socket is valid throughout the program.
    let source = unsafe { (*request.sock()).src_port } as u16;
    let ([s0, s1], [p0, p1]) = (source.to_be_bytes(), peer.port.to_be_bytes());
    let ports = u32::from_ne_bytes([s0, s1, p0, p1]);
    let [a, b, c, d] = peer.address;
    if peer.is_v4() {
        owner_of_tuple(request.0, peer.transport, [d, d, ports])
    } else {
        owner_of_tuple(request.0, peer.transport, [a, b, c, d, a, b, c, d, ports])
    }
}

#[inline(always)]
fn owner_of_tuple<const N: usize>(
    request: *mut bpf_sock_addr,
    transport: Transport,
    mut tuple: [u32; N],
) -> u64 {
    let (tuple, size) = (tuple.as_mut_ptr().cast(), 4 * N as u32);
    // SAFETY: the tuple has the stated size, and a socket that is found is released.
    unsafe {
        let sock = match transport {
            Transport::Tcp => bpf_sk_lookup_tcp(request.cast(), tuple, size, CURRENT_NETNS, 0),
            Transport::Udp => bpf_sk_lookup_udp(request.cast(), tuple, size, CURRENT_NETNS, 0),
        };
        if sock.is_null() {
            return NOBODY;
        }
        // The verifier allows no arithmetic on this pointer, but does on a copy read from memory.
        let stored = sock;
        let owner = match kept_with(sock, &DAEMONS_SOCKETS, false) {
            Some(_) => Some(RELAY),
            None => Address(&raw const stored as u64).read().and_then(cgroup_of_sock),
        };
        bpf_sk_release(sock.cast());
        owner.unwrap_or(NOBODY)
    }
}
