//! The daemon's side of the kernel programs: sessions, their leases, and their decisions.

mod btf;
mod fields;
mod hooks;
pub mod load;
mod makers;
pub mod pins;
mod policies;
mod unfit;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::{AsFd as _, OwnedFd};
use std::time::Duration;

use anyhow::{Context as _, Result};
use aya::maps::{Array, HashMap, MapData, RingBuf};
use drp_common::event::{self, Header};
use drp_common::hashing::Hashed;
use drp_common::makers::{FileId, Made};
use drp_common::maps::{Lease, MAX_SESSIONS, Meter, Permit, ProgramKey, Session, Tally};
use drp_common::relay::{Call, CallKey, NamedAddress};
use drp_common::verdict::{Operation, Refusal, Verdict};
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::micro::Target;
use rustix::time::{ClockId, clock_gettime};

use self::makers::Makers;
pub use self::pins::pinned;
use self::policies::Policies;
pub use self::unfit::Unfit;

/// One of the kernel's tables has no room.
#[derive(Debug, thiserror::Error)]
#[error("the kernel's {0} is full; end some sessions with `drpctl stop`")]
pub struct Full(&'static str);

/// A key or value of a map.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Plain<T>(pub T);

macro_rules! plain {
    ($($kind:ty),*) => {$(
        #[expect(unsafe_code, reason = "Aya copies these to and from the kernel as bytes")]
        // SAFETY: the type holds only integers, and has no padding.
        unsafe impl aya::Pod for Plain<$kind> {}
    )*};
}
plain!(
    Permit,
    Session,
    Lease,
    Meter,
    Tally,
    ProgramKey,
    Verdict,
    Hashed,
    CallKey,
    Call,
    NamedAddress,
    FileId,
    Made
);

/// The boot clock, on which the kernel measures deadlines.
pub fn boot_clock() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or(Duration::MAX)
}

fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

pub struct Kernel {
    sessions: HashMap<MapData, u64, Plain<Session>>,
    leases: Array<MapData, Plain<Lease>>,
    meters: Array<MapData, Plain<Meter>>,
    tallies: Array<MapData, Plain<Tally>>,
    permits: Array<MapData, Plain<Permit>>,
    unspent: Array<MapData, u64>,
    parents: Array<MapData, u64>,
    horizons: Array<MapData, u64>,
    policies: Policies,
    makers: Makers,
    /// What is in `sessions`, by cgroup.
    installed: BTreeMap<u64, Session>,
}

impl Kernel {
    /// Opens the pinned maps, and takes over the sessions that are already in them.
    pub fn open() -> Result<Self> {
        let sessions: HashMap<MapData, u64, Plain<Session>> = pinned("SESSIONS")?;
        let installed =
            sessions.iter().map(|entry| entry.map(|(cgroup, Plain(session))| (cgroup, session)));
        let installed: BTreeMap<u64, Session> = installed.collect::<Result<_, _>>()?;
        let in_use = installed.values().map(|session| session.policy);
        let mut makers = Makers::open()?;
        if !installed.is_empty() {
            makers.learn_filesystems();
        }
        Ok(Self {
            policies: Policies::adopt(pinned("PAGES")?, pinned("PROGRAMS")?, in_use)?,
            makers,
            leases: pinned("LEASES")?,
            meters: pinned("METERS")?,
            tallies: pinned("TALLIES")?,
            permits: pinned("PERMITS")?,
            unspent: pinned("UNSPENT")?,
            parents: pinned("PARENTS")?,
            horizons: pinned("HORIZONS")?,
            sessions,
            installed,
        })
    }

    /// Makes this set of programs the one that reports allowed actions, in place of any earlier one.
    pub fn announce_set(set: u64) -> Result<()> {
        Ok(pinned::<Array<MapData, u64>>("LATEST_SET")?.set(0, set, 0)?)
    }

    /// The sessions in the kernel, by cgroup.
    pub fn installed(&self) -> &BTreeMap<u64, Session> {
        &self.installed
    }

    /// Confines a cgroup, which must not hold an agent yet, to `scope` until `deadline`.
    pub fn install(
        &mut self,
        cgroup: u64,
        token: Digest,
        scope: &Compiled,
        deadline: Duration,
        tally: Tally,
    ) -> Result<()> {
        let taken: BTreeSet<u32> = self.installed.values().map(|session| session.slot).collect();
        let slot = (0..MAX_SESSIONS)
            .find(|slot| !taken.contains(slot))
            .ok_or(Full("table of sessions"))?;
        let deadline = nanoseconds(deadline);
        self.leases.set(slot, Plain(Lease { deadline, state: Lease::ACTIVE }), 0)?;
        self.meters.set(slot, Plain(Meter::default()), 0)?;
        self.tallies.set(slot, Plain(tally), 0)?;
        self.permits.set(slot, Plain(Permit::NONE), 0)?;
        self.parents.set(slot, 0, 0)?;
        self.horizons.set(slot, 0, 0)?;
        self.makers.prepare(slot, scope)?;

        let session =
            Session { token_digest: token.0, slot, policy: self.policies.acquire(scope)? };
        if let Err(error) = self.sessions.insert(cgroup, Plain(session), 0) {
            self.policies.release(session.policy)?;
            return Err(error.into());
        }
        self.installed.insert(cgroup, session);
        Ok(())
    }

    /// Lets the session in `parent` signal this one.
    pub fn set_parent(&mut self, cgroup: u64, parent: Option<u64>) -> Result<()> {
        Ok(self.parents.set(self.slot(cgroup)?, parent.unwrap_or(0), 0)?)
    }

    /// Has every hook refuse the session from `horizon` on, unless this is called again.
    pub fn set_horizon(&mut self, cgroup: u64, horizon: Option<Duration>) -> Result<()> {
        let horizon = horizon.map_or(0, |time| nanoseconds(time).max(1));
        Ok(self.horizons.set(self.slot(cgroup)?, horizon, 0)?)
    }

    /// Lets the session do one thing once, in place of any such thing before.
    pub fn permit(
        &mut self,
        cgroup: u64,
        operation: Operation,
        name: &[u8],
        deadline: Duration,
    ) -> Result<()> {
        self.set_permit(cgroup, operation as u32, name, deadline)
    }

    /// The same for something that is granted, and denied by a gate on approval alone.
    pub fn lift(
        &mut self,
        cgroup: u64,
        operation: Operation,
        name: &[u8],
        deadline: Duration,
    ) -> Result<()> {
        self.set_permit(cgroup, operation as u32 | Permit::LIFTS, name, deadline)
    }

    /// What the session's permit is for, unless that is spent or has lapsed.
    pub fn unspent_permit(&self, cgroup: u64) -> Result<Option<Target>> {
        let slot = self.slot(cgroup)?;
        let Plain(permit) = self.permits.get(&slot, 0)?;
        let is_live =
            self.unspent.get(&slot, 0)? != 0 && nanoseconds(boot_clock()) < permit.deadline;
        let operation = Operation::ALL
            .into_iter()
            .find(|&one| is_live && one as u32 == permit.operation & !Permit::LIFTS);
        let name = permit.name.get(..permit.length as usize);
        Ok(operation.zip(name).map(|(operation, name)| Target::Kernel(operation, name.to_vec())))
    }

    fn set_permit(
        &mut self,
        cgroup: u64,
        operation: u32,
        name: &[u8],
        deadline: Duration,
    ) -> Result<()> {
        let mut permit = Permit {
            deadline: nanoseconds(deadline),
            operation,
            length: name.len() as u32,
            ..Permit::NONE
        };
        permit.name.get_mut(..name.len()).context("the name is too long")?.copy_from_slice(name);
        let slot = self.slot(cgroup)?;
        // While a hook could see half of it, there is nothing to spend.
        self.unspent.set(slot, 0, 0)?;
        self.permits.set(slot, Plain(permit), 0)?;
        Ok(self.unspent.set(slot, nanoseconds(boot_clock()), 0)?)
    }

    pub fn lease(&self, cgroup: u64) -> Result<Lease> {
        Ok(self.leases.get(&self.slot(cgroup)?, 0)?.0)
    }

    /// From when this returns, every hook refuses the session. `state` says why.
    pub fn end_lease(&mut self, cgroup: u64, state: u64) -> Result<()> {
        Ok(self.leases.set(self.slot(cgroup)?, Plain(Lease { deadline: 0, state }), 0)?)
    }

    /// How many of the session's denials the kernel could not report.
    pub fn lost_denials(&self, cgroup: u64) -> Result<u64> {
        Ok(self.meters.get(&self.slot(cgroup)?, 0)?.0.lost)
    }

    pub fn tally(&self, cgroup: u64) -> Result<Tally> {
        Ok(self.tallies.get(&self.slot(cgroup)?, 0)?.0)
    }

    /// Forgets a session. Its cgroup must be gone, since a process in it would be set free.
    pub fn remove(&mut self, cgroup: u64) -> Result<()> {
        let Some(&session) = self.installed.get(&cgroup) else { return Ok(()) };
        self.sessions.remove(&cgroup)?;
        self.installed.remove(&cgroup);
        self.policies.release(session.policy).and(self.makers.clear(session.slot))
    }

    fn slot(&self, cgroup: u64) -> Result<u32> {
        Ok(self.installed.get(&cgroup).context("the session is not in the kernel")?.slot)
    }
}

/// Where the kernel reports what it denies, and what it allows.
pub struct Rings([RingBuf<MapData>; 2]);

impl Rings {
    pub fn open() -> Result<Self> {
        Ok(Self([pinned("DENIALS")?, pinned("ALLOWED")?]))
    }

    /// Descriptors that become readable when there is something to take.
    pub fn signals(&self) -> io::Result<[OwnedFd; 2]> {
        let [denials, allowed] = &self.0;
        Ok([denials.as_fd().try_clone_to_owned()?, allowed.as_fd().try_clone_to_owned()?])
    }

    /// Takes up to `limit` records from each.
    pub fn drain(&mut self, limit: usize, mut take: impl FnMut(&Header, Option<Refusal>, &[u8])) {
        for ring in &mut self.0 {
            for _ in 0..limit {
                let Some(record) = ring.next() else { break };
                match event::parse(&record) {
                    Some((header, refusal, name)) => take(&header, refusal, name),
                    None => tracing::error!("the kernel reported a decision in an unknown format"),
                }
            }
        }
    }
}
