//! A sandbox is a cgroup, and that cgroup's entries in the kernel's maps.
//!
//! The entries are made before the first process joins, and removed after the cgroup is. Whatever
//! the core asks, no process is ever in such a cgroup without them.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex};

use anyhow::{Context as _, ensure};
use drp_common::maps::Lease;
use drp_enforcer::limits;
use drp_enforcer::{BootTime, Error, Grant, Inherited, LeaseEnd, Result, Sandbox};
use drp_privsep::lock;

use crate::callers::Caller;
use crate::cgroup::Cgroup;
use crate::kernel::{Full, Kernel};
use crate::process::Process;

const MAX_NAME: usize = 64;

pub struct Sandboxes {
    kernel: Mutex<Kernel>,
    /// Those that have not been dissolved, by id.
    cgroups: Mutex<BTreeMap<u64, Cgroup>>,
    /// The process that each new one was made for, until that is enrolled.
    awaited: Mutex<HashMap<u64, Arc<Caller>>>,
    inherited: Vec<Inherited>,
}

impl Sandboxes {
    /// Takes over the cgroups and map entries that an earlier daemon left.
    pub fn open(kernel: Kernel) -> anyhow::Result<Self> {
        let cgroups =
            BTreeMap::from_iter(Cgroup::existing()?.into_iter().map(|(_, one)| (one.id, one)));
        let only_in_maps = kernel.installed().keys().filter(|id| !cgroups.contains_key(id));
        let describe = |&id: &u64| -> anyhow::Result<Inherited> {
            let (cgroup, installed) = (cgroups.get(&id), kernel.installed().get(&id));
            let lease = installed.map(|_| kernel.lease(id)).transpose()?.unwrap_or_default();
            Ok(Inherited {
                sandbox: Sandbox {
                    id,
                    path: cgroup.map(|one| one.path.display().to_string()).unwrap_or_default(),
                    filters_sockets: cgroup.is_some_and(Cgroup::filters_sockets),
                },
                token_digest: installed.map(|session| session.token_digest),
                deadline: BootTime(lease.deadline),
                ended: match lease.state {
                    Lease::ACTIVE => None,
                    Lease::REVOKED => Some(LeaseEnd::Revoked),
                    _ => Some(LeaseEnd::Stopped),
                },
                is_frozen: cgroup.is_some_and(Cgroup::is_frozen),
            })
        };
        let inherited =
            cgroups.keys().chain(only_in_maps).map(describe).collect::<anyhow::Result<_>>()?;
        Ok(Self {
            kernel: kernel.into(),
            cgroups: cgroups.into(),
            awaited: Mutex::default(),
            inherited,
        })
    }

    pub fn inherited(&self) -> &[Inherited] {
        &self.inherited
    }

    pub fn create(&self, caller: Arc<Caller>, grant: &Grant) -> Result<Sandbox> {
        let parent = caller.process.session()?;
        let (cgroup, filters_sockets) =
            new_cgroup(&caller.process, &grant.name).map_err(|error| {
                Error::NotConfinable(format!(
                    "a session would not keep the restrictions of the calling process: {error:#}; \
                 launch from outside that cgroup"
                ))
            })?;
        let (id, path) = (cgroup.id, cgroup.path.display().to_string());
        let install = |kernel: &mut Kernel| {
            kernel.install(id, grant, parent)?;
            lock(&self.cgroups).insert(id, cgroup.clone());
            Ok(())
        };
        let enable = |controller: &str| cgroup.enable(controller);
        limits::apply(&cgroup.path, grant.limits, enable)
            .and_then(|()| self.with_kernel(install))
            .inspect_err(|_| {
                cgroup.try_remove();
            })?;
        lock(&self.awaited).insert(id, caller);
        Ok(Sandbox { id, path, filters_sockets })
    }

    /// The kernel moves a process into a cgroup only by number. A number is not reused while its
    /// process lives, so that is checked both before and after.
    pub fn enrol(&self, id: u64) -> anyhow::Result<()> {
        let caller = lock(&self.awaited).remove(&id).context("the session awaits no process")?;
        let (process, cgroup) =
            (&caller.process, self.cgroup(id).context("the session has ended")?);
        ensure!(!process.has_ended()?, "it has ended");
        cgroup.enrol(process.pid)?;
        let has_ended = process.has_ended()?;
        if has_ended {
            drop(return_stranger(&caller, id));
        }
        ensure!(!has_ended, "it has ended");
        Ok(())
    }

    pub fn end_lease(&self, id: u64, why: LeaseEnd) -> Result<()> {
        let state = match why {
            // The deadline becomes zero, so the hooks see an active lease that has run out.
            LeaseEnd::Expired => Lease::ACTIVE,
            LeaseEnd::Revoked => Lease::REVOKED,
            LeaseEnd::Stopped => Lease::STOPPED,
        };
        self.with_kernel(|kernel| kernel.end_lease(id, state))
    }

    pub fn dissolve(&self, id: u64) -> bool {
        let is_gone = self.cgroup(id).is_none_or(|cgroup| cgroup.try_remove());
        if is_gone {
            lock(&self.cgroups).remove(&id);
            lock(&self.awaited).remove(&id);
        }
        is_gone
    }

    pub fn remove(&self, id: u64) -> Result<()> {
        // Under the lock, so that a sandbox which is being created is seen whole or not at all.
        self.with_kernel(|kernel| {
            ensure!(self.dissolve(id), "the session still has a process");
            kernel.remove(id)
        })
    }

    /// Works on a sandbox's cgroup. With one that has been dissolved, there is nothing to do.
    pub fn with_cgroup<T: Default>(
        &self,
        id: u64,
        work: impl FnOnce(&Cgroup) -> io::Result<T>,
    ) -> Result<T> {
        match self.cgroup(id).as_ref().map(work) {
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => Ok(T::default()),
            outcome => Ok(outcome.transpose()?.unwrap_or_default()),
        }
    }

    pub fn with_kernel<T>(&self, work: impl FnOnce(&mut Kernel) -> anyhow::Result<T>) -> Result<T> {
        work(&mut lock(&self.kernel)).map_err(|error| match error.downcast_ref::<Full>() {
            Some(full) => Error::Full(full.to_string()),
            None => Error::failed(error),
        })
    }

    pub fn cgroup(&self, id: u64) -> Option<Cgroup> {
        lock(&self.cgroups).get(&id).cloned()
    }
}

fn new_cgroup(process: &Process, name: &str) -> anyhow::Result<(Cgroup, bool)> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    ensure!(is_plain && (1..=MAX_NAME).contains(&name.len()), "the session's name is not valid");
    Cgroup::create_like(&process.cgroup_path()?, name)
}

/// The caller ended just as it was moved, so its number may have been a new process's by then. If
/// that is another user's, it goes back to its parent's cgroup, and is not killed with the session.
/// One of the same user, or any if the caller was root, could be the caller's own descendant.
fn return_stranger(caller: &Caller, cgroup: u64) -> io::Result<()> {
    let stranger = Process::open(caller.process.pid)?;
    if caller.uid != 0 && !stranger.belongs_to(caller.uid) && stranger.session()? == Some(cgroup) {
        Cgroup::at(&stranger.parent()?.cgroup_path()?)?.enrol(stranger.pid)?;
    }
    Ok(())
}
