//! From the kernel's ring buffer to the log.

use std::collections::HashMap;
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
use crate::readiness;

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
            signal.readable().await?.clear_ready();
        }
    }
}

/// Logs one batch, with repeats counted, and says whether there may be more.
pub fn record(daemon: &Daemon, state: &mut State) -> bool {
    let mut batch: Vec<(u64, Denial)> = Vec::new();
    let mut places: HashMap<(u64, String, Refusal), usize> = HashMap::new();
    let mut taken = 0;
    for (header, name) in std::iter::from_fn(|| state.kernel.next_denial()).take(BATCH) {
        taken += 1;
        let action = describe(&header, &name);
        let place =
            *places.entry((header.cgroup, action.clone(), header.refusal)).or_insert(batch.len());
        match batch.get_mut(place) {
            Some((_, same)) => same.count += 1,
            None => batch.push((header.cgroup, denial(&header, action))),
        }
    }

    let (mut entries, mut counts) = (Vec::new(), Vec::new());
    for (cgroup, denial) in batch {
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
    taken == BATCH
}

fn denial(header: &Header, action: String) -> Denial {
    let (reason, now) = (Reason::from(header.refusal), Timestamp::now());
    let age = boot_clock().saturating_sub(Duration::from_nanos(header.time));
    let at = now.checked_sub(age).unwrap_or(now);
    Denial { action, reason, check: reason.check(), pid: header.pid, at, count: 1 }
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
        Subject::Process => "signal a process outside the session".to_owned(),
        Subject::ForeignSocket => {
            "use a socket that is not the session's own TCP, UDP or Unix socket".to_owned()
        }
        Subject::AbstractSocket => "reach an abstract socket outside the session".to_owned(),
        Subject::Mounts => "change mounts, subvolumes or the root directory".to_owned(),
        Subject::Bpf => "call bpf()".to_owned(),
        Subject::Session => "any action".to_owned(),
    }
}
