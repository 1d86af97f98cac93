//! The processes that the core has handles on.

use std::collections::HashMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Context as _, Result, ensure};
use drp_enforcer::{ProcessHandle, SandboxId};
use drp_privsep::lock;
use nix::errno::Errno;
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::{PeerCredentials, PeerPidfd};
use rustix::net::getpeername;
use rustix::process::geteuid;

use crate::proc::{self, Process};
use crate::{caller_name, tag};

#[derive(Default)]
pub struct Processes {
    held: Mutex<HashMap<u64, Arc<Process>>>,
    next_id: AtomicU64,
}

/// The sandbox and process for which a supervisor has made this connection.
pub fn caller_at(connection: impl AsFd) -> Option<(SandboxId, i32)> {
    caller_name::decode(caller_name::unix_address(getpeername(connection).ok()??)?.abstract_name()?)
}

impl Processes {
    pub fn identify(&self, connection: &OwnedFd) -> Result<ProcessHandle> {
        let credentials = getsockopt(connection, PeerCredentials)?;
        ensure!(credentials.uid() == geteuid().as_raw(), "it is another user's");
        if let Some((sandbox, pid)) = caller_at(connection) {
            return self.member_of(sandbox, pid);
        }
        Ok(self.hold(match getsockopt(connection, PeerPidfd) {
            // Before Linux 6.5 there is only the number. For a session, it is the supervisor's, which
            // the session cannot make end.
            Err(Errno::ENOPROTOOPT) => Process::open(credentials.pid())?,
            pidfd => Process { pid: credentials.pid(), pidfd: pidfd? },
        }))
    }

    pub fn member_of(&self, sandbox: SandboxId, pid: i32) -> Result<ProcessHandle> {
        let process = Process::open(pid)?;
        ensure!(process.inspect(tag::of_any_group)? == Some(sandbox), "it is not in that session");
        Ok(self.hold(process))
    }

    /// Its parent, which it still had after that was opened. A supervisor's own parent stands for it.
    pub fn parent_of(child: &Process) -> Result<Process> {
        let parent = Process::open(child.parent_pid()?)?;
        ensure!(child.parent_pid()? == parent.pid, "its parent has ended");
        if tag::of_any_group(parent.pid) == Ok(Some(tag::SUPERVISOR)) {
            Self::parent_of(&parent)
        } else {
            Ok(parent)
        }
    }

    pub fn get(&self, id: u64) -> Result<Arc<Process>> {
        lock(&self.held).get(&id).cloned().context("there is no such process")
    }

    pub fn forget(&self, id: u64) {
        lock(&self.held).remove(&id);
    }

    pub fn hold(&self, process: Process) -> ProcessHandle {
        let (id, pid) = (self.next_id.fetch_add(1, Ordering::Relaxed), process.pid.cast_unsigned());
        lock(&self.held).insert(id, Arc::new(process));
        ProcessHandle { id, pid, needs_confirming: false }
    }
}

/// Fails unless the process has applied the parts of a sandbox that come before the daemon's answer.
pub fn check_prepared(process: &Process) -> Result<()> {
    let status = process.inspect(|pid| proc::read(pid, "status"))?;
    let found =
        ["Threads", "NoNewPrivs", "Seccomp", "CapPrm"].map(|name| proc::field(&status, name));
    ensure!(
        found == ["1", "1", "2", "0000000000000000"],
        "it needs one thread, no_new_privs, a seccomp filter and no capabilities; use `drpctl launch`"
    );
    Ok(())
}
