//! From the kernel's rings, the relay and the cgroups' counters to the log.
//!
//! Signing and writing an entry takes longer than the action that it records. So one task empties
//! the rings into each session's [`PendingEvents`], under a lock of its own, and another [writes](writer)
//! from there. Whoever needs both locks takes the daemon's first.

mod describe;
mod pending;
pub mod session_keys;
pub mod writer;

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use drp_common::verdict::Refusal;
use drp_ledger::SessionSigner;
use drp_protocol::log::{Allowed, Denial};
use drp_protocol::reason::Reason;
use tokio::sync::Notify;

pub use self::pending::{PendingEvents, without_repeats};
use crate::daemon::{Daemon, State, lock};
use crate::kernel::{Rings, boot_clock};
use crate::rehearsal::Notes;
use crate::tool_calls::ToolCalls;
use crate::{limits, readiness};

/// More than a ring can hold, so that one intake takes all that was there when it began.
const INTAKE: usize = 1 << 17;
/// The pause between two that were not busy, which lets one write to the disk carry many entries.
const GATHER: Duration = Duration::from_millis(20);
const BUSY: usize = 500;

/// Something that was allowed or denied.
pub struct Decision {
    pub cgroup: u64,
    pub action: String,
    /// `None` if it was allowed.
    pub reason: Option<Reason>,
    /// Whether a boundary denies it, whatever the reason says.
    pub is_violation: bool,
    /// 0 if the process is not known.
    pub pid: u32,
    /// On the boot clock.
    pub time: Duration,
    pub count: u64,
}

impl Decision {
    /// One about a process that is not known.
    pub fn just_now(cgroup: u64, action: String, reason: Option<Reason>, count: u64) -> Self {
        let is_violation = reason == Some(Reason::ActionExplicitlyDenied);
        Self { cgroup, action, reason, is_violation, pid: 0, time: boot_clock(), count }
    }
}

pub struct Evidence {
    desk: Mutex<SessionQueues>,
    /// Rung when there is something to write.
    bell: Notify,
    /// The same, for what can wait until more has gathered.
    soon: Notify,
}

pub struct SessionQueues {
    rings: Rings,
    /// By cgroup. One stays until its session's end is in the log.
    pub dockets: BTreeMap<u64, (Arc<SessionSigner>, PendingEvents)>,
    /// Likewise.
    pub gates: BTreeMap<u64, ToolCalls>,
    /// In place of a pending, for what is not logged.
    pub rehearsals: BTreeMap<u64, Notes>,
    /// Whether the last write from here failed.
    pub is_log_failing: bool,
}

impl Evidence {
    pub fn new(rings: Rings) -> Self {
        let desk = SessionQueues {
            rings,
            dockets: BTreeMap::new(),
            gates: BTreeMap::new(),
            rehearsals: BTreeMap::new(),
            is_log_failing: false,
        };
        Self { desk: Mutex::new(desk), bell: Notify::new(), soon: Notify::new() }
    }

    pub fn desk(&self) -> MutexGuard<'_, SessionQueues> {
        lock(&self.desk)
    }

    pub fn write_soon(&self) {
        self.soon.notify_one();
    }

    fn file(&self, desk: &mut SessionQueues, decisions: impl IntoIterator<Item = Decision>) {
        let mut denials = Vec::new();
        for mut decision in decisions {
            if let Some(gate) = desk.gates.get_mut(&decision.cgroup) {
                gate.recognize(&mut decision);
            }
            if let Some(notes) = desk.rehearsals.get_mut(&decision.cgroup) {
                notes.add(decision);
                continue;
            }
            let Decision { cgroup, action, reason, is_violation, pid, time, count } = decision;
            let Some(pending) = desk.pending(cgroup) else { continue };
            let at = pending.time_at(time);
            match reason {
                None => pending.allow(Allowed { action, pid, at, call: None }),
                Some(reason) => {
                    let denial = Denial { count, ..Denial::new(action, reason, pid, at) };
                    denials.push(((cgroup, is_violation, pid == 0), denial));
                }
            }
        }
        for ((cgroup, is_violation, _), denial) in without_repeats(denials) {
            let Some((_, pending)) = desk.dockets.get_mut(&cgroup) else { continue };
            match desk.gates.get_mut(&cgroup).filter(|_| is_violation) {
                Some(gate) => gate.file_violation(pending, denial),
                None => pending.deny(denial),
            }
        }
        self.bell.notify_one();
    }
}

impl SessionQueues {
    pub fn pending(&mut self, cgroup: u64) -> Option<&mut PendingEvents> {
        self.dockets.get_mut(&cgroup).map(|(_, pending)| pending)
    }
}

/// Takes decisions in as they come.
pub async fn follow(daemon: Arc<Daemon>) -> io::Result<()> {
    let [denials, allowed] = daemon.evidence.desk().rings.signals()?;
    let (denials, allowed) = (readiness::watch(denials)?, readiness::watch(allowed)?);
    loop {
        if daemon.blocking(|daemon| take_in(daemon)).await < BUSY {
            tokio::time::sleep(GATHER).await;
            tokio::select! {
                ready = denials.readable() => ready?.clear_ready(),
                ready = allowed.readable() => ready?.clear_ready(),
                () = daemon.relay.bell.notified() => {}
            }
        }
    }
}

/// Files what the kernel and the relay have decided so far, and says how much that was.
pub fn take_in(daemon: &Daemon) -> usize {
    let desk = &mut *daemon.evidence.desk();
    let mut decisions = Vec::new();
    desk.rings.drain(INTAKE, |header, refusal, name| {
        decisions.push(Decision {
            cgroup: header.cgroup,
            action: describe::describe(header, refusal, name),
            reason: refusal.map(Reason::from),
            is_violation: header.is_bounded != 0 || refusal == Some(Refusal::Boundary),
            pid: header.pid,
            time: Duration::from_nanos(header.time),
            count: 1,
        });
    });
    decisions.extend(daemon.relay.take_decisions());
    decisions.sort_by_key(|decision| decision.time);
    let taken = decisions.len();
    daemon.evidence.file(desk, decisions);
    taken
}

/// Files how often a session has run into its limits since this was last called.
pub fn take_limits(daemon: &Daemon, state: &mut State, cgroup: u64) {
    let Some(session) = state.sessions.get_mut(&cgroup) else { return };
    let reached = limits::reached(&session.cgroup).into_iter().filter_map(|(attempt, total)| {
        let filed = session.limits_reached.entry(attempt.to_string()).or_default();
        let more = total.checked_sub(*filed).filter(|&more| more > 0)?;
        *filed = total;
        Some(Decision::just_now(cgroup, attempt.to_string(), Some(Reason::LimitReached), more))
    });
    let reached: Vec<Decision> = reached.collect();
    daemon.evidence.file(&mut daemon.evidence.desk(), reached);
}
