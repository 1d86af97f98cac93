//! One sandbox: its rules, its permit, and the reporting of what is decided.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write as _;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicI32;
use std::sync::{Arc, Mutex, OnceLock};

use anyhow::Context as _;
use drp_common::PATH_MAX;
use drp_common::automaton::{Feature, START, Table as _};
use drp_common::event::{self, Subject};
use drp_common::verdict::{Operation, Refusal, Verdict};
use drp_enforcer::{BootTime, Grant, Permit, SandboxId, boot_clock};
use drp_privsep::lock;

use super::ipc_table::IpcTable;
use super::lease::{Lease, has_passed};
use super::makers::Makers;
use super::socket_table::SocketTable;
use super::streams::Streams;
use crate::counters::{Counter, Counters};

/// A path or the key of a peer, and what the scope says about it.
#[derive(Clone)]
pub struct Name {
    pub subject: Subject,
    pub bytes: Vec<u8>,
    /// Where it leads in the automaton.
    pub state: u32,
    pub verdict: Verdict,
}

impl Name {
    /// For something that has no name, and that no receipt can grant.
    pub fn of(subject: Subject) -> Self {
        Self { subject, bytes: Vec::new(), state: START, verdict: Verdict::SILENT }
    }
}

pub struct Sandbox {
    pub id: SandboxId,
    /// The one that it was launched from inside.
    pub parent: Option<SandboxId>,
    pub lease: Lease,
    pub cells: Vec<u32>,
    pub programs: HashMap<[u8; 32], Verdict>,
    /// The states after `/proc/self` and `/dev/tty`.
    pub proc_self: u32,
    pub terminal: u32,
    pub permit: Mutex<Option<Permit>>,
    pub makers: Makers,
    /// A sub-agent's first process, until it starts its program.
    pub entering: AtomicI32,
    pub sockets: SocketTable,
    pub watchers: Mutex<Vec<Watcher>>,
    pub ipc: Mutex<IpcTable>,
    /// Set when its first process is enrolled.
    pub streams: OnceLock<Streams>,
    reports_reads: bool,
    pub counters: Counters,
    reports: Arc<Mutex<File>>,
}

/// An inotify instance, and the number under which a process was given it.
pub struct Watcher {
    pub pid: i32,
    pub number: i32,
    pub file: OwnedFd,
}

impl Sandbox {
    pub fn new(
        id: SandboxId,
        Grant { rules, deadline, sync_deadline, reports_reads, .. }: Grant,
        parent: Option<SandboxId>,
        counters: Counters,
        reports: Arc<Mutex<File>>,
    ) -> anyhow::Result<Self> {
        let after = |name: &[u8]| run(&rules.cells, START, name).context("its table is damaged");
        Ok(Self {
            id,
            parent,
            lease: Lease::new(deadline, sync_deadline),
            proc_self: after(b"/proc/self")?,
            terminal: after(b"/dev/tty")?,
            programs: rules.programs.into_iter().map(|(key, said)| (key, Verdict(said))).collect(),
            cells: rules.cells,
            permit: Mutex::default(),
            makers: Makers::default(),
            entering: AtomicI32::new(0),
            sockets: SocketTable::new(id)?,
            watchers: Mutex::default(),
            ipc: Mutex::default(),
            streams: OnceLock::new(),
            reports_reads,
            counters,
            reports,
        })
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.cells.has(feature)
    }

    /// What the scope says about `rest`, read from `state` on.
    pub fn verdict_after(&self, state: u32, rest: &[u8]) -> Option<Verdict> {
        self.cells.verdict(run(&self.cells, state, rest)?)
    }

    /// `None` if the table cannot be read.
    pub fn matched(&self, subject: Subject, bytes: Vec<u8>) -> Option<Name> {
        let state = run(&self.cells, START, &bytes)?;
        Some(Name { subject, bytes, state, verdict: self.cells.verdict(state)? })
    }

    pub fn unspent_permit(&self) -> Option<Permit> {
        lock(&self.permit).clone().filter(|permit| !has_passed(permit.deadline))
    }

    /// Whether the permit is for this. Where the action is denied, only one that lifts a denial counts.
    pub fn has_permit(&self, operation: Operation, name: &Name) -> bool {
        lock(&self.permit).as_ref().is_some_and(|permit| covers(permit, operation, name))
    }

    /// Of all the threads that ask, one gets true.
    pub fn spend_permit(&self, operation: Operation, name: &Name) -> bool {
        lock(&self.permit).take_if(|permit| covers(permit, operation, name)).is_some()
    }

    /// Reports an action that is about to happen. Fails if the daemon cannot be told.
    pub fn report_allowed(
        &self,
        pid: impl FnOnce() -> i32,
        operation: Operation,
        name: &Name,
        is_by_permit: bool,
    ) -> Result<(), Refusal> {
        if operation != Operation::Read || self.reports_reads || is_by_permit {
            self.send(pid(), operation, name, None).ok_or(Refusal::Unrecorded)?;
        }
        if operation == Operation::Read {
            self.counters.add(Counter::Reads);
        }
        Ok(())
    }

    /// The denial stands whether or not it can be reported.
    pub fn report_denial(&self, pid: i32, operation: Operation, name: &Name, refusal: Refusal) {
        self.send(pid, operation, name, Some(refusal));
    }

    /// Writes a record as [`event::parse`] reads it, and waits for room if need be.
    fn send(
        &self,
        pid: i32,
        operation: Operation,
        name: &Name,
        refusal: Option<Refusal>,
    ) -> Option<()> {
        let bytes = &name.bytes[name.bytes.len().saturating_sub(PATH_MAX)..];
        let outcome = refusal.map_or(event::ALLOWED, |refusal| refusal as u8);
        let is_bounded = name.verdict.denies(operation).into();
        let record = [
            &self.id.to_ne_bytes()[..],
            &BootTime::from(boot_clock()).0.to_ne_bytes(),
            &pid.to_ne_bytes(),
            &(bytes.len() as u32).to_ne_bytes(),
            &[name.subject as u8, operation as u8, outcome, is_bounded, 0, 0, 0, 0],
            bytes,
        ];
        let mut reports = lock(&self.reports);
        self.counters.add(if refusal.is_some() { Counter::Denials } else { Counter::Allowed });
        reports.write_all(&record.concat()).ok()
    }
}

fn run(cells: &[u32], state: u32, name: &[u8]) -> Option<u32> {
    name.iter().try_fold(state, |state, &byte| cells.step(state, byte))
}

fn covers(permit: &Permit, operation: Operation, name: &Name) -> bool {
    permit.operation == operation as u8
        && permit.lifts_denial == name.verdict.denies(operation)
        && permit.name == name.bytes
        && !has_passed(permit.deadline)
}
