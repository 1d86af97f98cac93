//! The sockets that the supervisor has made for a sandbox, by inode.
//!
//! It keeps a copy of each until that is connected or listens, so that it can bind and connect it. It is
//! not told when the session closes one, so from time to time it [sweeps](SocketTable::sweep).

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard};

use drp_enforcer::SandboxId;
use drp_privsep::lock;
use rustix::io::Result;
use rustix::rand::{GetRandomFlags, getrandom};

use super::datagrams::Datagrams;
use crate::{caller_name, proc, tag};

#[derive(Clone)]
pub enum Socket {
    /// A stream socket that is neither connected nor listening, or a netlink socket.
    Unused(Arc<OwnedFd>),
    Datagrams(Arc<Datagrams>),
    Listening,
    /// `relayed` is the peer that the session asked for, where it has reached the relay.
    Connected {
        is_tcp: bool,
        relayed: Option<SocketAddr>,
    },
}

pub type Sockets = HashMap<u64, Socket>;

pub struct SocketTable {
    sandbox: SandboxId,
    sockets: Mutex<Sockets>,
    /// See [`caller_name::private_prefix`].
    pub prefix: Vec<u8>,
}

impl SocketTable {
    pub fn new(sandbox: SandboxId) -> Result<Self> {
        let mut secret = [0; 8];
        getrandom(&mut secret, GetRandomFlags::empty())?;
        let prefix = caller_name::private_prefix(u64::from_ne_bytes(secret));
        Ok(Self { sandbox, sockets: Mutex::default(), prefix })
    }

    /// No sweep runs while this is held.
    pub fn lock(&self) -> MutexGuard<'_, Sockets> {
        lock(&self.sockets)
    }

    /// Lets go of the sockets that no process of the sandbox has open. A mistake only makes a socket
    /// unusable.
    pub fn sweep(&self) {
        let mut sockets = self.lock();
        let mut unseen = HashSet::from_iter(sockets.keys().copied());
        // One look can miss a socket that is passing from a parent to its new child.
        for _ in 0..2 {
            if !unseen.is_empty() && self.strike_open(&mut unseen).is_err() {
                return;
            }
        }
        sockets.retain(|inode, _| !unseen.contains(inode));
    }

    fn strike_open(&self, unseen: &mut HashSet<u64>) -> Result<()> {
        for pid in tag::member_pids(self.sandbox)? {
            // Once the first thread has ended, only the others show the descriptors.
            let open_in = |tid: i32| {
                Some((tid, proc::numbers_in(&format!("/proc/{tid}/fd")).ok()?))
                    .filter(|(_, all)| !all.is_empty())
            };
            let in_others = || {
                proc::numbers_in(&format!("/proc/{pid}/task")).ok()?.into_iter().find_map(open_in)
            };
            let (tid, numbers) = open_in(pid).or_else(in_others).unwrap_or_default();
            for inode in
                numbers.into_iter().filter_map(|number| proc::socket_inode(tid, number).ok()?)
            {
                unseen.remove(&inode);
            }
        }
        Ok(())
    }
}
