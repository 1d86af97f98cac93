//! Socket addresses. What is decided on is parsed from the caller's bytes, and what the kernel is given
//! is encoded from that again.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};

use rustix::io::{Errno, Result};
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{SocketAddrAny, SocketAddrUnix};

use crate::caller_name::unix_address;

/// The size of `struct sockaddr_storage`.
pub const MAX_LENGTH: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Inet(SocketAddr),
    /// `AF_UNSPEC`. It dissolves a connection, and elsewhere an IPv4 socket takes it for its own family.
    Unspecified(Option<SocketAddr>),
    Path(Vec<u8>),
    Abstract(Vec<u8>),
    /// Of a Unix socket.
    Unnamed,
    Netlink {
        port: u32,
        groups: u32,
    },
}

impl Address {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let (&family, rest) = bytes.split_first_chunk().ok_or(Errno::INVAL)?;
        let field = |start: usize| rest.get(start..)?.first_chunk::<4>().copied();
        let port = || rest.first_chunk().copied().map(u16::from_be_bytes);
        let v4 = || {
            let address = SocketAddrV4::new(Ipv4Addr::from(field(2)?), port()?);
            (bytes.len() >= 16).then_some(address.into())
        };
        let v6 = || {
            let address = Ipv6Addr::from(*rest.get(6..)?.first_chunk::<16>()?);
            Some(
                SocketAddrV6::new(address, port()?, 0, field(22).map_or(0, u32::from_ne_bytes))
                    .into(),
            )
        };
        let word = |start: usize| field(start).map(u32::from_ne_bytes).ok_or(Errno::INVAL);
        match (u16::from_ne_bytes(family).into(), rest) {
            (libc::AF_UNSPEC, _) => Ok(Self::Unspecified(v4())),
            (libc::AF_INET, _) => v4().map(Self::Inet).ok_or(Errno::INVAL),
            (libc::AF_INET6, _) => v6().map(Self::Inet).ok_or(Errno::INVAL),
            (libc::AF_UNIX, []) => Ok(Self::Unnamed),
            (libc::AF_UNIX, [0, name @ ..]) => Ok(Self::Abstract(name.to_vec())),
            (libc::AF_UNIX, path) => {
                Ok(Self::Path(path.iter().copied().take_while(|&byte| byte != 0).collect()))
            }
            (libc::AF_NETLINK, _) => Ok(Self::Netlink { port: word(2)?, groups: word(6)? }),
            _ => Err(Errno::AFNOSUPPORT),
        }
    }

    /// As the kernel would write it for the caller.
    pub fn encode(&self) -> Vec<u8> {
        let with = |family: i32, parts: &[&[u8]]| {
            [&(family as u16).to_ne_bytes()[..], &parts.concat()].concat()
        };
        match self {
            Self::Inet(SocketAddr::V4(v4)) => {
                with(libc::AF_INET, &[&v4.port().to_be_bytes(), &v4.ip().octets(), &[0; 8]])
            }
            Self::Inet(SocketAddr::V6(v6)) => with(
                libc::AF_INET6,
                &[
                    &v6.port().to_be_bytes(),
                    &[0; 4],
                    &v6.ip().octets(),
                    &v6.scope_id().to_ne_bytes(),
                ],
            ),
            Self::Path(path) => with(libc::AF_UNIX, &[path, &[0]]),
            Self::Abstract(name) => with(libc::AF_UNIX, &[&[0], name]),
            Self::Unnamed => with(libc::AF_UNIX, &[]),
            Self::Unspecified(_) | Self::Netlink { .. } => with(libc::AF_UNSPEC, &[]),
        }
    }

    pub fn for_kernel(&self) -> Result<SocketAddrAny> {
        Ok(match self {
            Self::Inet(address) | Self::Unspecified(Some(address)) => (*address).into(),
            Self::Path(path) => SocketAddrUnix::new(&path[..])?.into(),
            Self::Abstract(name) => SocketAddrUnix::new_abstract_name(name)?.into(),
            Self::Netlink { port, groups } => SocketAddrNetlink::new(*port, *groups).into(),
            Self::Unnamed | Self::Unspecified(None) => return Err(Errno::INVAL),
        })
    }

    pub fn from_kernel(address: Option<SocketAddrAny>) -> Self {
        let Some(address) = address else { return Self::Unnamed };
        if let Ok(inet) = SocketAddr::try_from(address.clone()) {
            return Self::Inet(inet);
        }
        let Some(unix) = unix_address(address) else { return Self::Unnamed };
        match (unix.abstract_name(), unix.path_bytes()) {
            (Some(name), _) => Self::Abstract(name.to_vec()),
            (_, Some(path)) => Self::Path(path.to_vec()),
            _ => Self::Unnamed,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_read_back_as_it_was_written_and_no_prefix_of_it_panics() {
        for address in [
            Address::Inet("192.0.2.1:443".parse().unwrap()),
            Address::Inet("[fe80::1%3]:53".parse().unwrap()),
            Address::Path(b"/run/a".to_vec()),
            Address::Abstract(b"a\0b".to_vec()),
            Address::Unnamed,
        ] {
            let bytes = address.encode();
            assert_eq!(Address::parse(&bytes).as_ref(), Ok(&address));
            (0..bytes.len()).for_each(|length| drop(Address::parse(&bytes[..length])));
        }
    }
}
