//! The host's TCP and UDP sockets, as `/proc/net` lists them.

use std::fs::File;
use std::io::{self, BufRead as _, BufReader, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use drp_common::peer::Transport;

pub const ESTABLISHED: u8 = 1;
pub const SYN_SENT: u8 = 2;
const LISTEN: u8 = 10;

#[derive(Debug, PartialEq, Eq)]
struct Row {
    local: SocketAddr,
    state: u8,
    inode: u64,
}

fn parse(line: &str) -> Option<Row> {
    let columns = Vec::from_iter(line.split_whitespace());
    let (address, port) = columns.get(1)?.split_once(':')?;
    let word = |digits: &[u8; 8]| {
        Some(u32::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?.to_ne_bytes())
    };
    let octets =
        address.as_bytes().as_chunks().0.iter().map(word).collect::<Option<Vec<_>>>()?.concat();
    let address = match <[u8; 4]>::try_from(&octets[..]) {
        Ok(v4) => IpAddr::from(v4),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(octets).ok()?).to_canonical(),
    };
    Some(Row {
        local: SocketAddr::new(address, u16::from_str_radix(port, 16).ok()?),
        state: u8::from_str_radix(columns.get(3)?, 16).ok()?,
        inode: columns.get(9)?.parse().ok()?,
    })
}

/// The rows of both families, each up to the first that is not `wanted`.
fn rows(transport: Transport, wanted: impl Fn(&Row) -> bool) -> io::Result<Vec<Row>> {
    let (table, mut rows) = (if transport == Transport::Tcp { "tcp" } else { "udp" }, Vec::new());
    for family in ["", "6"] {
        let file = match File::open(format!("/proc/net/{table}{family}")) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            file => file?,
        };
        for line in BufReader::new(file).lines().skip(1) {
            match parse(&line?).ok_or(ErrorKind::InvalidData)? {
                row if wanted(&row) => rows.push(row),
                _ => break,
            }
        }
    }
    Ok(rows)
}

/// The inodes of all that could receive what is sent to `peer`.
pub fn receivers(transport: Transport, peer: SocketAddr) -> io::Result<Vec<u64>> {
    // The kernel lists listeners first.
    let all = rows(transport, |row| transport == Transport::Udp || row.state == LISTEN)?;
    let address = peer.ip().to_canonical();
    let receives = |Row { local, .. }: &&Row| {
        let is_wildcard = local.ip().is_unspecified() && (local.is_ipv6() || address.is_ipv4());
        local.port() == peer.port() && (is_wildcard || local.ip() == address)
    };
    Ok(all.iter().filter(receives).map(|row| row.inode).collect())
}

/// The state of a TCP socket, unless it is closed.
pub fn state_of(inode: u64) -> Option<u8> {
    rows(Transport::Tcp, |_| true).ok()?.iter().find(|row| row.inode == inode).map(|row| row.state)
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_listener_is_found_at_its_own_address_and_no_other() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (mut address, inode) =
            (listener.local_addr().unwrap(), rustix::fs::fstat(&listener).unwrap().st_ino);
        assert_eq!(receivers(Transport::Tcp, address).unwrap(), [inode]);
        assert_eq!(state_of(inode), Some(LISTEN));
        address.set_ip([127, 0, 0, 2].into());
        assert!(!receivers(Transport::Tcp, address).unwrap().contains(&inode));
    }
}
