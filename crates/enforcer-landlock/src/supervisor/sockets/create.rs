//! Making sockets. Only the kinds whose peers can be decided are made.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use drp_common::event::Subject;
use drp_common::verdict::Operation::Connect;
use libc::{
    AF_INET, AF_INET6, AF_NETLINK, AF_UNIX, IPPROTO_TCP, IPPROTO_UDP, SOCK_DGRAM, SOCK_RAW,
    SOCK_SEQPACKET, SOCK_STREAM,
};
use rustix::io::{Errno, Result, ioctl_fionbio};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with, socketpair};

use super::upkeep;
use crate::filter::{OTHERWISE, Step, When, has, masked};
use crate::proc;
use crate::supervisor::call::{Answer, Call, Reply, SUCCESS};
use crate::supervisor::datagrams::Datagrams;
use crate::supervisor::socket_table::Socket;

const NETLINK_ROUTE: i32 = 0;
/// A session that makes sockets quickly is swept after this many, so that few descriptors are held.
const SWEEP_EVERY: usize = 512;

fn split_type(call: &Call) -> (i32, SocketFlags) {
    let flags = libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
    (call.int(1) & !flags, SocketFlags::from_bits_retain((call.int(1) & flags).cast_unsigned()))
}

pub fn socket(call: &Call) -> Answer {
    let ((kind, flags), family) = (split_type(call), AddressFamily::from_raw(call.int(0) as u16));
    let made = match (call.int(0), kind, call.int(2)) {
        (AF_UNIX, SOCK_DGRAM | SOCK_RAW, _) | (AF_INET | AF_INET6, SOCK_DGRAM, 0 | IPPROTO_UDP) => {
            let datagrams = Datagrams::new(family, &call.supervisor.steering)?;
            ioctl_fionbio(&datagrams.inner, flags.contains(SocketFlags::NONBLOCK))?;
            Socket::Datagrams(Arc::new(datagrams))
        }
        // Without a capability, route netlink can only list addresses, which `getaddrinfo` does.
        (AF_UNIX, SOCK_STREAM | SOCK_SEQPACKET, _)
        | (AF_INET | AF_INET6, SOCK_STREAM, 0 | IPPROTO_TCP)
        | (AF_NETLINK, _, NETLINK_ROUTE) => {
            let kind = SocketType::from_raw(kind.cast_unsigned());
            Socket::Unused(Arc::new(socket_with(family, kind, flags | SocketFlags::CLOEXEC, None)?))
        }
        _ => return Err(foreign(call)),
    };
    let handed: &OwnedFd = match &made {
        Socket::Datagrams(datagrams) => &datagrams.inner,
        Socket::Unused(socket) => socket,
        Socket::Listening | Socket::Connected { .. } => return Err(Errno::INVAL),
    };
    let (inode, table) = (rustix::fs::fstat(handed)?.st_ino, &call.sandbox.sockets);
    if table.lock().len() % SWEEP_EVERY == SWEEP_EVERY - 1 {
        table.sweep();
    }
    let mut sockets = table.lock();
    upkeep::watch(call.supervisor, inode, &made)?;
    let number = call.give(handed, flags.contains(SocketFlags::CLOEXEC))?;
    sockets.insert(inode, made);
    Ok(Reply::Value(number.into()))
}

/// All but the two kinds of Unix pair that take no address: any other family has a bit that `AF_UNIX` lacks,
/// or is 0, which is none.
pub const GUARDED_PAIRS: When = When::Steps(&[
    Step::Notify(&[has(0, 2), has(0, 4), has(0, 8), has(0, 16), has(0, 32), has(0, 64)]),
    Step::Allow(&[masked(1, 0xf, SOCK_STREAM as u32), masked(1, 0xf, SOCK_SEQPACKET as u32)]),
    Step::Notify(OTHERWISE),
]);

/// A datagram pair could be sent to other addresses too, so the caller gets the kind that cannot.
pub fn pair(call: &Call) -> Answer {
    let (kind, flags) = split_type(call);
    if !matches!((call.int(0), kind), (AF_UNIX, SOCK_DGRAM | SOCK_RAW)) {
        return Err(Errno::OPNOTSUPP);
    }
    let ends =
        socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, flags | SocketFlags::CLOEXEC, None)?;
    let give =
        |end: &OwnedFd| call.give(end, flags.contains(SocketFlags::CLOEXEC)).map(i32::to_ne_bytes);
    call.write(call.arguments[3], [give(&ends.0)?, give(&ends.1)?].as_flattened()).and(SUCCESS)
}

pub fn foreign(call: &Call) -> Errno {
    call.never(Subject::ForeignSocket, Connect);
    Errno::ACCESS
}

/// The inode of the socket in the call's first argument, and what is known of it.
pub fn socket_of(call: &Call) -> Result<(u64, Option<Socket>)> {
    let inode = proc::socket_inode(call.tid, call.int(0))?.ok_or(Errno::NOTSOCK)?;
    Ok((inode, call.sandbox.sockets.lock().get(&inode).cloned()))
}

/// `None` for any other kind of socket. The kernel can then carry the call out: if another thread swaps
/// a datagram socket in, the call reaches only the session's end of its pair.
pub fn datagrams_of(call: &Call) -> Option<Arc<Datagrams>> {
    match socket_of(call) {
        Ok((_, Some(Socket::Datagrams(datagrams)))) => Some(datagrams),
        _ => None,
    }
}
