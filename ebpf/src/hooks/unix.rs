//! Reaching Unix sockets.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::{AbstractSocket, UnixSocket};
use drp_common::layout::Field;
use drp_common::verdict::Operation::Connect;
use drp_common::verdict::Refusal;

use super::attributes::require_dentry;
use crate::caller::{Caller, Decision, in_session};
use crate::kernel::{Address, Path, cgroup_of_sock};

#[lsm(hook = "unix_stream_connect")]
pub fn unix_stream_connect(context: LsmContext) -> i32 {
    in_session(|caller| reach(caller, Some(Address::argument(&context, 1))))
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
