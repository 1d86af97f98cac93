//! The BPF enforcer's answer to each of the core's calls.

use std::os::fd::AsFd as _;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context as _;
use drp_enforcer::{
    BootTime, Counts, Descriptor, Enforcer, Error, Features, Grant, Inherited, LeaseEnd,
    LimitsReached, Origins as _, Permit, ProcessHandle, Result, Sandbox, SandboxId, Tee,
};
use drp_tee_device::{Failure, Found, Provider};
use sd_notify::NotifyState;

use crate::callers::{Caller, Callers};
use crate::hashing::{Digests, Tickets};
use crate::helpers::Helpers;
use crate::kernel::Kernel;
use crate::listeners::{Clients, Listeners};
use crate::sandboxes::Sandboxes;
use crate::settings::Settings;
use drp_enforcer::limits;

pub struct BpfEnforcer {
    socket: PathBuf,
    callers: Callers,
    sandboxes: Sandboxes,
    listeners: Listeners,
    clients: Clients,
    helpers: Helpers,
    tickets: Arc<Tickets>,
    /// `None` if the kernel hashes programs itself.
    digests: Option<Digests>,
    tee: Option<Found>,
}

impl BpfEnforcer {
    pub fn new(
        settings: &Settings,
        kernel: Kernel,
        kernel_hashes: bool,
        helpers: Helpers,
    ) -> anyhow::Result<Self> {
        // Hardware that is there and does not work is an error, never a reason to simulate.
        let tee = settings.uses_tee.then(|| drp_tee_device::detect(Path::new("/"))).transpose().context(
            "the hardware gives no quotes (to go without, set `platform = \"simulated\"` under [tee])",
        )?;
        Ok(Self {
            socket: settings.socket.clone(),
            callers: Callers::default(),
            sandboxes: Sandboxes::open(kernel)?,
            listeners: Listeners::open()?,
            clients: Clients::open()?,
            helpers,
            tickets: Arc::new(Tickets::open()?),
            digests: (!kernel_hashes || settings.always_hashes).then(Digests::open).transpose()?,
            tee: tee.flatten(),
        })
    }

    /// Works on a process that is known to have connected.
    fn with_caller<T>(
        &self,
        id: u64,
        work: impl FnOnce(&Caller) -> anyhow::Result<T>,
    ) -> Result<T> {
        self.callers.confirmed(id).and_then(|caller| work(&caller)).map_err(Error::failed)
    }
}

impl Enforcer for BpfEnforcer {
    fn features(&self) -> Result<Features> {
        let tee = self.tee.as_ref().map(|(provider, _)| match provider {
            Provider::SevSnp => Tee::SevSnp,
            Provider::Tdx => Tee::Tdx,
        });
        Ok(Features { kernel_hashes_programs: self.digests.is_none(), tee })
    }

    fn quote(&self, report_data: [u8; 64]) -> Result<(Vec<u8>, Vec<u8>)> {
        let (_, device) = self.tee.as_ref().ok_or_else(|| Error::failed("there is no device"))?;
        device.request(&report_data).map_err(|failure| match failure {
            Failure::Passing(why) => Error::Busy(why),
            Failure::Lasting(why) => Error::Failed(why),
        })
    }

    fn listen(&self) -> Result<Descriptor> {
        self.listeners.listen(&self.socket).map(Descriptor).map_err(Error::failed)
    }

    fn announce_ready(&self, status: String) -> Result<()> {
        let status = status.replace(char::is_control, " ");
        Ok(sd_notify::notify(&[NotifyState::Ready, NotifyState::Status(&status)])?)
    }

    fn identify(&self, Descriptor(connection): Descriptor) -> Result<ProcessHandle> {
        if !self.listeners.is_api_connection(&connection) {
            return Err(Error::failed("it is not a connection to the API"));
        }
        self.callers.identify(&connection).map_err(Error::failed)
    }

    fn confirm(&self, process: u64, Descriptor(connection): Descriptor) -> Result<()> {
        self.callers.confirm(process, &connection).map_err(Error::failed)
    }

    fn child_of(&self, process: u64, pid: u32) -> Result<ProcessHandle> {
        self.callers.child_of(process, pid).map_err(Error::failed)
    }

    fn parent_of(&self, process: u64) -> Result<ProcessHandle> {
        self.callers.parent_of(process).map_err(Error::failed)
    }

    fn member_of(&self, sandbox: SandboxId, pid: u32) -> Result<ProcessHandle> {
        self.callers.member_of(sandbox, pid).map_err(Error::failed)
    }

    fn forget(&self, process: u64) -> Result<()> {
        self.callers.forget(process);
        Ok(())
    }

    fn exit_signal(&self, process: u64) -> Result<Descriptor> {
        Ok(Descriptor(self.callers.any(process).map_err(Error::failed)?.process.exit_signal()?))
    }

    fn sandbox_of(&self, process: u64) -> Result<Option<SandboxId>> {
        Ok(self.callers.any(process).map_err(Error::failed)?.process.session()?)
    }

    fn check_confinable(&self, process: u64) -> Result<()> {
        let obstacle = self.with_caller(process, |caller| {
            Ok(caller.process.obstacle_to_confinement(caller.uid)?)
        })?;
        obstacle.map_or(Ok(()), |obstacle| Err(Error::failed(obstacle)))
    }

    fn sees_writable_nfs4(&self, process: u64) -> Result<bool> {
        self.with_caller(process, |caller| Ok(caller.process.sees_writable_nfs4()))
    }

    fn hash_program(&self, process: u64, descriptor: i32) -> Result<[u8; 32]> {
        self.with_caller(process, |caller| {
            let digests = self.digests.as_ref().context("this kernel hashes programs itself")?;
            digests.record(&self.tickets, &caller.process.copy_of(descriptor)?)
        })
    }

    fn watch_listener(&self, process: u64, descriptor: i32) -> Result<()> {
        self.with_caller(process, |caller| {
            self.listeners.watch(&caller.process.copy_of(descriptor)?)
        })
    }

    fn sandbox_at(&self, process: u64, descriptor: i32) -> Result<Option<SandboxId>> {
        self.with_caller(process, |caller| {
            Ok(self.clients.sandbox_at(caller.process.copy_of(descriptor)?.as_fd()))
        })
    }

    fn inherited(&self) -> Result<Vec<Inherited>> {
        Ok(self.sandboxes.inherited().to_vec())
    }

    fn create(&self, process: u64, grant: Grant) -> Result<Sandbox> {
        self.sandboxes.create(self.callers.confirmed(process).map_err(Error::failed)?, &grant)
    }

    fn enrol(&self, sandbox: SandboxId) -> Result<()> {
        self.sandboxes.enrol(sandbox).map_err(Error::failed)
    }

    fn set_sync_deadline(&self, sandbox: SandboxId, deadline: Option<BootTime>) -> Result<()> {
        self.sandboxes.with_kernel(|kernel| kernel.set_sync_deadline(sandbox, deadline))
    }

    fn permit(&self, sandbox: SandboxId, permit: Permit) -> Result<()> {
        self.sandboxes.with_kernel(|kernel| kernel.set_permit(sandbox, &permit))
    }

    fn unspent_permit(&self, sandbox: SandboxId) -> Result<Option<Permit>> {
        self.sandboxes.with_kernel(|kernel| kernel.unspent_permit(sandbox))
    }

    fn counts(&self, sandbox: SandboxId) -> Result<Counts> {
        self.sandboxes.with_kernel(|kernel| kernel.counts(sandbox))
    }

    fn limits_reached(&self, sandbox: SandboxId) -> Result<LimitsReached> {
        self.sandboxes.with_cgroup(sandbox, |cgroup| Ok(limits::reached(&cgroup.path)))
    }

    fn freeze(&self, sandbox: SandboxId, is_frozen: bool) -> Result<()> {
        self.sandboxes.with_cgroup(sandbox, |cgroup| cgroup.freeze(is_frozen))
    }

    fn end_lease(&self, sandbox: SandboxId, why: LeaseEnd) -> Result<()> {
        self.sandboxes.end_lease(sandbox, why)
    }

    fn kill(&self, sandbox: SandboxId) -> Result<()> {
        self.sandboxes.with_cgroup(sandbox, |cgroup| cgroup.kill())
    }

    fn dissolve(&self, sandbox: SandboxId) -> Result<bool> {
        Ok(self.sandboxes.dissolve(sandbox))
    }

    fn remove(&self, sandbox: SandboxId) -> Result<()> {
        self.sandboxes.remove(sandbox)
    }

    fn start_relay(&self) -> Result<Descriptor> {
        self.helpers.start_relay().map(Descriptor).map_err(Error::failed)
    }

    fn earlier_relays(&self) -> Result<Vec<u64>> {
        Ok(self.helpers.earlier_relays().to_vec())
    }

    fn connect_to_relay(&self, relay: u64) -> Result<Descriptor> {
        Ok(Descriptor(self.helpers.connect_to_relay(relay)?))
    }

    fn start_socket_maker(&self, sandbox: SandboxId) -> Result<Descriptor> {
        let cgroup = self.sandboxes.cgroup(sandbox).context("the session has ended");
        cgroup
            .and_then(|cgroup| self.helpers.start_socket_maker(&cgroup))
            .map(Descriptor)
            .map_err(Error::failed)
    }

    fn start_file_reader(&self, process: u64) -> Result<Descriptor> {
        let start =
            |caller: &Caller| self.helpers.start_file_reader(caller, Arc::clone(&self.tickets));
        self.with_caller(process, start).map(Descriptor)
    }
}
