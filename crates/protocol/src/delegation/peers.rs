//! Comparing what two scopes say about the network. Ranges change only at their edges, so one peer
//! from each stretch between two edges stands for all.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use drp_common::peer::Transport::{Tcp, Udp};
use drp_common::verdict::Operation::{Connect, Listen};
use drp_common::verdict::Verdict;

use super::comparison::{Comparison, too_large};
use crate::reason::Refused;
use crate::scope::{Endpoint, Host, Resource, Rules};

/// The most pairs of a peer and a rule.
const MAX_WORK: usize = 50_000_000;

pub fn compare(sides: [&Rules; 2]) -> Result<Comparison, Refused> {
    let sides = sides.map(|rules| {
        Vec::from_iter(rules.verdicts().filter_map(|(resource, verdict)| match resource {
            Resource::Network(peers) => Some((peers, verdict)),
            _ => None,
        }))
    });
    let all = || sides.iter().flatten().map(|&(peers, _)| peers);
    let edges = |peers: &Endpoint| [*peers.ports.start(), peers.ports.end().saturating_add(1)];
    let ports = BTreeSet::from_iter(all().flat_map(edges));
    let hosts = BTreeSet::from_iter(all().flat_map(samples));
    if hosts.len().saturating_mul(ports.len()).saturating_mul(all().count()) > MAX_WORK {
        return Err(too_large());
    }

    let mut found = Comparison::Equal;
    for (host, &port) in hosts.iter().flat_map(|host| ports.iter().map(move |port| (host, port))) {
        for transport in [Tcp, Udp] {
            let peer = Endpoint { transport, host: host.clone(), ports: port..=port };
            let verdicts = sides.each_ref().map(|rules| {
                let holding = rules.iter().filter(|(peers, _)| peers.contains(&peer));
                holding.fold(Verdict::SILENT, |all, &(_, verdict)| all | verdict)
            });
            // A connection to the unspecified address is judged as one to loopback.
            let is_unspecified =
                matches!(host, Host::Block { address, .. } if address.is_unspecified());
            let operations: &[_] = if is_unspecified { &[Listen] } else { &[Connect, Listen] };
            found.add(verdicts, operations, |operation| format!("{peer}:{}", operation.name()));
        }
    }
    Ok(found)
}

/// The first host of each of a rule's blocks and the first after it, or a name that it stands for.
/// No rule can spell `?`, so only a wildcard holds a name with that.
fn samples(peers: &Endpoint) -> Vec<Host> {
    let mut hosts = match &peers.host {
        Host::Name(name) => vec![Host::Name(name.replacen('*', "?", 1))],
        Host::Any => vec![Host::Name("?".to_owned())],
        _ => Vec::new(),
    };
    for (first, prefix) in peers.blocks() {
        let after: Option<IpAddr> = match first {
            IpAddr::V4(first) => 1_u32
                .checked_shl(32 - prefix)
                .and_then(|size| first.to_bits().checked_add(size))
                .map(|bits| Ipv4Addr::from_bits(bits).into()),
            IpAddr::V6(first) => 1_u128
                .checked_shl(128 - prefix)
                .and_then(|size| first.to_bits().checked_add(size))
                .map(|bits| Ipv6Addr::from_bits(bits).into()),
        };
        // Mapped addresses count as IPv4, so the IPv6 stretch that begins with them goes on after them.
        // So does each family's first stretch after its unspecified address.
        let past_mapped = Ipv6Addr::from_bits(1 << 48).into();
        hosts.extend(
            [first]
                .into_iter()
                .chain(after)
                .chain([past_mapped, Ipv4Addr::from_bits(1).into(), Ipv6Addr::from_bits(1).into()])
                .map(|address| Endpoint::at(Tcp, SocketAddr::new(address, 0)).host),
        );
    }
    hosts
}
