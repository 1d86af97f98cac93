//! Steering a session's socket to the relay, without the session being able to tell.

use core::ptr;

use aya_ebpf::helpers::generated::bpf_sk_storage_get;
use drp_common::automaton::{Feature, Table as _};
use drp_common::peer::Peer;
use drp_common::relay::{DNS_PORT, NamedAddress, PeerKey};
use drp_common::verdict::Operation::Connect;
use drp_common::verdict::Verdict;

use crate::caller::Caller;
use crate::maps::{NAMED, Scope};

/// Kept with a socket that has been steered.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Detour {
    /// Where the session sent it.
    pub wanted: PeerKey,
    /// Where it really goes.
    pub door: PeerKey,
}

/// Whether a peer, about which the scope says `verdict`, is one for the relay.
///
/// DNS is, unless the scope grants that server and no name: a session must learn the addresses of
/// granted names from the relay. No boundary applies, since nothing reaches the server.
#[inline(always)]
pub fn is_for_relay(caller: &Caller, peer: &Peer, verdict: Verdict) -> bool {
    if peer.port == DNS_PORT {
        return !verdict.permits(Connect)
            || Scope(caller.session.policy.first_page).has(Feature::HostNames);
    }
    let named = NamedAddress { cgroup: caller.cgroup, address: peer.address };
    !verdict.grants(Connect)
        && !verdict.denies(Connect)
        && (NAMED.get_ptr(named).is_some() || (caller.rehearses() && !peer.is_loopback()))
}

/// A value that is kept with a socket. Aya offers this only to one kind of program.
#[inline(always)]
pub fn kept_with<T, S>(
    sock: *mut S,
    map: &aya_ebpf::btf_maps::SkStorage<T>,
    create: bool,
) -> Option<&'static mut T> {
    let map = ptr::from_ref(map).cast_mut().cast();
    // SAFETY: the verifier checks that this is a socket. The result is null or a map value, which
    // lasts as long as the program runs.
    unsafe {
        bpf_sk_storage_get(map, sock.cast(), ptr::null_mut(), create.into()).cast::<T>().as_mut()
    }
}
