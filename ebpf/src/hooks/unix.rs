//! Reaching Unix sockets.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::{AbstractSocket, UnixSocket};
use drp_common::layout::Field;
use drp_common::verdict::Operation::Connect;
use drp_common::verdict::Refusal;

use super::attributes::require_dentry;
use crate::caller::{Caller, Decision, Errno, in_session};
use crate::kernel::{Address, Path, cgroup_of_sock};
use crate::maps::SESSIONS;

#[lsm(hook = "unix_stream_connect")]
pub fn unix_stream_connect(context: LsmContext) -> i32 {
    let listener = Address::argument(&context, 1);
    match in_session(|caller| reach(caller, Some(listener))) {
        0 if is_hidden(Address::argument(&context, 0), listener) == Some(true) => {
            Errno::NobodyListens as i32
        }
        answer => answer,
    }
}

/// An abstract name needs no grant, so a session could take one that a client outside trusts, such
/// as the X server's. To that client, the session's listener is not there.
#[inline(always)]
fn is_hidden(client: Address, listener: Address) -> Option<bool> {
    if Path::read(listener.at(Field::UnixPath))?.dentry != Address::NULL {
        return Some(false);
    }
    let owner = cgroup_of_sock(listener)?;
    Some(SESSIONS.get_ptr(owner).is_some() && cgroup_of_sock(client) != Some(owner))
}

#[lsm(hook = "unix_may_send")]
pub fn unix_may_send(context: LsmContext) -> i32 {
    in_session(|caller| reach(caller, Address::argument(&context, 1).follow(Field::SocketSock)))
}

#[inline(always)]
fn reach(caller: &Caller, peer: Option<Address>) -> Decision {
    let peer = caller.known(peer, UnixSocket, Connect)?;
    if cgroup_of_sock(peer) == Some(caller.cgroup) {
        return Ok(());
    }
    // The mount in this path is the listener's, which may be of another namespace.
    let bound = caller.known(Path::read(peer.at(Field::UnixPath)), UnixSocket, Connect)?;
    if bound.dentry == Address::NULL {
        return Err(caller.refuse(AbstractSocket, Connect, Refusal::NeverGranted));
    }
    require_dentry(caller, UnixSocket, Connect, bound.dentry)
}
