//! A process that the enforcer holds for the core, so that it cannot be mistaken for a later one with
//! its number.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};

use drp_enforcer::{Descriptor, Enforcer, ProcessHandle, Result, SandboxId};
use drp_privsep::lock;

pub struct Process {
    pub pid: u32,
    id: u64,
    enforcer: Arc<dyn Enforcer>,
    /// Its connection, until the enforcer has confirmed that the process made it.
    unconfirmed: Mutex<Option<OwnedFd>>,
}

impl Process {
    /// The one that made a connection to the API.
    pub fn identify(enforcer: &Arc<dyn Enforcer>, connection: OwnedFd) -> Result<Self> {
        let handle = enforcer.identify(Descriptor(connection.try_clone()?))?;
        let process = Self::of(enforcer, handle);
        *lock(&process.unconfirmed) = handle.needs_confirming.then_some(connection);
        Ok(process)
    }

    /// One that is in this sandbox.
    pub fn member_of(enforcer: &Arc<dyn Enforcer>, sandbox: SandboxId, pid: u32) -> Result<Self> {
        Ok(Self::of(enforcer, enforcer.member_of(sandbox, pid)?))
    }

    fn of(enforcer: &Arc<dyn Enforcer>, ProcessHandle { id, pid, .. }: ProcessHandle) -> Self {
        Self { pid, id, enforcer: Arc::clone(enforcer), unconfirmed: Mutex::default() }
    }

    /// What the enforcer's calls know it by.
    pub fn handle(&self) -> Result<u64> {
        let mut unconfirmed = lock(&self.unconfirmed);
        if let Some(connection) = &*unconfirmed {
            self.enforcer.confirm(self.id, Descriptor(connection.try_clone()?))?;
        }
        *unconfirmed = None;
        Ok(self.id)
    }

    pub fn parent(&self) -> Result<Self> {
        Ok(Self::of(&self.enforcer, self.enforcer.parent_of(self.handle()?)?))
    }

    pub fn child(&self, pid: u32) -> Result<Self> {
        Ok(Self::of(&self.enforcer, self.enforcer.child_of(self.handle()?, pid)?))
    }

    /// The sandbox that it is in now. Fails if it has ended.
    pub fn sandbox(&self) -> Result<Option<SandboxId>> {
        self.enforcer.sandbox_of(self.id)
    }

    /// A descriptor that becomes readable when it ends.
    pub fn exit_signal(&self) -> Result<OwnedFd> {
        Ok(self.enforcer.exit_signal(self.id)?.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // If the enforcer has gone, it holds nothing.
        drop(self.enforcer.forget(self.id));
    }
}
