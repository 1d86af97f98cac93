//! The processes that the core may name, and what it may have done to each.
//!
//! The core never gives a bare process id. It shows a connection to the API, and gets a handle on the
//! process that made it. So a core that has been taken over can act only on processes that call it,
//! on their children of the same user, and on sessions.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Context as _, Result, ensure};
use drp_enforcer::ProcessHandle;
use drp_privsep::lock;
use nix::errno::Errno;
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::{PeerCredentials, PeerPidfd};
use rustix::net::sockopt::socket_cookie;
use rustix::net::{SocketAddrUnix, bind, getpeername, getsockname};

use crate::digest::unique_name;
use crate::process::Process;

/// A process, and how the enforcer came by it.
pub struct Caller {
    pub process: Process,
    /// The user who connected, or whose session it is in.
    pub uid: u32,
    /// The cookie of the connection that it was identified by.
    connection: Option<u64>,
    /// Until this is set, it can only be looked at and waited for.
    is_confirmed: AtomicBool,
}

#[derive(Default)]
pub struct Callers {
    held: Mutex<HashMap<u64, Arc<Caller>>>,
    next_id: AtomicU64,
}

impl Callers {
    /// The process at the other end of a connection.
    pub fn identify(&self, connection: &OwnedFd) -> Result<ProcessHandle> {
        let credentials = getsockopt(connection, PeerCredentials)?;
        let (uid, pid) = (credentials.uid(), credentials.pid().cast_unsigned());
        ensure!(pid != 0, "the process is in another pid namespace");
        let (process, is_confirmed) = match getsockopt(connection, PeerPidfd) {
            // Before Linux 6.5, there is only the number.
            Err(Errno::ENOPROTOOPT) => (Process::open(pid)?, false),
            pidfd => (Process::of_pidfd(pid, pidfd?), true),
        };
        Ok(self.hold(process, uid, Some(socket_cookie(connection)?), is_confirmed))
    }

    pub fn confirm(&self, id: u64, connection: &OwnedFd) -> Result<()> {
        let caller = self.any(id)?;
        ensure!(caller.connection == Some(socket_cookie(connection)?), "it is another connection");
        let process = &caller.process;
        let mut sockets = process.sockets()?.filter_map(|number| process.copy_of(number).ok());
        ensure!(
            sockets.any(|socket| is_other_end(&socket.into(), connection) == Some(true)),
            "the process that connected has ended, or has closed its connection"
        );
        caller.is_confirmed.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// A rehearsal confines its caller's child, which has made no connection.
    pub fn child_of(&self, id: u64, pid: u32) -> Result<ProcessHandle> {
        let (parent, child) = (self.confirmed(id)?, Process::open(pid)?);
        ensure!(
            parent.connection.is_some()
                && child.parent()?.pid == parent.process.pid
                && !parent.process.has_ended()?
                && child.belongs_to(parent.uid)
                && child.session()?.is_none(),
            "it is not the caller's child"
        );
        Ok(self.hold(child, parent.uid, None, true))
    }

    pub fn parent_of(&self, id: u64) -> Result<ProcessHandle> {
        let child = self.confirmed(id)?;
        Ok(self.hold(child.process.parent()?, child.uid, None, false))
    }

    pub fn member_of(&self, cgroup: u64, pid: u32) -> Result<ProcessHandle> {
        let process = Process::open(pid)?;
        ensure!(process.session()? == Some(cgroup), "it is not in that session");
        let uid = process.account()?.uid;
        Ok(self.hold(process, uid, None, true))
    }

    /// One that may be confined, or have its descriptors and files read.
    pub fn confirmed(&self, id: u64) -> Result<Arc<Caller>> {
        let caller = self.any(id)?;
        ensure!(caller.is_confirmed.load(Ordering::Relaxed), "the process has not connected");
        Ok(caller)
    }

    pub fn any(&self, id: u64) -> Result<Arc<Caller>> {
        lock(&self.held).get(&id).cloned().context("there is no such process")
    }

    pub fn forget(&self, id: u64) {
        lock(&self.held).remove(&id);
    }

    fn hold(
        &self,
        process: Process,
        uid: u32,
        connection: Option<u64>,
        is_confirmed: bool,
    ) -> ProcessHandle {
        let (id, pid) = (self.next_id.fetch_add(1, Ordering::Relaxed), process.pid);
        let caller = Caller { process, uid, connection, is_confirmed: is_confirmed.into() };
        lock(&self.held).insert(id, Arc::new(caller));
        ProcessHandle { id, pid, needs_confirming: !is_confirmed }
    }
}

/// Whether `socket` is the client's end of `connection`. No system call says that, so a client's
/// socket that has no name is given a random one, which the server's end then sees as its peer's.
fn is_other_end(socket: &OwnedFd, connection: &OwnedFd) -> Option<bool> {
    if getpeername(socket).ok()?? != getsockname(connection).ok()? {
        return Some(false);
    }
    // This fails if it has a name already.
    let _ = bind(socket, &SocketAddrUnix::new_abstract_name(unique_name().ok()?.as_bytes()).ok()?);
    let name = getsockname(socket).ok()?;
    let has_name = name.addr_len() as usize > size_of::<libc::sa_family_t>();
    Some(has_name && getpeername(connection).ok()?? == name)
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::{UnixListener, UnixStream};

    use super::*;

    #[test]
    fn only_the_clients_own_socket_is_the_other_end_of_its_connection() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("socket");
        let listener = UnixListener::bind(&path).unwrap();
        let connect = || {
            [UnixStream::connect(&path).unwrap(), listener.accept().unwrap().0].map(OwnedFd::from)
        };
        let ([client, connection], [other_client, _]) = (connect(), connect());
        let stranger = OwnedFd::from(UnixStream::pair().unwrap().0);
        for _ in 0..2 {
            let found = [&stranger, &other_client, &connection, &client]
                .map(|socket| is_other_end(socket, &connection));
            assert_eq!(found.map(|found| found == Some(true)), [false, false, false, true]);
        }
        assert!(UnixStream::from(stranger).local_addr().unwrap().is_unnamed());
    }
}
