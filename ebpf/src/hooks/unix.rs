//! Reaching Unix sockets.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::{AbstractSocket, Daemon, UnixSocket};
use drp_common::layout::Field;
use drp_common::verdict::Operation::Connect;
use drp_common::verdict::Refusal;

use crate::caller::{Caller, Decision, Errno, in_session};
use crate::kernel::{Address, Path, Typed, cgroup_of_sock};
use crate::maps::{CLIENTS, DAEMONS_SOCKETS, SESSIONS};
use crate::steer::kept_with;

#[lsm(hook = "unix_stream_connect")]
pub fn unix_stream_connect(context: LsmContext) -> i32 {
    let connect = |caller: &Caller| {
        reach(caller, Address::argument(&context, 1))?;
        let known = |index| caller.known(Typed::argument(&context, index), UnixSocket, Connect);
        announce(caller, known(1)?, known(2)?)
    };
    match in_session(connect) {
        0 if is_hidden(&context) == Some(true) => Errno::NobodyListens as i32,
        answer => answer,
    }
}

/// Tells the daemon which session a connection is from, which a process number cannot do once the
/// process has ended. Also keeps one session from filling the daemon's queue.
#[inline(always)]
fn announce(caller: &Caller, listener: Typed, far_end: Typed) -> Decision {
    if kept_with(listener.raw::<()>(), &DAEMONS_SOCKETS, false).is_none() {
        return Ok(());
    }
    if caller.may_knock()
        && let Some(client) = kept_with(far_end.raw::<()>(), &CLIENTS, true)
    {
        *client = caller.cgroup;
        return Ok(());
    }
    caller.refuse(Daemon, Connect, Refusal::Busy);
    Err(Errno::TryAgain)
}

/// An abstract name needs no grant, so a session could take one that a client outside trusts, such
/// as the X server's. To that client, the session's listener is not there.
#[inline(always)]
fn is_hidden(context: &LsmContext) -> Option<bool> {
    let listener = Address::argument(context, 1)?;
    if Path::read(listener.at(Field::UnixPath))?.dentry != Address::NULL {
        return Some(false);
    }
    let owner = cgroup_of_sock(listener)?;
    let client = || Address::argument(context, 0).and_then(cgroup_of_sock);
    Some(SESSIONS.get_ptr(owner).is_some() && client() != Some(owner))
}

#[lsm(hook = "unix_may_send")]
pub fn unix_may_send(context: LsmContext) -> i32 {
    let peer = || Address::argument(&context, 1)?.follow(Field::SocketSock);
    in_session(|caller| reach(caller, peer()))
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
    let mut name = caller.claim_name(UnixSocket, Connect)?;
    name.match_every_name(bound.dentry, Connect);
    caller.require_any(UnixSocket, Connect, &mut name)
}
