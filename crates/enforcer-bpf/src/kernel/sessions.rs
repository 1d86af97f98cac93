//! Each session's entries in the kernel's maps: its scope, lease, permit and counts.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context as _, Result};
use aya::maps::{Array, HashMap, MapData};
use drp_common::maps::{Lease, MAX_SESSIONS, Meter, Permit, Session, Tally};
use drp_enforcer::{BootTime, Counts, Grant, boot_clock};

use super::makers::Makers;
use super::maps::{Full, Plain};
use super::pins::pinned;
use super::policies::Policies;

pub struct Kernel {
    sessions: HashMap<MapData, u64, Plain<Session>>,
    leases: Array<MapData, Plain<Lease>>,
    meters: Array<MapData, Plain<Meter>>,
    tallies: Array<MapData, Plain<Tally>>,
    permits: Array<MapData, Plain<Permit>>,
    unspent: Array<MapData, u64>,
    parents: Array<MapData, u64>,
    sync_deadlines: Array<MapData, u64>,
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
            sync_deadlines: pinned("HORIZONS")?,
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

    /// Confines a cgroup, which must not hold an agent yet. The session in `parent` may signal it.
    pub fn install(&mut self, cgroup: u64, grant: &Grant, parent: Option<u64>) -> Result<()> {
        let taken: BTreeSet<u32> = self.installed.values().map(|session| session.slot).collect();
        let slot = (0..MAX_SESSIONS)
            .find(|slot| !taken.contains(slot))
            .ok_or(Full("table of sessions"))?;
        let BootTime(deadline) = grant.deadline;
        let tally = Tally {
            reports_reads: grant.reports_reads.into(),
            is_strict: grant.is_strict.into(),
            ..Tally::default()
        };
        self.leases.set(slot, Plain(Lease { deadline, state: Lease::ACTIVE }), 0)?;
        self.meters.set(slot, Plain(Meter::default()), 0)?;
        self.tallies.set(slot, Plain(tally), 0)?;
        self.permits.set(slot, Plain(Permit::NONE), 0)?;
        self.parents.set(slot, parent.unwrap_or(0), 0)?;
        self.sync_deadlines.set(slot, in_map(grant.sync_deadline), 0)?;
        self.makers.prepare(slot, &grant.rules)?;

        let session = Session {
            token_digest: grant.token_digest,
            slot,
            policy: self.policies.acquire(&grant.rules)?,
        };
        if let Err(error) = self.sessions.insert(cgroup, Plain(session), 0) {
            self.policies.release(session.policy)?;
            return Err(error.into());
        }
        self.installed.insert(cgroup, session);
        Ok(())
    }

    pub fn set_sync_deadline(&mut self, cgroup: u64, deadline: Option<BootTime>) -> Result<()> {
        Ok(self.sync_deadlines.set(self.slot(cgroup)?, in_map(deadline), 0)?)
    }

    /// The session's permit, unless that is spent or has lapsed.
    pub fn unspent_permit(&self, cgroup: u64) -> Result<Option<drp_enforcer::Permit>> {
        let slot = self.slot(cgroup)?;
        let Plain(permit) = self.permits.get(&slot, 0)?;
        let is_live =
            permit.operation != 0 && self.unspent.get(&slot, 0)? != 0 && now() < permit.deadline;
        let name = permit.name.get(..permit.length as usize).filter(|_| is_live);
        Ok(name.map(|name| drp_enforcer::Permit {
            operation: permit.operation as u8,
            name: name.to_vec(),
            deadline: BootTime(permit.deadline),
            lifts_denial: permit.operation & Permit::LIFTS != 0,
        }))
    }

    pub fn set_permit(&mut self, cgroup: u64, given: &drp_enforcer::Permit) -> Result<()> {
        let name = &given.name;
        let mut permit = Permit {
            deadline: given.deadline.0,
            operation: u32::from(given.operation)
                | if given.lifts_denial { Permit::LIFTS } else { 0 },
            length: name.len() as u32,
            ..Permit::NONE
        };
        permit.name.get_mut(..name.len()).context("the name is too long")?.copy_from_slice(name);
        let slot = self.slot(cgroup)?;
        // While a hook could see half of it, there is nothing to spend.
        self.unspent.set(slot, 0, 0)?;
        self.permits.set(slot, Plain(permit), 0)?;
        Ok(self.unspent.set(slot, now(), 0)?)
    }

    pub fn lease(&self, cgroup: u64) -> Result<Lease> {
        Ok(self.leases.get(&self.slot(cgroup)?, 0)?.0)
    }

    /// From when this returns, every hook refuses the session. `state` says why.
    pub fn end_lease(&mut self, cgroup: u64, state: u64) -> Result<()> {
        Ok(self.leases.set(self.slot(cgroup)?, Plain(Lease { deadline: 0, state }), 0)?)
    }

    pub fn counts(&self, cgroup: u64) -> Result<Counts> {
        let slot = self.slot(cgroup)?;
        let Plain(Tally { reports_reads, reads, allowed, denials, .. }) =
            self.tallies.get(&slot, 0)?;
        let lost_denials = self.meters.get(&slot, 0)?.0.lost;
        Ok(Counts { reports_reads: reports_reads != 0, reads, allowed, denials, lost_denials })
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

fn now() -> u64 {
    BootTime::from(boot_clock()).0
}

/// In the map, zero means that there is no deadline.
fn in_map(deadline: Option<BootTime>) -> u64 {
    deadline.map_or(0, |BootTime(time)| time.max(1))
}
