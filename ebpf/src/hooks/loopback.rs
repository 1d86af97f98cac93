//! Loopback peers: those that the scope grants, and the session's own listeners.
//!
//! These are cgroup programs, attached above all sessions. They run after the LSM hooks in
//! [`super::inet`], on the address as the kernel has parsed it.

use core::ptr;

use aya_ebpf::bindings::bpf_sock_addr;
use aya_ebpf::helpers::{bpf_set_retval, bpf_sk_lookup_tcp, bpf_sk_lookup_udp, bpf_sk_release};
use aya_ebpf::macros::cgroup_sock_addr;
use aya_ebpf::programs::SockAddrContext;
use drp_common::event::Subject;
use drp_common::peer::{Peer, Transport};
use drp_common::verdict::Operation::Connect;

use super::inet::SOCK_STREAM;
use crate::caller::{Caller, Decision, Errno, in_session};
use crate::kernel::{Address, cgroup_of_sock};

const CURRENT_NETNS: u64 = u64::MAX;

#[cgroup_sock_addr(connect4)]
pub fn connect4(context: SockAddrContext) -> i32 {
    reach_v4(context.sock_addr)
}

#[cgroup_sock_addr(sendmsg4)]
pub fn sendmsg4(context: SockAddrContext) -> i32 {
    reach_v4(context.sock_addr)
}

#[cgroup_sock_addr(connect6)]
pub fn connect6(context: SockAddrContext) -> i32 {
    reach_v6(context.sock_addr)
}

#[cgroup_sock_addr(sendmsg6)]
pub fn sendmsg6(context: SockAddrContext) -> i32 {
    reach_v6(context.sock_addr)
}

// The address that was decided is written back, because the kernel would send `0.0.0.0` to
// whichever address the socket is bound to. The verifier wants each access to the context to be
// one word wide, hence the volatile ones.

#[inline(always)]
fn reach_v4(request: *mut bpf_sock_addr) -> i32 {
    answer(in_session(|caller| {
        // SAFETY: the context is valid throughout the program, and this field may be written.
        let peer = unsafe {
            let peer = destination(request, Peer::mapped((*request).user_ip4));
            (*request).user_ip4 = peer.address[3];
            peer
        };
        reach(caller, request, &peer)
    }))
}

#[inline(always)]
fn reach_v6(request: *mut bpf_sock_addr) -> i32 {
    answer(in_session(|caller| {
        // SAFETY: the context is valid throughout the program, and this field may be written.
        let peer = unsafe {
            let word = |index: usize| &raw mut (*request).user_ip6[index];
            let read = |index: usize| ptr::read_volatile(word(index));
            let peer = destination(request, [read(0), read(1), read(2), read(3)]);
            ptr::write_volatile(word(3), peer.address[3]);
            peer
        };
        reach(caller, request, &peer)
    }))
}

#[inline(always)]
fn destination(request: *mut bpf_sock_addr, address: [u32; 4]) -> Peer {
    // SAFETY: the context is valid throughout the program.
    let (port, kind) =
        unsafe { (ptr::read_volatile(&raw const (*request).user_port), (*request).type_) };
    let transport = if kind == u32::from(SOCK_STREAM) { Transport::Tcp } else { Transport::Udp };
    Peer { address, port: u16::from_be(port as u16), transport }.as_destination()
}

/// Turns the answer of an LSM hook into that of a cgroup program.
#[inline(always)]
fn answer(lsm: i32) -> i32 {
    if lsm == 0 {
        return 1;
    }
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_set_retval(Errno::Access as i32) };
    0
}

#[inline(always)]
fn reach(caller: &Caller, request: *mut bpf_sock_addr, peer: &Peer) -> Decision {
    if peer.is_loopback() && owner(request, peer) == Some(caller.cgroup) {
        return Ok(());
    }
    let mut name = caller.claim_name(Subject::Peer, Connect)?;
    name.match_peer(peer);
    caller.require(Subject::Peer, Connect, &name)
}

/// The cgroup of the socket that would receive what is sent to `peer`.
#[inline(always)]
fn owner(request: *mut bpf_sock_addr, peer: &Peer) -> Option<u64> {
    // A `bpf_sock_tuple`: source and destination address, then source and destination port.
    // The source matters when a UDP server answers a client that has connected to it.
    // SAFETY: the context and its socket are valid throughout the program.
    let source = unsafe { (*(*request).__bindgen_anon_1.sk).src_port } as u16;
    let ([s0, s1], [p0, p1]) = (source.to_be_bytes(), peer.port.to_be_bytes());
    let ports = u32::from_ne_bytes([s0, s1, p0, p1]);
    let [a, b, c, d] = peer.address;
    if peer.is_v4() {
        owner_of_tuple(request, peer.transport, [d, d, ports])
    } else {
        owner_of_tuple(request, peer.transport, [a, b, c, d, a, b, c, d, ports])
    }
}

#[inline(always)]
fn owner_of_tuple<const N: usize>(
    request: *mut bpf_sock_addr,
    transport: Transport,
    mut tuple: [u32; N],
) -> Option<u64> {
    let (tuple, size) = (tuple.as_mut_ptr().cast(), 4 * N as u32);
    // SAFETY: the tuple has the stated size, and a socket that is found is released.
    unsafe {
        let sock = match transport {
            Transport::Tcp => bpf_sk_lookup_tcp(request.cast(), tuple, size, CURRENT_NETNS, 0),
            Transport::Udp => bpf_sk_lookup_udp(request.cast(), tuple, size, CURRENT_NETNS, 0),
        };
        if sock.is_null() {
            return None;
        }
        // The verifier allows no arithmetic on this pointer, but does on a copy read from memory.
        let stored = sock;
        let cgroup = Address(&raw const stored as u64).read().and_then(cgroup_of_sock);
        bpf_sk_release(sock.cast());
        cgroup
    }
}
