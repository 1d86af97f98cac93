//! What a scope says about host names, and about the addresses that they lead to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use drp_common::peer::Transport::Tcp;
use drp_common::verdict::Operation::Connect;
use drp_common::verdict::Refusal;
use serde::{Deserialize, Serialize};

use crate::scope::{Boundary, Endpoint, Entry, Host, Resource, Rules, SyntaxError, Verb};

/// The rules of a scope about connecting over the network.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Written", try_from = "Written")]
pub struct Hosts {
    granted: Vec<Endpoint>,
    denied: Vec<Endpoint>,
    /// Names that resolve, and that each connection to needs approval.
    gated: Vec<Endpoint>,
}

/// What becomes of a DNS question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question {
    /// The name is granted. Connections to its addresses go through the relay.
    Granted,
    /// It is not, but the scope grants any host, so a question gives nothing more away.
    Open,
    /// It is neither forwarded nor answered.
    Refused(Refusal),
}

/// What becomes of an address that a granted name leads to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The session is told it, and may be steered to the relay for it.
    Public,
    /// It is not public, but is granted by address. The session is told it.
    Granted,
    /// It is neither, and is withheld. This peer would have to be granted.
    Private(Endpoint),
}

impl Hosts {
    /// Picks the rules out of a scope's.
    pub fn of(rules: &Rules) -> Self {
        let about_connecting = |resource: &Resource, verb: Option<&Verb>| match (resource, verb) {
            (Resource::Network(peers), None | Some(Verb::Kernel(Connect))) => Some(peers.clone()),
            _ => None,
        };
        let (grants, boundaries) = (rules.grants.iter(), rules.boundaries.iter());
        Self {
            granted: grants
                .filter_map(|rule| about_connecting(&rule.resource, Some(&rule.verb)))
                .collect(),
            denied: boundaries
                .filter_map(|rule| about_connecting(&rule.resource, rule.verb.as_ref()))
                .collect(),
            gated: Vec::new(),
        }
    }

    /// Adds what needs approval. An address that does is the kernel's to let through, so the relay
    /// never dials it.
    pub fn with_gates(mut self, gates: impl Iterator<Item = Boundary>) -> Self {
        for peers in Self::of(&Rules { grants: Vec::new(), boundaries: gates.collect() }).denied {
            if matches!(peers.host, Host::Name(_)) { &mut self.gated } else { &mut self.denied }
                .push(peers);
        }
        self
    }

    /// Whether a connection to a name needs approval.
    pub fn is_gated(&self, peer: &Endpoint) -> bool {
        self.gated.iter().any(|peers| peers.contains(peer))
    }

    /// Whether any host is granted by name.
    pub fn has_names(&self) -> bool {
        self.granted.iter().any(|peers| matches!(peers.host, Host::Name(_)))
    }

    /// The names with no wildcard that are granted for a port.
    pub fn exact_names(&self, port: u16) -> impl Iterator<Item = &str> {
        self.granted.iter().filter_map(move |peers| match &peers.host {
            Host::Name(name) if !name.starts_with('*') && peers.ports.contains(&port) => {
                Some(name.as_str())
            }
            _ => None,
        })
    }

    /// Checks one peer, by name or by address, against the grants and the boundaries.
    pub fn decide(&self, peer: &Endpoint) -> Result<(), Refusal> {
        if !self.granted.iter().any(|peers| peers.contains(peer)) {
            Err(Refusal::NotInScope)
        } else if self.denies(peer) {
            Err(Refusal::Boundary)
        } else {
            Ok(())
        }
    }

    /// Whether a boundary denies one peer.
    pub fn denies(&self, peer: &Endpoint) -> bool {
        self.denied.iter().any(|peers| peers.contains(peer))
    }

    /// Decides a question about `name`, which is in lower case.
    pub fn question(&self, name: &str) -> Question {
        if self.usable_port(name).is_some() {
            Question::Granted
        } else if self.grants_of(name).next().is_some() {
            Question::Refused(Refusal::Boundary)
        } else if self
            .granted
            .iter()
            .any(|peers| peers.host == Host::Any && self.usable_port_of(peers, name).is_some())
        {
            Question::Open
        } else {
            Question::Refused(Refusal::NotInScope)
        }
    }

    /// Decides an address that the granted `name` leads to.
    pub fn answer(&self, name: &str, address: IpAddr) -> Answer {
        if is_public(address) {
            return Answer::Public;
        }
        let at = |port: u16| Endpoint::at(Tcp, SocketAddr::new(address, port));
        let by_address = self.granted.iter().filter(|peers| peers.has_host_of(&at(0)));
        // Where two ranges meet, the later of their first ports is in both.
        let mut shared_ports = by_address.flat_map(|peers| {
            self.grants_of(name).map(|named| *peers.ports.start().max(named.ports.start()))
        });
        let is_usable = |port: u16| {
            self.decide(&at(port)).is_ok() && self.decide(&Endpoint::named(Tcp, name, port)).is_ok()
        };
        match shared_ports.any(is_usable) {
            true => Answer::Granted,
            false => Answer::Private(at(self.usable_port(name).unwrap_or_default())),
        }
    }

    fn grants_of(&self, name: &str) -> impl Iterator<Item = &Endpoint> {
        let peer = Endpoint::named(Tcp, name, 0);
        self.granted.iter().filter(move |peers| {
            matches!(peers.host, Host::Name(_))
                && peers.transport == Tcp
                && peers.has_host_of(&peer)
        })
    }

    fn usable_port(&self, name: &str) -> Option<u16> {
        self.grants_of(name).find_map(|peers| self.usable_port_of(peers, name))
    }

    /// A port at which a grant lets `name` be reached. The lowest begins it or follows a boundary.
    fn usable_port_of(&self, peers: &Endpoint, name: &str) -> Option<u16> {
        let after_boundaries =
            self.denied.iter().filter_map(|peers| peers.ports.end().checked_add(1));
        [*peers.ports.start()]
            .into_iter()
            .chain(after_boundaries)
            .filter(|port| peers.ports.contains(port))
            .find(|&port| !self.denies(&Endpoint::named(peers.transport, name, port)))
    }
}

/// Whether an address is one of the Internet's. The blocks for documentation count, as nothing is
/// there to protect.
pub fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    }
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    !matches!(
        address.octets(),
        [0 | 10 | 127 | 224.., ..]
            | [100, 64..=127, ..]
            | [169, 254, ..]
            | [172, 16..=31, ..]
            | [192, 0, 0, _]
            | [192, 168, ..]
            | [198, 18 | 19, ..]
            // Azure's host agent answers here, on every one of its machines.
            | [168, 63, 129, 16]
    )
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    let inner = |high: u16, low: u16| Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low));
    match address.segments() {
        // NAT64 and 6to4 lead to the IPv4 address that they hold. Teredo hides its own.
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            is_public_v4(inner(high, low))
        }
        [0x2001, 0, ..] => false,
        [first, ..] => first & 0xe000 == 0x2000,
    }
}

/// [`Hosts`] as entries and boundaries.
#[derive(Serialize, Deserialize)]
struct Written {
    grants: Vec<String>,
    boundaries: Vec<String>,
    #[serde(default)]
    gates: Vec<String>,
}

impl From<Hosts> for Written {
    fn from(hosts: Hosts) -> Self {
        let denying =
            |all: &[Endpoint]| all.iter().map(|peers| format!("deny:connect:{peers}")).collect();
        Self {
            grants: hosts.granted.iter().map(|peers| format!("{peers}:connect")).collect(),
            boundaries: denying(&hosts.denied),
            gates: denying(&hosts.gated),
        }
    }
}

impl TryFrom<Written> for Hosts {
    type Error = SyntaxError;

    fn try_from(written: Written) -> Result<Self, SyntaxError> {
        let boundaries = |texts: &[String]| -> Result<Vec<Boundary>, SyntaxError> {
            texts.iter().map(|text| text.parse()).collect()
        };
        let grants = written.grants.iter().map(|text| text.parse::<Entry>());
        let rules = Rules {
            grants: grants.collect::<Result<_, _>>()?,
            boundaries: boundaries(&written.boundaries)?,
        };
        Ok(Self::of(&rules).with_gates(boundaries(&written.gates)?.into_iter()))
    }
}
