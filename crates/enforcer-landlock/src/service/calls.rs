//! The landlock enforcer's answer to each of the core's calls.

use std::collections::HashMap;
use std::fs;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context as _, ensure};
use drp_enforcer::{
    BootTime, Counts, Descriptor, Enforcer, Error, Features, Grant, Inherited, LeaseEnd,
    LimitsReached, Origins, Permit, ProcessHandle, Result, Sandbox, SandboxId,
};
use drp_privsep::lock;

use super::cgroup::Cgroup;
use super::helpers::Helpers;
use super::links::{Arrivals, Link, Reports};
use super::processes::{self, Processes};
use super::socket_peers;
use crate::orders::Order;
use crate::proc::{self, Process};
use crate::runtime_dir::RuntimeDir;
use crate::{counters, tag};

/// Confines the processes that supervisors of the same user have started.
pub struct LandlockEnforcer {
    socket: PathBuf,
    processes: Processes,
    arrivals: Arrivals,
    helpers: Helpers,
    sandboxes: Mutex<HashMap<SandboxId, Arc<Supervised>>>,
}

/// A sandbox, which its supervisor holds.
struct Supervised {
    link: Arc<Link>,
    /// The process that it was made for.
    first: Arc<Process>,
    counters: OwnedFd,
    reports_reads: bool,
    cgroup: Option<Cgroup>,
}

impl LandlockEnforcer {
    /// `socket` is where the API will listen. No other daemon may be using its directory.
    pub fn new(socket: &Path) -> anyhow::Result<(Self, Reports)> {
        let (runtime, reports) = (RuntimeDir::of_socket(socket), Reports::new()?);
        runtime.reset()?;
        let enforcer = Self {
            socket: socket.to_owned(),
            processes: Processes::default(),
            arrivals: Arrivals::listen(&runtime, reports.clone())?,
            helpers: Helpers::new(runtime)?,
            sandboxes: Mutex::default(),
        };
        Ok((enforcer, reports))
    }

    fn with_process<T>(
        &self,
        id: u64,
        work: impl FnOnce(&Process) -> anyhow::Result<T>,
    ) -> Result<T> {
        self.processes.get(id).and_then(|process| work(&process)).map_err(Error::failed)
    }

    fn sandbox(&self, id: SandboxId) -> Result<Arc<Supervised>> {
        lock(&self.sandboxes)
            .get(&id)
            .cloned()
            .ok_or_else(|| Error::failed("the session has ended"))
    }

    /// With its supervisor gone, a sandbox can do nothing, and no order matters any more.
    fn order(&self, id: SandboxId, order: Order) -> Result<Option<Permit>> {
        self.sandbox(id)?.link.try_order(id, order, None).unwrap_or(Ok(None)).map_err(Error::failed)
    }

    /// A sub-agent shares its parent's supervisor, since a process can have only one.
    fn supervisor_of(&self, process: &Process) -> anyhow::Result<(Arc<Link>, Option<SandboxId>)> {
        match process.inspect(tag::of_any_group)? {
            Some(parent) => Ok((Arc::clone(&self.sandbox(parent)?.link), Some(parent))),
            None => Ok((Arc::new(self.arrivals.take(process.parent_pid()?)?), None)),
        }
    }

    fn socket_inode(process: &Process, descriptor: i32) -> anyhow::Result<u64> {
        process.inspect(|pid| proc::socket_inode(pid, descriptor))?.context("it is no socket")
    }
}

fn unsupported<T>(what: &str) -> Result<T> {
    Err(Error::failed(format_args!("the landlock enforcer has no {what}")))
}

impl Origins for LandlockEnforcer {
    fn sandbox_at(&self, connection: BorrowedFd<'_>) -> Option<SandboxId> {
        processes::caller_at(connection).map(|(sandbox, _)| sandbox)
    }
}

impl Enforcer for LandlockEnforcer {
    fn features(&self) -> Result<Features> {
        Ok(Features { kernel_hashes_programs: false, tee: None })
    }

    fn quote(&self, _: [u8; 64]) -> Result<(Vec<u8>, Vec<u8>)> {
        unsupported("device for quotes")
    }

    /// Only the user can enter the socket's directory.
    fn listen(&self) -> Result<Descriptor> {
        drop(fs::remove_file(&self.socket));
        let listener = UnixListener::bind(&self.socket)?;
        listener.set_nonblocking(true)?;
        Ok(Descriptor(listener.into()))
    }

    fn announce_ready(&self, _: String) -> Result<()> {
        Ok(())
    }

    fn identify(&self, Descriptor(connection): Descriptor) -> Result<ProcessHandle> {
        self.processes.identify(&connection).map_err(Error::failed)
    }

    fn confirm(&self, _: u64, _: Descriptor) -> Result<()> {
        Ok(())
    }

    fn child_of(&self, process: u64, pid: u32) -> Result<ProcessHandle> {
        self.with_process(process, |caller| {
            let child = Process::open(pid.cast_signed())?;
            ensure!(
                Processes::parent_of(&child)?.pid == caller.pid
                    && child.inspect(tag::of_any_group)?.is_none(),
                "it is not the caller's child"
            );
            Ok(self.processes.hold(child))
        })
    }

    fn parent_of(&self, process: u64) -> Result<ProcessHandle> {
        self.with_process(process, |child| Ok(self.processes.hold(Processes::parent_of(child)?)))
    }

    fn member_of(&self, sandbox: SandboxId, pid: u32) -> Result<ProcessHandle> {
        self.processes.member_of(sandbox, pid.cast_signed()).map_err(Error::failed)
    }

    fn forget(&self, process: u64) -> Result<()> {
        self.processes.forget(process);
        Ok(())
    }

    fn exit_signal(&self, process: u64) -> Result<Descriptor> {
        self.with_process(process, |process| Ok(Descriptor(process.pidfd.try_clone()?)))
    }

    fn sandbox_of(&self, process: u64) -> Result<Option<SandboxId>> {
        self.with_process(process, |process| Ok(process.inspect(tag::of_any_group)?))
    }

    fn check_confinable(&self, process: u64) -> Result<()> {
        self.with_process(process, processes::check_prepared)
    }

    /// The supervisor decides before it opens, so it can deny a truncation there too.
    fn sees_writable_nfs4(&self, _: u64) -> Result<bool> {
        Ok(false)
    }

    fn hash_program(&self, _: u64, _: i32) -> Result<[u8; 32]> {
        unsupported("need of that: its supervisors hash programs")
    }

    /// Supervisors name the session on every connection, so there is nothing to set up.
    fn watch_listener(&self, process: u64, descriptor: i32) -> Result<()> {
        self.with_process(process, |process| {
            ensure!(
                socket_peers::is_unix(Self::socket_inode(process, descriptor)?)?,
                "it is of another kind, or this kernel lacks the module unix_diag"
            );
            Ok(())
        })
    }

    fn sandbox_at(&self, process: u64, descriptor: i32) -> Result<Option<SandboxId>> {
        self.with_process(process, |process| {
            Ok(socket_peers::sandbox_at(Self::socket_inode(process, descriptor)?)?)
        })
    }

    /// Sessions end with their daemon.
    fn inherited(&self) -> Result<Vec<Inherited>> {
        Ok(Vec::new())
    }

    fn create(&self, process: u64, grant: Grant) -> Result<Sandbox> {
        let first = self.processes.get(process).map_err(Error::failed)?;
        let (link, parent) = self.supervisor_of(&first).map_err(|error| {
            Error::NotConfinable(format!("the calling process cannot be confined: {error:#}"))
        })?;
        let cgroup = Cgroup::for_limits(&first, &grant.name, grant.limits)?;
        let (id, reports_reads) = (tag::new_id(), grant.reports_reads);
        let counters = counters::create().map_err(Error::failed)?;
        let create = Order::Create { grant: Box::new(grant), parent };
        link.order(id, create, Some(counters.try_clone()?)).map_err(Error::failed)?;
        let path = format!("/proc/{}", link.process.pid);
        lock(&self.sandboxes)
            .insert(id, Arc::new(Supervised { link, first, counters, reports_reads, cgroup }));
        Ok(Sandbox { id, path, filters_sockets: false })
    }

    fn enrol(&self, id: SandboxId) -> Result<()> {
        let Supervised { link, first, cgroup, .. } = &*self.sandbox(id)?;
        if first.has_ended() {
            return Err(Error::failed("the process has ended"));
        }
        cgroup.iter().try_for_each(|cgroup| cgroup.enrol(first))?;
        link.order(id, Order::Enrol { pid: first.pid }, None).map(drop).map_err(Error::failed)
    }

    fn set_sync_deadline(&self, id: SandboxId, deadline: Option<BootTime>) -> Result<()> {
        self.order(id, Order::SetSyncDeadline(deadline)).map(drop)
    }

    fn permit(&self, id: SandboxId, permit: Permit) -> Result<()> {
        self.order(id, Order::Permit(permit)).map(drop)
    }

    fn unspent_permit(&self, id: SandboxId) -> Result<Option<Permit>> {
        self.order(id, Order::UnspentPermit)
    }

    fn counts(&self, id: SandboxId) -> Result<Counts> {
        let sandbox = self.sandbox(id)?;
        counters::read(&sandbox.counters, sandbox.reports_reads).map_err(Error::failed)
    }

    fn limits_reached(&self, id: SandboxId) -> Result<LimitsReached> {
        Ok(self.sandbox(id)?.cgroup.as_ref().map(Cgroup::limits_reached).unwrap_or_default())
    }

    fn freeze(&self, id: SandboxId, is_frozen: bool) -> Result<()> {
        self.order(id, Order::Freeze(is_frozen)).map(drop)
    }

    fn end_lease(&self, id: SandboxId, why: LeaseEnd) -> Result<()> {
        self.order(id, Order::EndLease(why)).map(drop)
    }

    /// It needs no supervisor.
    fn kill(&self, id: SandboxId) -> Result<()> {
        self.dissolve(id).map(drop)
    }

    fn dissolve(&self, id: SandboxId) -> Result<bool> {
        // After most sessions, this spares a look at every process of the host.
        if self.sandbox(id).is_ok_and(|sandbox| counters::is_emptied(&sandbox.counters)) {
            return Ok(true);
        }
        tag::kill_members(|tag| tag == id).map_err(Error::failed)
    }

    fn remove(&self, id: SandboxId) -> Result<()> {
        self.order(id, Order::Remove)?;
        lock(&self.sandboxes).remove(&id);
        Ok(())
    }

    fn start_relay(&self) -> Result<Descriptor> {
        self.helpers.start_relay().map(Descriptor).map_err(Error::failed)
    }

    fn earlier_relays(&self) -> Result<Vec<u64>> {
        Ok(Vec::new())
    }

    fn connect_to_relay(&self, _: u64) -> Result<Descriptor> {
        unsupported("earlier relays")
    }

    fn start_socket_maker(&self, _: SandboxId) -> Result<Descriptor> {
        unsupported("socket makers")
    }

    fn start_file_reader(&self, process: u64) -> Result<Descriptor> {
        self.with_process(process, |caller| self.helpers.start_file_reader(caller)).map(Descriptor)
    }
}
