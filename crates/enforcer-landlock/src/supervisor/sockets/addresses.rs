//! Binding, listening and connecting.

use std::ffi::CString;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use drp_common::event::Subject;
use drp_common::peer::Transport;
use drp_common::verdict::Operation::{Connect, Write};
use drp_privsep::lock;
use rustix::fs::{FileType, OFlags, fcntl_getfl};
use rustix::io::{Errno, Result};
use rustix::net::sockopt::{Timeout, socket_domain, socket_timeout};
use rustix::net::{AddressFamily, Shutdown, connect_unspec, getsockname, shutdown};

use super::create::{datagrams_of, foreign, socket_of};
use super::listeners::{self, ESTABLISHED, SYN_SENT};
use super::listening;
use super::peers::{self, Route, read_address, write_address};
use crate::supervisor::address::Address;
use crate::supervisor::call::{Answer, Call, Reply, SUCCESS, later};
use crate::supervisor::datagrams::{Datagrams, MAX_DATAGRAM};
use crate::supervisor::resolve::{Entry, open_entry, path_to};
use crate::supervisor::socket_table::Socket;
use crate::{caller_name, domain, proc};

pub fn bind(call: &Call) -> Answer {
    let address = read_address(call, call.arguments[1], call.int(2))?;
    let socket = socket_of(call)?.1;
    match address {
        // This waits for other sessions' renames.
        Address::Path(_) => later(move |call| bind_socket(call, socket, address)),
        _ => bind_socket(call, socket, address),
    }
}

fn bind_socket(call: &Call, socket: Option<Socket>, address: Address) -> Answer {
    match socket {
        Some(Socket::Unused(socket)) => bind_to(call, &socket, &address),
        Some(Socket::Datagrams(datagrams)) => {
            // UDP has no `listen`: a socket that chooses its port is a listener.
            if let Address::Inet(local) | Address::Unspecified(Some(local)) = address
                && local.port() != 0
            {
                listening::authorize(call, &datagrams.real, Transport::Udp, local)?;
            }
            bind_to(call, &datagrams.real, &address)
        }
        Some(_) => Err(Errno::INVAL),
        None => Err(foreign(call)),
    }
    .and(SUCCESS)
}

fn bind_to(call: &Call, socket: &OwnedFd, address: &Address) -> Result<()> {
    let local = match address {
        Address::Path(path) if socket_domain(socket)? == AddressFamily::UNIX => {
            return bind_to_path(call, socket, path);
        }
        Address::Path(_) => return Err(Errno::INVAL),
        Address::Abstract(name) => peers::private_name(call, name),
        Address::Unnamed => peers::private_name(call, &caller_name::encode(0, call.tid)),
        other => other.clone(),
    };
    let (local, table) = (local.for_kernel()?, &call.sandbox.sockets);
    // The lock keeps this out from between `listen` and its decision.
    let attempt = || (table.lock(), rustix::net::bind(socket, &local)).1;
    attempt().or_else(|error| match error {
        // The supervisor may still have its copy of a socket that the session has closed.
        Errno::ADDRINUSE => {
            table.sweep();
            attempt()
        }
        _ => Err(error),
    })
}

fn bind_to_path(call: &Call, socket: &OwnedFd, path: &[u8]) -> Result<()> {
    let text = CString::new(path).map_err(|_| Errno::INVAL)?;
    let entry = call.entry(call.path_from(libc::AT_FDCWD, text)?)?;
    if entry.existing.is_some() {
        return Err(Errno::ADDRINUSE);
    } else if entry.has_slash {
        return Err(Errno::NOENT);
    }
    call.authorize(&[(Write, &call.name_in(&entry, Write)?)])?;
    let _turn = call.supervisor.stop_renames()?;
    call.creating(|| bind_in(call, socket, &entry, path))?;
    let made = open_entry(&entry.directory, &entry.leaf)?;
    if made.kind() == FileType::Socket {
        call.sandbox.makers.note(made);
    }
    Ok(())
}

/// There is no `bindat`, and a socket keeps the path that it was bound with, which servers read back and
/// give to their clients. So the directory's real path is used, which has no link in it to swap.
/// No session can rename meanwhile, and Landlock holds the call to that directory.
fn bind_in(call: &Call, socket: &OwnedFd, entry: &Entry, given: &[u8]) -> Result<()> {
    let bind = |path: Vec<u8>| rustix::net::bind(socket, &Address::Path(path).for_kernel()?);
    let below = |directory: &[u8]| [directory, b"/", entry.leaf.as_bytes()].concat();
    if given == entry.leaf.as_bytes() {
        rustix::process::fchdir(&entry.directory)?;
        let bound = bind(given.to_vec());
        return rustix::process::chdir("/").and(bound);
    }
    let real = below(&call.raw_path(&entry.directory)?);
    let confined = || {
        domain::bind_only_in(&entry.directory).map_err(|_| Errno::ACCESS).and_then(|()| bind(real))
    };
    let by_real_path = std::thread::scope(|scope| {
        std::thread::Builder::new().spawn_scoped(scope, confined).ok()?.join().ok()
    });
    match by_real_path {
        Some(Ok(())) => Ok(()),
        _ => bind(below(path_to(&entry.directory).as_bytes())),
    }
}

pub fn listen(call: &Call) -> Answer {
    let (inode, socket) = match socket_of(call)? {
        (inode, Some(Socket::Unused(socket))) => (inode, socket),
        (_, Some(Socket::Listening)) => return SUCCESS,
        (_, Some(Socket::Datagrams(_))) => return Err(Errno::OPNOTSUPP),
        (_, Some(Socket::Connected { .. })) => return Err(Errno::INVAL),
        (_, None) => return Err(foreign(call)),
    };
    let mut sockets = call.sandbox.sockets.lock();
    let before = peers::local_address(&socket).ok();
    if let Some(local) = before {
        listening::authorize(call, &socket, Transport::Tcp, local)?;
    }
    rustix::net::listen(&*socket, call.int(1))?;
    // After a connection has failed, a socket still shows the port that it has given up.
    if before.is_some_and(|local| local.port() != 0) && peers::local_address(&socket).ok() != before
    {
        return shutdown(&*socket, Shutdown::Both).and(Err(Errno::INVAL));
    }
    sockets.insert(inode, Socket::Listening);
    SUCCESS
}

pub fn connect(call: &Call) -> Answer {
    let address = read_address(call, call.arguments[1], call.int(2))?;
    match socket_of(call)? {
        (inode, Some(Socket::Unused(socket))) => connect_stream(call, inode, socket, address),
        (_, Some(Socket::Datagrams(datagrams))) => connect_datagrams(call, &datagrams, address),
        // Some programs ask how a connection has fared by connecting again.
        (inode, Some(Socket::Connected { is_tcp: true, .. })) => {
            Err(match listeners::state_of(inode) {
                Some(SYN_SENT) => Errno::ALREADY,
                Some(ESTABLISHED..) => Errno::ISCONN,
                _ => Errno::CONNREFUSED,
            })
        }
        (_, Some(_)) => Err(Errno::ISCONN),
        (_, None) => Err(foreign(call)),
    }
}

fn connect_stream(call: &Call, inode: u64, socket: Arc<OwnedFd>, address: Address) -> Answer {
    if matches!(address, Address::Unspecified(_)) {
        return connect_unspec(&*socket).and(SUCCESS);
    }
    let route = peers::route(call, &socket, Transport::Tcp, &address)?;
    // The session can change the socket's mode at any time, so every attempt has a thread of its own.
    later(move |call| {
        let blocks = !fcntl_getfl(&*socket)?.contains(OFlags::NONBLOCK);
        let timeout = socket_timeout(&*socket, Timeout::Send)?;
        let is_tcp = matches!(address, Address::Inet(_));
        let outcome =
            match call.blocking(timeout, || rustix::net::connect(&*socket, route.address())) {
                Err(Errno::AGAIN) if blocks && is_tcp => Err(Errno::INPROGRESS),
                Err(Errno::CONNREFUSED) => Err(refusal_or(call, &address, Errno::CONNREFUSED)),
                outcome => outcome,
            };
        if matches!(outcome, Ok(()) | Err(Errno::INPROGRESS)) {
            let relayed = route.detour.map(|detour| detour.wanted);
            call.sandbox.sockets.lock().insert(inode, Socket::Connected { is_tcp, relayed });
        } else if let Some(detour) = route.detour {
            call.supervisor.steering.withdraw((Transport::Tcp, detour.source));
        }
        outcome.and(SUCCESS)
    })
}

/// A session has abstract names of its own. If the one that it wants is taken outside, it is told why
/// that is out of its reach.
pub fn refusal_or(call: &Call, address: &Address, error: Errno) -> Errno {
    let Address::Abstract(name) = address else { return error };
    let ending = [b" @", &name[..]].concat();
    let listed = proc::read_bytes(call.tid, "net/unix").unwrap_or_default();
    if !listed.split(|&byte| byte == b'\n').any(|line| line.ends_with(&ending)) {
        return error;
    }
    call.never(Subject::AbstractSocket, Connect);
    Errno::ACCESS
}

fn connect_datagrams(call: &Call, datagrams: &Datagrams, address: Address) -> Answer {
    // What was written for the peer so far must not go to the next.
    datagrams.send_written(&mut vec![0; MAX_DATAGRAM], true);
    let peer = if matches!(address, Address::Unspecified(_)) {
        datagrams.withdraw();
        connect_unspec(&datagrams.real).map(|()| None)?
    } else {
        let route = route_datagrams(call, datagrams, &address)?;
        rustix::net::connect(&datagrams.real, route.address())
            .map_err(|error| refusal_or(call, &address, error))?;
        Some(address)
    };
    lock(&datagrams.state).peer = peer;
    SUCCESS
}

pub fn route_datagrams(call: &Call, datagrams: &Datagrams, address: &Address) -> Result<Route> {
    let route = peers::route(call, &datagrams.real, Transport::Udp, address)?;
    if let Some(detour) = route.detour {
        let mut state = lock(&datagrams.state);
        state.relayed = Some((detour.relay, detour.wanted));
        if !state.announced.contains(&detour.source) {
            state.announced.push(detour.source);
        }
    }
    Ok(route)
}

fn answer_with(call: &Call, address: &Address) -> Answer {
    write_address(call, address, (call.arguments[1], call.arguments[2])).and(SUCCESS)
}

pub fn own_name(call: &Call) -> Answer {
    let Some(datagrams) = datagrams_of(call) else { return Ok(Reply::Continue) };
    answer_with(call, &Address::from_kernel(Some(getsockname(&datagrams.real)?)))
}

/// Shows the session the peer that it asked for, where it would see the relay. Nothing is decided here.
pub fn peer_name(call: &Call) -> Answer {
    match socket_of(call)?.1 {
        Some(Socket::Connected { relayed: Some(wanted), .. }) => {
            answer_with(call, &Address::Inet(wanted))
        }
        Some(Socket::Datagrams(datagrams)) => {
            let peer = lock(&datagrams.state).peer.clone();
            answer_with(call, &peer.ok_or(Errno::NOTCONN)?)
        }
        _ => Ok(Reply::Continue),
    }
}
