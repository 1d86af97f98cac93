//! What supervisors and the relay tell each other, as files in the private runtime directory.
//!
//! | File | Made by | Says |
//! |---|---|---|
//! | `ports` | The relay, which keeps it locked | Where it listens |
//! | `named-SANDBOX-ADDRESS` | The relay | A granted name was resolved to this address |
//! | `call-TRANSPORT-SOURCE` | A supervisor | Whose socket this is, and which peer it wants |
//!
//! The last two are symbolic links, whose target is written and read in one step.

use std::fs::File;
use std::io::{self, Write as _};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::os::fd::OwnedFd;

use anyhow::Context as _;
use drp_common::peer::Transport;
use drp_common::relay::{DOORS, door};
use drp_enforcer::{Listeners, SandboxId, Steering};
use rustix::fs::{
    AtFlags, FlockOperation, Mode, OFlags, flock, openat, readlinkat, renameat, symlinkat, unlinkat,
};
use rustix::io::{Errno, pread};

use crate::runtime_dir::RuntimeDir;

/// The directory in which those files are.
pub struct FileSteering {
    directory: OwnedFd,
    /// Only the relay has it.
    _ports: Option<File>,
}

fn named_file(sandbox: SandboxId, address: IpAddr) -> String {
    format!("named-{sandbox}-{}", address.to_canonical())
}

fn call_file(transport: Transport, source: SocketAddr) -> String {
    format!("call-{}-{}-{}", transport as u8 as char, source.ip().to_canonical(), source.port())
}

impl FileSteering {
    /// For a supervisor.
    pub(crate) fn open(runtime: &RuntimeDir) -> io::Result<Self> {
        Ok(Self { directory: File::open(runtime.private())?.into(), _ports: None })
    }

    /// For the relay: makes its sockets, and has new traffic steered to them.
    pub fn listen(directory: OwnedFd) -> anyhow::Result<(Self, Listeners)> {
        let (mut listeners, mut ports) = (Listeners::default(), [[0; 2]; DOORS as usize]);
        for address in [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)] {
            let listener = match TcpListener::bind((address, 0)) {
                // The host has IPv6 turned off.
                Err(_) if address.is_ipv6() => continue,
                listener => listener.context("cannot listen on loopback; bring `lo` up")?,
            };
            let socket = UdpSocket::bind((address, 0))?;
            rustix::net::listen(&listener, 4096)?;
            listener.set_nonblocking(true)?;
            socket.set_nonblocking(true)?;
            let bound =
                [(Transport::Tcp, listener.local_addr()?), (Transport::Udp, socket.local_addr()?)];
            for (transport, local) in bound {
                ports[door(transport, address.is_ipv4()) as usize] = local.port().to_ne_bytes();
            }
            listeners.streams.push(listener);
            listeners.datagrams.push(socket);
        }
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | OFlags::CLOEXEC;
        let mut file = File::from(openat(&directory, "ports.new", flags, Mode::from(0o600))?);
        file.lock()?;
        file.write_all(ports.as_flattened())?;
        renameat(&directory, "ports.new", &directory, "ports")?;
        Ok((Self { directory, _ports: Some(file) }, listeners))
    }

    /// Where the relay takes traffic for `peer`. `None` if it has gone, since anyone may have its port.
    pub(crate) fn relay_for(&self, transport: Transport, peer: SocketAddr) -> Option<SocketAddr> {
        let file = openat(&self.directory, "ports", OFlags::CLOEXEC, Mode::empty()).ok()?;
        if flock(&file, FlockOperation::NonBlockingLockShared) != Err(Errno::WOULDBLOCK) {
            return None;
        }
        let (mut port, is_v4) = ([0; 2], peer.ip().to_canonical().is_ipv4());
        pread(&file, &mut port, 2 * u64::from(door(transport, is_v4))).ok()?;
        let address: IpAddr = match (peer, is_v4) {
            (SocketAddr::V4(_), _) => Ipv4Addr::LOCALHOST.into(),
            (SocketAddr::V6(_), true) => Ipv4Addr::LOCALHOST.to_ipv6_mapped().into(),
            (SocketAddr::V6(_), false) => Ipv6Addr::LOCALHOST.into(),
        };
        Some(SocketAddr::new(address, u16::from_ne_bytes(port))).filter(|relay| relay.port() != 0)
    }

    pub(crate) fn is_named(&self, sandbox: SandboxId, address: IpAddr) -> bool {
        readlinkat(&self.directory, named_file(sandbox, address), Vec::new()).is_ok()
    }

    /// Tells the relay whose traffic will come from `source`, which the caller must have bound.
    pub(crate) fn announce(
        &self,
        (transport, source): (Transport, SocketAddr),
        sandbox: SandboxId,
        wanted: SocketAddr,
    ) -> Result<(), Errno> {
        let wanted = SocketAddr::new(wanted.ip().to_canonical(), wanted.port());
        let name = call_file(transport, source);
        let draft = format!("{name}.new");
        let _ = unlinkat(&self.directory, &draft, AtFlags::empty());
        symlinkat(format!("{sandbox} {wanted}"), &self.directory, &draft)?;
        renameat(&self.directory, draft, &self.directory, name)
    }

    /// Undoes that, so that the next owner of the port is not taken for the session.
    pub(crate) fn withdraw(&self, (transport, source): (Transport, SocketAddr)) {
        let _ = unlinkat(&self.directory, call_file(transport, source), AtFlags::empty());
    }
}

impl Steering for FileSteering {
    fn caller(
        &self,
        source: SocketAddr,
        datagram: Option<&[u8]>,
    ) -> Option<(SandboxId, SocketAddr)> {
        let transport = if datagram.is_some() { Transport::Udp } else { Transport::Tcp };
        let text = readlinkat(&self.directory, call_file(transport, source), Vec::new()).ok()?;
        // A supervisor holds a UDP socket itself, and withdraws it before it closes it.
        if transport == Transport::Tcp {
            self.withdraw((transport, source));
        }
        let (sandbox, wanted) = text.to_str().ok()?.split_once(' ')?;
        Some((sandbox.parse().ok()?, wanted.parse().ok()?))
    }

    fn steer(&self, sandbox: SandboxId, address: IpAddr) -> io::Result<()> {
        match symlinkat("relay", &self.directory, named_file(sandbox, address)) {
            Err(Errno::EXIST) => Ok(()),
            made => Ok(made?),
        }
    }

    fn release(&self, sandbox: SandboxId, address: IpAddr) {
        let _ = unlinkat(&self.directory, named_file(sandbox, address), AtFlags::empty());
    }

    fn steered(&self) -> io::Result<Vec<(SandboxId, IpAddr)>> {
        let parse = |name: &str| {
            let (sandbox, address) = name.strip_prefix("named-")?.split_once('-')?;
            Some((sandbox.parse().ok()?, address.parse().ok()?))
        };
        let mut steered = Vec::new();
        for entry in rustix::fs::Dir::read_from(&self.directory)? {
            steered.extend(entry?.file_name().to_str().ok().and_then(parse));
        }
        Ok(steered)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_supervisor_and_a_relay_agree_until_the_relay_has_gone() {
        let directory = tempfile::tempdir().unwrap();
        let runtime = RuntimeDir::of_socket(&directory.path().join("socket"));
        runtime.reset().unwrap();
        let supervisor = FileSteering::open(&runtime).unwrap();
        let (relay, listeners) =
            FileSteering::listen(File::open(runtime.private()).unwrap().into()).unwrap();
        let (source, wanted): (SocketAddr, SocketAddr) =
            ("127.0.0.1:9".parse().unwrap(), "192.0.2.1:443".parse().unwrap());

        relay.steer(7, wanted.ip()).unwrap();
        assert!(supervisor.is_named(7, wanted.ip()) && !supervisor.is_named(8, wanted.ip()));
        assert_eq!(relay.steered().unwrap(), [(7, wanted.ip())]);
        let listening = listeners.streams[0].local_addr().ok();
        assert_eq!(supervisor.relay_for(Transport::Tcp, wanted), listening);
        supervisor.announce((Transport::Tcp, source), 7, wanted).unwrap();
        assert_eq!([(); 2].map(|()| relay.caller(source, None)), [Some((7, wanted)), None]);

        drop(relay);
        assert_eq!(supervisor.relay_for(Transport::Tcp, wanted), None);
    }
}
