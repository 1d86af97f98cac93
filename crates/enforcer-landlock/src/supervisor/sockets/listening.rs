//! Deciding where a socket may listen. At a wildcard address where only `localhost` is granted, it gets
//! packets only over loopback.

use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd as _, OwnedFd};

use drp_common::peer::Transport;
use drp_common::verdict::Operation::Listen;
use rustix::io::Result;

use super::peers::{as_destination, name_of};
use crate::supervisor::call::Call;
use crate::sys::files::{option, receive_only_through, set_option};

/// The index of `lo`, in every network namespace.
const LOOPBACK_DEVICE: u32 = 1;

pub fn authorize(
    call: &Call,
    socket: &OwnedFd,
    transport: Transport,
    local: SocketAddr,
) -> Result<()> {
    let mut name = name_of(call, transport, local, Listen)?;
    if local.ip().to_canonical().is_unspecified()
        && name.verdict.is_silent_on(Listen)
        && !call.sandbox.has_permit(Listen, &name)
    {
        // `::` takes IPv4 connections too.
        let v4 = name_of(call, transport, (Ipv4Addr::LOCALHOST, local.port()).into(), Listen)?;
        let loopback = name_of(call, transport, as_destination(local), Listen)?;
        if v4.verdict.permits(Listen) && loopback.verdict.permits(Listen) {
            limit_to_loopback(socket, transport)?;
            name = loopback;
        }
    }
    call.authorize(&[(Listen, &name)])
}

fn limit_to_loopback(socket: &OwnedFd, transport: Transport) -> Result<()> {
    const DEVICE: (i32, i32) = (libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX);
    match transport {
        // Changing a socket's device takes `CAP_NET_RAW`, even to the same one.
        Transport::Tcp if option(socket.as_fd(), DEVICE)?.cast_unsigned() == LOOPBACK_DEVICE => {
            Ok(())
        }
        Transport::Tcp => set_option(socket.as_fd(), DEVICE, &LOOPBACK_DEVICE.to_ne_bytes()),
        // A UDP socket forgets its device when it is disconnected. A filter stays, and the session never
        // holds this socket to remove it.
        Transport::Udp => receive_only_through(socket.as_fd(), LOOPBACK_DEVICE),
    }
}
