//! Packets as they leave and reach a session's sockets. These cgroup programs may run in an interrupt,
//! so they know the session by the socket and not by the task.

use aya_ebpf::bindings::bpf_sock;
use aya_ebpf::helpers::{bpf_sk_fullsock, bpf_skb_cgroup_id};
use aya_ebpf::macros::cgroup_skb;
use aya_ebpf::programs::SkBuffContext;
use drp_common::event::Subject;
use drp_common::peer::{Peer, Transport};
use drp_common::relay::{Call, CallKey, PeerKey};
use drp_common::verdict::Refusal;

use crate::caller::Caller;
use crate::maps::{CALLS, DETOURS, LOOPBACK_ONLY};
use crate::steer::kept_with;

const ETH_P_IP: u32 = 0x0800_u16.to_be() as u32;
const IPV4_WITHOUT_OPTIONS: u8 = 0x45;
const IPPROTO_ROUTING: u8 = 43;
const IPPROTO_DSTOPTS: u8 = 60;
const LOOPBACK_DEVICE: u32 = 1;
const TCP_SYN_SENT: u32 = 2;

/// No question needs more, and larger datagrams would fill the buffer that all sessions share.
const MAX_DATAGRAM: u32 = 1500;

/// What the headers of a packet say.
struct Packet {
    source: Peer,
    destination: Peer,
    /// It names hops of its own, and so goes somewhere else first.
    is_routed: bool,
    /// Where the payload would begin in a datagram.
    udp_payload: u32,
}

/// A dropped packet is not reported, since it is no action of the session's.
#[cgroup_skb(ingress)]
pub fn ingress(context: SkBuffContext) -> i32 {
    let skb = context.skb.skb;
    // SAFETY: the context is valid throughout the program.
    let (device, sock) = unsafe { ((*skb).ifindex, (*skb).__bindgen_anon_2.sk) };
    if device == LOOPBACK_DEVICE || sock.is_null() {
        return 1;
    }
    // SAFETY: the socket is not null, and the result is null or a socket.
    let Some(sock) = (unsafe { bpf_sk_fullsock(sock).as_mut() }) else { return 1 };
    kept_with(sock, &LOOPBACK_ONLY, false).is_none().into()
}

#[cgroup_skb(egress)]
pub fn egress(context: SkBuffContext) -> i32 {
    // SAFETY: the context is valid throughout the program.
    let Some(caller) = Caller::of(unsafe { bpf_skb_cgroup_id(context.skb.skb) }) else { return 1 };
    // `splice` sends without passing a hook on some kernels, and the daemon may be dead.
    if matches!(caller.lease_refusal(), Some(Refusal::Expired | Refusal::Unconfirmed)) {
        return 0;
    }
    match inspect(&context, &caller) {
        Ok(()) => 1,
        Err((subject, refusal)) => {
            caller.refuse_packet(subject, refusal);
            0
        }
    }
}

#[inline(always)]
fn inspect(context: &SkBuffContext, caller: &Caller) -> Result<(), (Subject, Refusal)> {
    let skb = context.skb.skb;
    let mut packet = Packet::read(context).ok_or((Subject::Peer, Refusal::Unresolved))?;
    // SAFETY: the context is valid throughout the program.
    let (device, sock) = unsafe { ((*skb).ifindex, (*skb).__bindgen_anon_2.sk) };
    if packet.is_routed || (packet.destination.is_loopback() && device != LOOPBACK_DEVICE) {
        return Err((Subject::Route, Refusal::NeverGranted));
    }
    if !packet.destination.is_loopback() || sock.is_null() {
        return Ok(());
    }
    // SAFETY: the socket is not null, and the result is null or a socket.
    let Some(sock) = (unsafe { bpf_sk_fullsock(sock).as_mut() }) else { return Ok(()) };
    let Some(detour) = kept_with(sock, &DETOURS, false) else { return Ok(()) };
    let is_stream = detour.door.transport == Transport::Tcp as u32;
    if u32::from(packet.destination.port) != detour.door.port
        || packet.destination.address != detour.door.address
        || (is_stream && sock.state != TCP_SYN_SENT)
    {
        return Ok(());
    }

    // This is a datagram for the relay, or the start of a connection. Say whose it is.
    if !is_stream && !is_answerable(sock, &packet) {
        return Err((Subject::Route, Refusal::NeverGranted));
    }
    // SAFETY: the context is valid throughout the program.
    let is_many = !is_stream && unsafe { (*skb).gso_size } != 0;
    if !caller.may_knock() || context.len() > MAX_DATAGRAM || is_many {
        return Err((Subject::Daemon, Refusal::Busy));
    }
    packet.source.transport = if is_stream { Transport::Tcp } else { Transport::Udp };
    let datagram = match is_stream {
        true => [0; 2],
        false => [
            (context.len() - packet.udp_payload) as u16,
            context.load(packet.udp_payload as usize).unwrap_or(0),
        ],
    };
    let key = CallKey { source: PeerKey::from(&packet.source), datagram };
    let call = Call { cgroup: caller.cgroup, wanted: detour.wanted };
    CALLS.insert(key, call, 0).map_err(|_| (Subject::Daemon, Refusal::Busy))
}

/// Whether the relay's answer to a datagram would come back to the socket that sent it. A sender
/// can choose its source address, and would then have the relay write to another.
#[inline(always)]
fn is_answerable(sock: &bpf_sock, packet: &Packet) -> bool {
    // SAFETY: the references are valid. The verifier wants each read to be one word wide.
    let read = |word: &u32| unsafe { core::ptr::read_volatile(word) };
    let [a, b, c, d] = &sock.src_ip6;
    let (high, last) = match packet.source.is_v4() {
        true => (0, read(&sock.src_ip4)),
        false => (read(a) | read(b) | read(c), read(d)),
    };
    packet.source.address == packet.destination.address
        && high == 0
        && (last == 0 || last == packet.source.address[3])
}

impl Packet {
    /// The ports mean something only for TCP and UDP, and the transport is left for the caller.
    #[inline(always)]
    fn read(context: &SkBuffContext) -> Option<Self> {
        // SAFETY: the context is valid throughout the program.
        let is_v4 = unsafe { (*context.skb.skb).protocol } == ETH_P_IP;
        let (source, destination, ports, is_routed) = if is_v4 {
            let [first, _, _, source, destination, ports]: [u32; 6] = context.load(0).ok()?;
            let has_options = first.to_ne_bytes()[0] != IPV4_WITHOUT_OPTIONS;
            (Peer::mapped(source), Peer::mapped(destination), ports, has_options)
        } else {
            let [_, second, a, b, c, d, e, f, g, h, ports]: [u32; 11] = context.load(0).ok()?;
            let has_options = matches!(second.to_ne_bytes()[2], IPPROTO_ROUTING | IPPROTO_DSTOPTS);
            ([a, b, c, d], [e, f, g, h], ports, has_options)
        };
        let [s0, s1, d0, d1] = ports.to_ne_bytes();
        let peer = |address: [u32; 4], port: [u8; 2]| Peer {
            address,
            port: u16::from_be_bytes(port),
            transport: Transport::Udp,
        };
        Some(Self {
            source: peer(source, [s0, s1]),
            destination: peer(destination, [d0, d1]),
            is_routed,
            udp_payload: if is_v4 { 28 } else { 48 },
        })
    }
}
