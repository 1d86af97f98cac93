//! Socket options. Those that choose a packet's route are refused, and those that concern a datagram
//! socket's addresses go to the real socket.

use std::os::fd::AsFd as _;

use drp_common::event::Subject;
use drp_common::verdict::Operation::Connect;
use libc::*;
use rustix::io::Errno;

use super::create::datagrams_of;
use crate::supervisor::call::{Answer, Call, Reply, SUCCESS};
use crate::sys::files::{option, set_option};

/// The largest that is passed on, which is a request to join a multicast group.
const MAX_VALUE: usize = 512;

/// With these, a packet for a granted peer would go somewhere else first, or leave by another interface.
fn chooses_route(option: (i32, i32)) -> bool {
    matches!(
        option,
        (SOL_SOCKET, SO_BINDTODEVICE | SO_BINDTOIFINDEX)
            | (IPPROTO_IP, IP_OPTIONS | IP_UNICAST_IF)
            | (
                IPPROTO_IPV6,
                IPV6_RTHDR
                    | IPV6_2292RTHDR
                    | IPV6_2292PKTOPTIONS
                    | IPV6_DSTOPTS
                    | IPV6_RTHDRDSTOPTS
                    | IPV6_PKTINFO
                    | IPV6_UNICAST_IF
            )
    )
}

fn is_for_real_socket(option: (i32, i32)) -> bool {
    matches!(
        option,
        (
            SOL_SOCKET,
            SO_REUSEADDR | SO_REUSEPORT | SO_BROADCAST | SO_TYPE | SO_DOMAIN | SO_PROTOCOL
        ) | (IPPROTO_IP | IPPROTO_IPV6, _)
    )
}

/// The level, the name and the length are in registers.
pub fn set(call: &Call) -> Answer {
    let name = (call.int(1), call.int(2));
    if chooses_route(name) && call.int(4) != 0 {
        return Err(call.never(Subject::Route, Connect));
    }
    let Some(datagrams) = is_for_real_socket(name).then(|| datagrams_of(call)).flatten() else {
        return Ok(Reply::Continue);
    };
    let length = usize::try_from(call.int(4)).ok().filter(|&length| length <= MAX_VALUE);
    let value = call.bytes(call.arguments[3], length.ok_or(Errno::INVAL)?)?;
    set_option(datagrams.real.as_fd(), name, &value).and(SUCCESS)
}

pub fn get(call: &Call) -> Answer {
    let name = (call.int(1), call.int(2));
    let Some(datagrams) = is_for_real_socket(name).then(|| datagrams_of(call)).flatten() else {
        return Ok(Reply::Continue);
    };
    let (value, [.., to, length, _]) =
        (option(datagrams.real.as_fd(), name)?.to_ne_bytes(), call.arguments);
    let room = u32::from_ne_bytes(call.read(length)?).min(4);
    call.write(to, &value[..room as usize])?;
    call.write(length, &room.to_ne_bytes()).and(SUCCESS)
}
