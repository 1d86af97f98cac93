//! The API's socket, and gateways' sockets. When a session connects to one of these, the kernel notes
//! the session's cgroup on the accepting end.

use std::fs::{self, Permissions};
use std::os::fd::{AsFd, AsRawFd as _, BorrowedFd, FromRawFd as _, OwnedFd};
use std::os::unix::fs::{FileTypeExt as _, PermissionsExt as _};
use std::path::Path;
use std::sync::{Mutex, OnceLock};

use anyhow::{Result, ensure};
use aya::maps::{MapData, SkStorage};
use drp_common::maps::MAX_SESSIONS;
use drp_enforcer::{Origins, SandboxId};
use drp_privsep::lock;
use nix::errno::Errno;
use rustix::net::sockopt::socket_domain;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::kernel::pinned;

const SIOCUNIXFILE: libc::Ioctl = 0x89e0;

pub struct Listeners {
    /// The file of the API's socket.
    api: OnceLock<(u64, u64)>,
    watched: Mutex<SkStorage<MapData, u32>>,
}

impl Listeners {
    pub fn open() -> Result<Self> {
        Ok(Self { api: OnceLock::new(), watched: Mutex::new(pinned("DAEMONS_SOCKETS")?) })
    }

    /// Makes the API's socket. Anyone may connect: what a caller may do depends on who it is.
    pub fn listen(&self, path: &Path) -> Result<OwnedFd> {
        ensure!(self.api.get().is_none(), "the socket has been made already");
        if fs::symlink_metadata(path).is_ok_and(|stale| stale.file_type().is_socket()) {
            fs::remove_file(path)?;
        }
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
        net::bind(&socket, &SocketAddrUnix::new(path)?)?;
        fs::set_permissions(path, Permissions::from_mode(0o666))?;
        // Before it listens, or a session could connect unnoticed.
        self.watch(&socket)?;
        net::listen(&socket, MAX_SESSIONS.cast_signed())?;
        let file = file_of(&socket)?;
        self.api.get_or_init(|| file);
        Ok(socket)
    }

    /// Whether a socket was accepted on the API's. The peer of any other may never have called drp.
    pub fn is_api_connection(&self, connection: &OwnedFd) -> bool {
        net::getpeername(connection).is_ok()
            && file_of(connection).is_ok_and(|file| self.api.get() == Some(&file))
    }

    /// The kernel would take a TCP or UDP socket with this mark for the relay's.
    pub fn watch(&self, listener: &impl AsFd) -> Result<()> {
        ensure!(socket_domain(listener)? == AddressFamily::UNIX, "it is of another kind");
        Ok(lock(&self.watched).insert(&listener.as_fd(), 1, 0)?)
    }
}

/// The map in which the kernel notes the session on each connection to a watched socket.
pub struct Clients(SkStorage<MapData, u64>);

impl Clients {
    /// This needs root. Looking a connection up does not.
    pub fn open() -> Result<Self> {
        pinned("CLIENTS").map(Self)
    }
}

impl Origins for Clients {
    fn sandbox_at(&self, connection: BorrowedFd<'_>) -> Option<SandboxId> {
        self.0.get(&connection, 0).ok()
    }
}

/// The device and inode of the file that a Unix socket is bound to, or was accepted at. Its path
/// would prove nothing, since anyone can have that path in a mount namespace of their own.
#[expect(unsafe_code, reason = "no crate in use wraps SIOCUNIXFILE")]
fn file_of(socket: &OwnedFd) -> Result<(u64, u64)> {
    ensure!(socket_domain(socket)? == AddressFamily::UNIX, "it is not a Unix socket");
    // SAFETY: on a Unix socket, the request takes no argument and returns a new descriptor.
    let file = unsafe {
        OwnedFd::from_raw_fd(Errno::result(libc::ioctl(socket.as_raw_fd(), SIOCUNIXFILE))?)
    };
    let status = rustix::fs::fstat(file)?;
    Ok((status.st_dev, status.st_ino))
}
