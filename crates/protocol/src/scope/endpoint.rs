//! Network resources: `tcp://HOST:PORT` and `udp://HOST:PORT`.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;

use drp_common::peer::{KEY_MAX, Peer, Transport};

use super::{Component, Glob, SyntaxError, syntax};

/// The host part of an [`Endpoint`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    /// `*`.
    Any,
    /// `localhost`: `127.0.0.1` and `::1`.
    Localhost,
    /// `localhost` in a boundary: all of `127.0.0.0/8`, and `::1`.
    Loopback,
    /// An address, or a block in CIDR notation.
    Block {
        /// The first address.
        address: IpAddr,
        /// How many of its bits are fixed.
        prefix: u32,
    },
    /// A DNS name in lower case. It may begin with `*.`, for any name below the rest.
    Name(String),
}

/// A set of peers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// TCP or UDP.
    pub transport: Transport,
    /// Which hosts.
    pub host: Host,
    /// Which ports.
    pub ports: RangeInclusive<u16>,
}

const LOOPBACK: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];

impl Endpoint {
    /// Parses `HOST:PORT`.
    pub fn parse(transport: Transport, text: &str) -> Result<Self, SyntaxError> {
        let Some((host, ports)) = text.rsplit_once(':').filter(|(_, ports)| !ports.contains(']'))
        else {
            return syntax("it has no port; write `HOST:443`, or `HOST:*` for any");
        };
        Ok(Self { transport, host: parse_host(host)?, ports: parse_ports(ports)? })
    }

    /// The one peer that a key of [`drp_common::peer`] stands for.
    pub fn from_key(key: &[u8]) -> Option<Self> {
        let ([transport, family], rest) = key.split_first_chunk()?;
        let (address, port) = str::from_utf8(rest).ok()?.split_once('/')?;
        let address = u128::from_str_radix(address, 16).ok()?;
        let address = match family {
            b'4' => IpAddr::V4(u32::try_from(address).ok()?.into()),
            _ => IpAddr::V6(address.into()),
        };
        let transport =
            [Transport::Tcp, Transport::Udp].into_iter().find(|&t| t as u8 == *transport)?;
        let port = u16::from_str_radix(port, 16).ok()?;
        Some(Self::at(transport, SocketAddr::new(address, port)))
    }

    /// One address and port.
    pub fn at(transport: Transport, socket: SocketAddr) -> Self {
        let (address, port) = (socket.ip().to_canonical(), socket.port());
        Self {
            transport,
            host: Host::Block { address, prefix: width(address) },
            ports: port..=port,
        }
    }

    /// One name and port.
    pub fn named(transport: Transport, name: &str, port: u16) -> Self {
        Self { transport, host: Host::Name(name.to_owned()), ports: port..=port }
    }

    /// The address and port, if this is exactly one of each. `localhost` counts as `127.0.0.1`.
    pub fn as_address(&self) -> Option<SocketAddr> {
        let address = match self.host {
            Host::Localhost => LOOPBACK[0],
            Host::Block { address, prefix } if prefix == width(address) => address,
            _ => return None,
        };
        self.as_port().map(|port| SocketAddr::new(address, port))
    }

    /// The name, if the host is given by one.
    pub fn name(&self) -> Option<&str> {
        if let Host::Name(name) = &self.host { Some(name) } else { None }
    }

    /// The port, if this is exactly one.
    pub fn as_port(&self) -> Option<u16> {
        (self.ports.start() == self.ports.end()).then_some(*self.ports.start())
    }

    /// The key of [`drp_common::peer`], if this is exactly one address and port.
    pub fn key(&self, is_destination: bool) -> Option<Vec<u8>> {
        let socket = self.as_address()?;
        let address = address_words(socket.ip());
        let peer = Peer { address, port: socket.port(), transport: self.transport };
        let mut key = [0; KEY_MAX];
        let length = if is_destination { peer.as_destination() } else { peer }.write_key(&mut key);
        Some(key[..length].to_vec())
    }

    /// Whether this set holds `peer`, which is one host and port.
    pub fn contains(&self, peer: &Self) -> bool {
        self.has_host_of(peer)
            && self.transport == peer.transport
            && self.ports.contains(peer.ports.start())
    }

    /// The same, whatever the transport and port.
    pub fn has_host_of(&self, peer: &Self) -> bool {
        match (&self.host, &peer.host, peer.as_address()) {
            (Host::Any, ..) => true,
            (Host::Name(pattern), Host::Name(name), _) => match pattern.strip_prefix('*') {
                Some(suffix) => name.ends_with(suffix),
                None => name == pattern,
            },
            (_, _, Some(socket)) => self.blocks().into_iter().any(|(address, prefix)| {
                address.is_ipv4() == socket.is_ipv4()
                    && first_address(socket.ip(), prefix) == bits(address)
            }),
            _ => false,
        }
    }

    /// Patterns that together match the keys of this set. Their leading slash is not matched.
    pub fn key_patterns(&self) -> Vec<Glob> {
        let ports = hex_patterns((*self.ports.start()).into(), (*self.ports.end()).into(), 4);
        let mut patterns = Vec::new();
        for (address, prefix) in self.blocks() {
            let last = bits(address) | host_mask(address, prefix);
            let family = if address.is_ipv4() { b'4' } else { b'6' };
            for mut pieces in hex_patterns(bits(address), last, width(address) / 4) {
                pieces[0].splice(0..0, [self.transport as u8, family]);
                let with_port = |port: &Vec<Vec<u8>>| {
                    Glob(vec![Component::Name(pieces.clone()), Component::Name(port.clone())])
                };
                patterns.extend(ports.iter().map(with_port));
            }
        }
        patterns
    }

    pub(crate) fn blocks(&self) -> Vec<(IpAddr, u32)> {
        match self.host {
            Host::Any => vec![(Ipv4Addr::UNSPECIFIED.into(), 0), (Ipv6Addr::UNSPECIFIED.into(), 0)],
            Host::Localhost => LOOPBACK.map(|address| (address, width(address))).to_vec(),
            Host::Loopback => vec![(Ipv4Addr::new(127, 0, 0, 0).into(), 8), (LOOPBACK[1], 128)],
            Host::Block { address, prefix } => vec![(address, prefix)],
            Host::Name(_) => Vec::new(),
        }
    }
}

/// An address as [`Peer::address`] holds it.
pub fn address_words(address: IpAddr) -> [u32; 4] {
    let octets = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    std::array::from_fn(|word| u32::from_ne_bytes(octets.as_chunks().0[word]))
}

/// Covers `first..=last` with hex prefixes, each as the pieces of a [`Component::Name`].
fn hex_patterns(mut first: u128, last: u128, digits: u32) -> Vec<Vec<Vec<u8>>> {
    let mut patterns = Vec::new();
    loop {
        let span = |free: u32| u128::MAX.checked_shr(128 - 4 * free).unwrap_or(0);
        let fits = |&free: &u32| first & span(free) == 0 && first | span(free) <= last;
        let free = (0..=digits).rev().find(fits).unwrap_or(0);
        let mut fixed = format!("{first:0width$x}", width = digits as usize).into_bytes();
        fixed.truncate((digits - free) as usize);
        patterns.push(if free == 0 { vec![fixed] } else { vec![fixed, Vec::new()] });
        if first | span(free) >= last {
            return patterns;
        }
        first = (first | span(free)) + 1;
    }
}

fn width(address: IpAddr) -> u32 {
    if address.is_ipv4() { 32 } else { 128 }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

fn host_mask(address: IpAddr, prefix: u32) -> u128 {
    u128::MAX.checked_shr(128 - width(address) + prefix).unwrap_or(0)
}

fn first_address(address: IpAddr, prefix: u32) -> u128 {
    bits(address) & !host_mask(address, prefix)
}

fn parse_ports(text: &str) -> Result<RangeInclusive<u16>, SyntaxError> {
    let (first, last) =
        if text == "*" { ("0", "65535") } else { text.split_once('-').unwrap_or((text, text)) };
    match (first.parse(), last.parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => syntax("the port must be a number up to 65535, a range such as `8000-8099`, or `*`"),
    }
}

fn parse_host(text: &str) -> Result<Host, SyntaxError> {
    let text = text.to_ascii_lowercase();
    let (address, prefix) = text.split_once('/').map_or((&*text, None), |(a, p)| (a, Some(p)));
    let address: Option<IpAddr> = match address.strip_prefix('[') {
        Some(inner) => inner.strip_suffix(']').and_then(|inner| inner.parse().ok()).map(IpAddr::V6),
        None => address.parse().ok().map(IpAddr::V4),
    };
    match (address, text.as_str()) {
        (Some(address), _) => parse_block(address, prefix),
        (_, "*") => Ok(Host::Any),
        (_, "localhost") => Ok(Host::Localhost),
        (_, name) if is_host_name(name.strip_prefix("*.").unwrap_or(name)) => Ok(Host::Name(text)),
        _ => syntax(
            "the host must be a name in ASCII, an address such as `192.0.2.1` or `[::1]`, a block \
             such as `10.0.0.0/8` or `[fd00::]/8`, or `*`",
        ),
    }
}

fn parse_block(address: IpAddr, prefix: Option<&str>) -> Result<Host, SyntaxError> {
    let prefix = match prefix.map_or(Ok(width(address)), str::parse) {
        Ok(prefix) if prefix <= width(address) => prefix,
        _ => return syntax(format!("the prefix length must be at most {}", width(address))),
    };
    if first_address(address, prefix) != bits(address) {
        return syntax("the address has bits set past its prefix; write the block's first address");
    }
    // The kernel treats a mapped address as the IPv4 address that it is.
    let canonical = address.to_canonical();
    Ok(Host::Block { address: canonical, prefix: prefix - (width(address) - width(canonical)) })
}

/// Whether this is a host's name in ASCII. A last label that begins with a digit is refused, since resolvers read `127.1` as an address.
pub fn is_host_name(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let last = name.rsplit('.').next().unwrap_or(name);
    name.len() <= 253 && name.split('.').all(is_label) && last.starts_with(char::is_alphabetic)
}

impl fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.transport == Transport::Tcp { "tcp" } else { "udp" };
        let host = match &self.host {
            Host::Any => "*".to_owned(),
            Host::Localhost | Host::Loopback => "localhost".to_owned(),
            Host::Name(name) => name.clone(),
            &Host::Block { address, prefix } => {
                let first =
                    if address.is_ipv4() { address.to_string() } else { format!("[{address}]") };
                if prefix == width(address) { first } else { format!("{first}/{prefix}") }
            }
        };
        match (*self.ports.start(), *self.ports.end()) {
            (0, u16::MAX) => write!(formatter, "{scheme}://{host}:*"),
            (first, last) if first == last => write!(formatter, "{scheme}://{host}:{first}"),
            (first, last) => write!(formatter, "{scheme}://{host}:{first}-{last}"),
        }
    }
}
