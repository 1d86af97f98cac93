//! Who is at the other end of another process's Unix socket. Yama keeps the daemon from copying a
//! gateway's descriptor, so it asks the kernel's socket diagnostics, as `ss` does.

use drp_enforcer::SandboxId;
use rustix::io::Result;
use rustix::net::netlink::SOCK_DIAG;
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, recv, send, socket_with,
};
use rustix::process::geteuid;

use crate::caller_name;

const SOCK_DIAG_BY_FAMILY: u16 = 20;
/// `UDIAG_SHOW_NAME`, `UDIAG_SHOW_PEER` and `UDIAG_SHOW_UID`.
const SHOW: u32 = 0x45;
const NAME: u16 = 0;
const PEER: u16 = 2;
const UID: u16 = 7;
/// A `struct nlmsghdr` and a `struct unix_diag_msg`.
const BEFORE_ATTRIBUTES: usize = 32;

/// The sandbox for which a supervisor of this user has connected to the socket with this inode.
pub fn sandbox_at(inode: u64) -> Result<Option<SandboxId>> {
    let number = |bytes: &[u8]| bytes.first_chunk().copied().map(u32::from_ne_bytes);
    let Some(peer) = attribute(&describe(inode as u32)?, PEER).and_then(number) else {
        return Ok(None);
    };
    let client = describe(peer)?;
    let is_own = attribute(&client, UID).and_then(number) == Some(geteuid().as_raw());
    let name = attribute(&client, NAME).and_then(|name| name.strip_prefix(&[0])).filter(|_| is_own);
    Ok(name.and_then(caller_name::decode).map(|(sandbox, _)| sandbox))
}

pub fn is_unix(inode: u64) -> Result<bool> {
    Ok(!describe(inode as u32)?.is_empty())
}

/// Empty if there is no such Unix socket.
fn describe(inode: u32) -> Result<Vec<u8>> {
    let socket = socket_with(
        AddressFamily::NETLINK,
        SocketType::DGRAM,
        SocketFlags::CLOEXEC,
        Some(SOCK_DIAG),
    )?;
    let request = [
        &40_u32.to_ne_bytes()[..],
        &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; 8],
        &[libc::AF_UNIX as u8, 0, 0, 0],
        // Any state, this inode, and no cookie.
        &[0xff; 4],
        &inode.to_ne_bytes(),
        &SHOW.to_ne_bytes(),
        &[0xff; 8],
    ];
    send(&socket, &request.concat(), SendFlags::empty())?;
    let mut reply = vec![0; 1024];
    let (length, _) = recv(&socket, &mut reply[..], RecvFlags::empty())?;
    let is_description = reply[4..6] == SOCK_DIAG_BY_FAMILY.to_ne_bytes();
    reply.truncate(if is_description { length } else { 0 });
    Ok(reply)
}

fn attribute(reply: &[u8], wanted: u16) -> Option<&[u8]> {
    let mut rest = reply.get(BEFORE_ATTRIBUTES..)?;
    loop {
        let &[l0, l1, k0, k1] = rest.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([l0, l1]));
        let value = rest.get(4..length)?;
        if u16::from_ne_bytes([k0, k1]) == wanted {
            return Some(value);
        }
        rest = rest.get(length.next_multiple_of(4)..)?;
    }
}
