//! Telling a server outside the session who has connected to it.
//!
//! The supervisor makes the connection, so `SO_PEERCRED` names the supervisor. It therefore binds the
//! session's socket to an abstract name that has the sandbox and the process in it. A session cannot
//! take such a name itself, since each of its own gets [another prefix](private_prefix).

use std::sync::atomic::{AtomicU64, Ordering};

use drp_enforcer::SandboxId;
use rustix::net::{SocketAddrAny, SocketAddrUnix};

pub fn encode(sandbox: SandboxId, pid: i32) -> Vec<u8> {
    static CONNECTIONS: AtomicU64 = AtomicU64::new(0);
    let number = CONNECTIONS.fetch_add(1, Ordering::Relaxed);
    format!("drp-caller/{sandbox}/{pid}/{number}").into_bytes()
}

/// `rustix` panics on a path that fills all 108 bytes, for which the kernel reports one byte more.
pub fn unix_address(address: SocketAddrAny) -> Option<SocketAddrUnix> {
    let fits = address.addr_len() as usize <= size_of::<libc::sockaddr_un>();
    fits.then(|| address.try_into().ok())?
}

pub fn decode(name: &[u8]) -> Option<(SandboxId, i32)> {
    let mut parts = str::from_utf8(name).ok()?.strip_prefix("drp-caller/")?.split('/');
    Some((parts.next()?.parse().ok()?, parts.next()?.parse().ok()?))
}

/// What is put before each abstract name that a session uses. It can then neither reach a listener
/// outside, nor take a name that a client outside trusts, such as the X server's.
pub fn private_prefix(secret: u64) -> Vec<u8> {
    format!("drp/{secret:016x}/").into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_supervisors_own_names_are_decoded() {
        assert_eq!(decode(&encode(7, 42)), Some((7, 42)));
        assert_eq!(decode(&[private_prefix(1), encode(7, 42)].concat()), None);
    }
}
