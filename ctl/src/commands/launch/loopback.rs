//! Warning of a unit whose address filter would cut its session off from the relay. The filter drops
//! packets, so the agent would otherwise only seem to hang.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, UdpSocket};

use drp_protocol::hosts::Hosts;
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::Rules;

use crate::output;

pub fn warn_if_blocked(receipt: &str) {
    if is_blocked() && grants_names(receipt) {
        output::note(
            "this process's cgroup blocks loopback, where the relay is, so host names will not work; \
             add IPAddressAllow=localhost to its unit",
        );
    }
}

/// Sends a datagram to itself, which fails at once if a filter drops it.
fn is_blocked() -> bool {
    let sent =
        UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).map(|own| own.send_to(&[], own.local_addr()?));
    matches!(sent, Ok(Err(error)) if error.kind() == ErrorKind::PermissionDenied)
}

fn grants_names(receipt: &str) -> bool {
    let rules = Receipt::parse(receipt)
        .and_then(|receipt| Rules::parse(&receipt.terms().scope, &receipt.terms().boundaries));
    rules.is_ok_and(|rules| Hosts::of(&rules).has_names())
}
