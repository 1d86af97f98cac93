//! Telling whose process is at the other end of a loopback connection.

use std::net::SocketAddr;

/// Whether the socket at `peer` that is connected to `own` belongs to this user. A browser's command
/// line shows the page's address to every user, so the secret in that is not enough.
#[cfg(target_os = "linux")]
pub fn is_own_user(peer: SocketAddr, own: SocketAddr) -> bool {
    let (uid, tables) = (nix::unistd::geteuid(), ["/proc/net/tcp", "/proc/net/tcp6"]);
    // Under sudo the browser is still that of whoever ran this.
    let uids = [Some(uid.to_string()), std::env::var("SUDO_UID").ok().filter(|_| uid.is_root())];
    let (peers, owns) = (spellings(peer), spellings(own));
    let is_users = |row: &str| match row.split_whitespace().collect::<Vec<_>>()[..] {
        // A socket that has been closed has no inode, and is listed as root's.
        [_, local, remote, _, _, _, _, owner, _, inode, ..] => {
            peers.iter().any(|peer| peer == local)
                && owns.iter().any(|own| own == remote)
                && uids.iter().flatten().any(|uid| uid == owner)
                && inode != "0"
        }
        _ => false,
    };
    tables
        .iter()
        .filter_map(|table| std::fs::read_to_string(table).ok())
        .any(|rows| rows.lines().any(is_users))
}

/// Elsewhere only the secret keeps other users out.
#[cfg(not(target_os = "linux"))]
pub fn is_own_user(_: SocketAddr, _: SocketAddr) -> bool {
    true
}

/// How the kernel's tables write an address, for a socket of either family.
#[cfg(target_os = "linux")]
fn spellings(address: SocketAddr) -> Vec<String> {
    use std::net::IpAddr;

    let forms = match address.ip() {
        IpAddr::V4(ip) => vec![ip.octets().to_vec(), ip.to_ipv6_mapped().octets().to_vec()],
        IpAddr::V6(ip) => vec![ip.octets().to_vec()],
    };
    let spell = |octets: Vec<u8>| {
        let words =
            octets.as_chunks().0.iter().map(|&word| format!("{:08X}", u32::from_ne_bytes(word)));
        format!("{}:{:04X}", String::from_iter(words), address.port())
    };
    forms.into_iter().map(spell).collect()
}
