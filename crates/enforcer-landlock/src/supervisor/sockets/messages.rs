//! Sending and receiving with an address. Only a [datagram socket](crate::supervisor::datagrams) has any
//! use for one, and the kernel serves every other kind.

use std::sync::Arc;

use drp_privsep::lock;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{OFlags, fcntl_getfl};
use rustix::io::{Errno, Result};
use rustix::net::sockopt::{Timeout, socket_timeout};
use rustix::net::{send, sendto};

use super::addresses::{refusal_or, route_datagrams};
use super::create::datagrams_of;
use super::peers::{read_address, write_address};
use crate::supervisor::address::Address;
use crate::supervisor::call::{Answer, Call, Reply, later};
use crate::supervisor::datagrams::{AT_ONCE, Datagrams, MAX_DATAGRAM};

const MAX_BUFFERS: u64 = 1024;
const MAX_BATCH: u32 = 64;
// The layout of `struct mmsghdr`, which begins with a `struct msghdr`.
const NAME_LENGTH: u64 = 8;
const CONTROL_LENGTH: u64 = 40;
const FLAGS: u64 = 48;
const MESSAGE_LENGTH: u64 = 56;
const BATCH_ENTRY: u64 = 64;

/// A `struct msghdr`, or the same arguments of a simpler call.
#[derive(Default)]
struct Header {
    name: u64,
    name_length: i32,
    /// The address and length of each.
    buffers: Vec<[u64; 2]>,
    has_control: bool,
}

impl Header {
    fn read(call: &Call, address: u64) -> Result<Self> {
        let [name, name_length, vector, count, _, control_length] = call.words(address)?;
        if count > MAX_BUFFERS {
            return Err(Errno::MSGSIZE);
        }
        let buffers = (0..count).map(|index| call.words(vector.wrapping_add(16 * index)));
        let buffers = buffers.collect::<Result<_>>()?;
        Ok(Self {
            name,
            name_length: name_length as i32,
            buffers,
            has_control: control_length != 0,
        })
    }

    fn length(&self) -> usize {
        self.buffers.iter().fold(0, |sum, &[_, length]| sum.saturating_add(length as usize))
    }
}

/// TCP Fast Open connects to the address in a message. Programs are told that it is turned off.
fn sending(call: &Call, flags: i32, send: impl FnOnce(&Datagrams) -> Result<usize>) -> Answer {
    if flags & libc::MSG_FASTOPEN != 0 {
        return Err(Errno::OPNOTSUPP);
    }
    datagrams_of(call)
        .map_or(Ok(Reply::Continue), |datagrams| Ok(Reply::Value(send(&datagrams)? as i64)))
}

pub fn send_to(call: &Call) -> Answer {
    let [_, buffer, length, _, name, _] = call.arguments;
    let header = Header {
        name,
        name_length: call.int(5),
        buffers: vec![[buffer, length]],
        has_control: false,
    };
    sending(call, call.int(3), |datagrams| send_one(call, datagrams, &header))
}

pub fn send_message(call: &Call) -> Answer {
    sending(call, call.int(2), |datagrams| {
        send_one(call, datagrams, &Header::read(call, call.arguments[1])?)
    })
}

pub fn send_messages(call: &Call) -> Answer {
    sending(call, call.int(3), |datagrams| {
        let count = call.int(2).cast_unsigned().min(MAX_BATCH);
        for index in 0..count {
            let entry = call.arguments[1].wrapping_add(BATCH_ENTRY * u64::from(index));
            match Header::read(call, entry).and_then(|header| send_one(call, datagrams, &header)) {
                Ok(sent) => {
                    call.write(entry.wrapping_add(MESSAGE_LENGTH), &(sent as u32).to_ne_bytes())?
                }
                Err(error) if index == 0 => return Err(error),
                Err(_) => return Ok(index as usize),
            }
        }
        Ok(count as usize)
    })
}

/// Ancillary data could choose a route, and is refused.
fn send_one(call: &Call, datagrams: &Datagrams, header: &Header) -> Result<usize> {
    if header.has_control {
        return Err(Errno::INVAL);
    } else if header.length() > MAX_DATAGRAM {
        return Err(Errno::MSGSIZE);
    }
    let parts = header.buffers.iter().map(|&[start, length]| call.bytes(start, length as usize));
    let payload = parts.collect::<Result<Vec<_>>>()?.concat();
    datagrams.send_written(&mut vec![0; MAX_DATAGRAM], true);
    let outcome = if header.name == 0 || header.name_length == 0 {
        lock(&datagrams.state).peer.as_ref().ok_or(Errno::DESTADDRREQ)?;
        send(&datagrams.real, &payload, AT_ONCE)
    } else {
        let address = read_address(call, header.name, header.name_length)?;
        let route = route_datagrams(call, datagrams, &address)?;
        sendto(&datagrams.real, &payload, AT_ONCE, route.address())
            .map_err(|error| refusal_or(call, &address, error))
    };
    // The session's end is always writable, so a caller that was told to wait would spin.
    outcome.or_else(|error| if error == Errno::AGAIN { Ok(payload.len()) } else { Err(error) })
}

/// A datagram that has been copied to the caller.
struct Received {
    /// What the call returns.
    length: usize,
    is_cut: bool,
    source: Address,
}

pub fn receive_from(call: &Call) -> Answer {
    let Some(datagrams) = datagrams_of(call) else { return Ok(Reply::Continue) };
    let [_, buffer, length, _, name, name_length] = call.arguments;
    let header = Header { buffers: vec![[buffer, length]], ..Header::default() };
    receive(call, datagrams, header, call.int(3), move |call, received| {
        write_address(call, &received.source, (name, name_length)).map(|()| received.length)
    })
}

pub fn receive_message(call: &Call) -> Answer {
    receive_into_header(call, call.int(2), |_, length| Ok(length))
}

/// A batch may be shorter than was asked for, and here it is always of one.
pub fn receive_messages(call: &Call) -> Answer {
    if call.int(2) == 0 {
        return Ok(Reply::Continue);
    }
    receive_into_header(call, call.int(3), |call, length| {
        call.write(call.arguments[1].wrapping_add(MESSAGE_LENGTH), &(length as u32).to_ne_bytes())
            .map(|()| 1)
    })
}

fn receive_into_header(
    call: &Call,
    flags: i32,
    result: fn(&Call, usize) -> Result<usize>,
) -> Answer {
    let Some(datagrams) = datagrams_of(call) else { return Ok(Reply::Continue) };
    let (start, header) = (call.arguments[1], Header::read(call, call.arguments[1])?);
    let name = header.name;
    receive(call, datagrams, header, flags, move |call, received| {
        if name != 0 {
            write_address(call, &received.source, (name, start.wrapping_add(NAME_LENGTH)))?;
        }
        call.write(start.wrapping_add(CONTROL_LENGTH), &[0; 8])?;
        let flags = if received.is_cut { libc::MSG_TRUNC } else { 0 };
        call.write(start.wrapping_add(FLAGS), &flags.to_ne_bytes())?;
        result(call, received.length)
    })
}

fn receive(
    call: &Call,
    datagrams: Arc<Datagrams>,
    header: Header,
    flags: i32,
    finish: impl FnOnce(&Call, Received) -> Result<usize> + Send + 'static,
) -> Answer {
    if flags & libc::MSG_ERRQUEUE != 0 {
        return Err(Errno::AGAIN);
    }
    let blocks = flags & libc::MSG_DONTWAIT == 0
        && !fcntl_getfl(&datagrams.inner)?.contains(OFlags::NONBLOCK);
    match take(call, &datagrams, &header, flags) {
        Err(Errno::AGAIN) if blocks => later(move |call| {
            let received =
                call.blocking(socket_timeout(&datagrams.inner, Timeout::Recv)?, || {
                    poll(&mut [PollFd::new(&datagrams.inner, PollFlags::IN)], None)?;
                    // Another thread may have been quicker.
                    take(call, &datagrams, &header, flags)
                        .map_err(|error| if error == Errno::AGAIN { Errno::INTR } else { error })
                })?;
            Ok(Reply::Value(finish(call, received)? as i64))
        }),
        received => Ok(Reply::Value(finish(call, received?)? as i64)),
    }
}

fn take(call: &Call, datagrams: &Datagrams, header: &Header, flags: i32) -> Result<Received> {
    let (bytes, whole, source) = datagrams.receive(header.length(), flags & libc::MSG_PEEK != 0)?;
    let mut rest = &bytes[..];
    for &[start, room] in &header.buffers {
        let (part, after) = rest.split_at(rest.len().min(room as usize));
        call.write(start, part)?;
        rest = after;
    }
    let length = if flags & libc::MSG_TRUNC == 0 { bytes.len() } else { whole };
    Ok(Received { length, is_cut: whole > bytes.len(), source })
}
