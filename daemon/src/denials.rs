//! From the kernel's ring buffer, the relay and the cgroups' counters to the log.

use std::collections::HashMap;
use std::hash::Hash;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use drp_common::event::{Header, Subject};
use drp_common::verdict::{Operation, Refusal};
use drp_protocol::log::{Denial, Event};
use drp_protocol::reason::Reason;
use drp_protocol::scope::{Endpoint, encode_path};
use jiff::Timestamp;

use crate::daemon::{Daemon, State};
use crate::kernel::boot_clock;
use crate::{limits, readiness};

/// More than the ring can hold, so that one batch takes all that was there when it began.
const BATCH: usize = 1 << 14;
/// The pause between batches, which lets one write to the disk carry many denials.
const GATHER: Duration = Duration::from_millis(50);
/// The most entries that one session's denials may take. Later ones are only counted.
const MAX_ENTRIES: u64 = 100_000;

/// Logs denials as they come.
pub async fn follow(daemon: Arc<Daemon>) -> io::Result<()> {
    let signal = readiness::watch(daemon.lock().kernel.denials_signal()?)?;
    loop {
        let more = daemon.blocking(|daemon| record(daemon, &mut daemon.lock())).await;
        tokio::time::sleep(GATHER).await;
        if !more {
            tokio::select! {
                ready = signal.readable() => ready?.clear_ready(),
                () = daemon.relay.bell.notified() => {}
            }
        }
    }
}

/// Logs one batch from the kernel and the relay, and says whether there may be more.
pub fn record(daemon: &Daemon, state: &mut State) -> bool {
    let from_kernel = std::iter::from_fn(|| state.kernel.next_denial()).take(BATCH);
    let mut denials: Vec<(u64, Denial)> =
        from_kernel.map(|(header, name)| (header.cgroup, denial(&header, &name))).collect();
    let is_full = denials.len() == BATCH;
    denials.extend(daemon.relay.take_denials());
    append(daemon, state, denials);
    is_full
}

/// Logs how often a session has run into its limits since this was last called.
pub fn record_limits(daemon: &Daemon, state: &mut State, cgroup: u64) {
    let Some(session) = state.sessions.get_mut(&cgroup) else { return };
    let mut denials = Vec::new();
    for (attempt, total) in limits::reached(&session.cgroup) {
        let logged = session.limits_reached.entry(attempt.to_string()).or_default();
        if total > *logged {
            denials.push((
                cgroup,
                just_now(attempt.to_string(), Reason::LimitReached, total - *logged),
            ));
            *logged = total;
        }
    }
    append(daemon, state, denials);
}

/// Each owner's denials once, in the order given, with the repeats counted into the first.
pub fn without_repeats<K: Copy + Eq + Hash>(denials: Vec<(K, Denial)>) -> Vec<(K, Denial)> {
    let mut distinct: Vec<(K, Denial)> = Vec::new();
    let mut places: HashMap<(K, String, Reason), usize> = HashMap::new();
    for (owner, denial) in denials {
        let place =
            *places.entry((owner, denial.action.clone(), denial.reason)).or_insert(distinct.len());
        match distinct.get_mut(place) {
            Some((_, same)) => same.count += denial.count,
            None => distinct.push((owner, denial)),
        }
    }
    distinct
}

/// Logs denials, with repeats counted.
fn append(daemon: &Daemon, state: &mut State, denials: Vec<(u64, Denial)>) {
    let (mut entries, mut counts) = (Vec::new(), Vec::new());
    for (cgroup, denial) in without_repeats(denials) {
        let Some(session) = state.sessions.get_mut(&cgroup) else { continue };
        session.unlogged_denials += denial.count;
        if session.denial_entries < MAX_ENTRIES {
            session.denial_entries += 1;
            counts.push((cgroup, denial.count));
            entries.push(session.entry(daemon, Event::Denial(denial)));
        }
    }
    if !entries.is_empty() && daemon.append(state, entries).is_ok() {
        for (cgroup, count) in counts {
            if let Some(session) = state.sessions.get_mut(&cgroup) {
                session.unlogged_denials -= count;
                session.info.denials += count;
            }
        }
    }
}

/// A denial to a process that is not known.
pub fn just_now(action: String, reason: Reason, count: u64) -> Denial {
    Denial { action, reason, check: reason.check(), pid: 0, at: Timestamp::now(), count }
}

fn denial(header: &Header, name: &[u8]) -> Denial {
    let denial = just_now(describe(header, name), header.refusal.into(), 1);
    let age = boot_clock().saturating_sub(Duration::from_nanos(header.time));
    Denial { pid: header.pid, at: denial.at.checked_sub(age).unwrap_or(denial.at), ..denial }
}

/// The action as a scope entry, or in words if no entry could grant it.
fn describe(header: &Header, name: &[u8]) -> String {
    let operation = header.operation.name();
    let path = || match header.refusal {
        Refusal::PathTooLong | Refusal::Unresolved | Refusal::Busy => {
            format!("...{}", encode_path(name))
        }
        _ if name.is_empty() => "/".to_owned(),
        _ => encode_path(name),
    };
    match header.subject {
        Subject::File => format!("file://{}:{operation}", path()),
        Subject::UnixSocket => format!("unix://{}:{operation}", path()),
        Subject::Peer => match Endpoint::from_key(name) {
            Some(peer) => format!("{peer}:{operation}"),
            None => format!("{operation} at an address that cannot be read"),
        },
        Subject::Process if header.operation == Operation::Read => {
            "inspect a process outside the session".to_owned()
        }
        Subject::Process => "signal or change a process outside the session".to_owned(),
        Subject::ForeignSocket => {
            "use a socket that is not the session's own TCP, UDP or Unix socket".to_owned()
        }
        Subject::AbstractSocket => "reach an abstract socket outside the session".to_owned(),
        Subject::Mounts => "change mounts, subvolumes or the root directory".to_owned(),
        Subject::Bpf => "call bpf()".to_owned(),
        Subject::SetId => format!("make {} set-uid or set-gid", path()),
        Subject::Route => "send a packet by a route of its own".to_owned(),
        Subject::Daemon => {
            "call on the daemon or its relay too often, or at too great a length".to_owned()
        }
        Subject::Session => "any action".to_owned(),
    }
}
