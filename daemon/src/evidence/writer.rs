//! Writing what waits in the dockets. What the log does not take waits on, and is tried again.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use drp_ledger::SessionSigner;
use drp_protocol::log::Event;
use drp_protocol::reason::Refused;
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::{GATHER, PendingEvents, SessionQueues, session_keys};
use crate::approvals::syscalls;
use crate::daemon::{Daemon, State, internal};
use crate::{degraded, model};

/// About how many entries are written at a time. The daemon's lock is held meanwhile.
const BATCH: usize = 128;
/// Someone who waits for a session's denials waits for this many entries at most.
const PROMPTLY: usize = 8 * BATCH;
const RETRY: Duration = Duration::from_secs(1);
/// How often repeats are logged.
const REPEATS: Duration = Duration::from_secs(30);

pub async fn follow(daemon: Arc<Daemon>) -> Infallible {
    let mut repeats = interval(REPEATS);
    repeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let is_due = tokio::select! {
            biased;
            _ = repeats.tick() => true,
            () = daemon.evidence.bell.notified() => false,
            () = daemon.evidence.soon.notified() => {
                sleep(GATHER).await;
                false
            }
        };
        let work = move |daemon: &Arc<Daemon>| {
            let state = &mut *daemon.lock();
            if is_due {
                gather_repeats(daemon, false);
                // It is kept if this fails.
                drop(model::log_waiting(daemon, state));
            }
            let written = write(daemon, state, false, |_, _, _| true);
            syscalls::advance(daemon, state);
            degraded::enforce(daemon, state);
            written
        };
        match daemon.blocking(work).await {
            Ok(0) => continue,
            Ok(_) => {}
            Err(_) => sleep(RETRY).await,
        }
        daemon.evidence.bell.notify_one();
    }
}

fn gather_repeats(daemon: &Daemon, even_past_share: bool) {
    let dockets = &mut daemon.evidence.desk().dockets;
    dockets.values_mut().for_each(|(_, pending)| pending.gather_repeats(even_past_share));
}

/// Writes one batch from the chosen dockets, a like part from each, and says how large it was.
fn write(
    daemon: &Daemon,
    state: &mut State,
    only_denials: bool,
    is_chosen: impl Fn(u64, &SessionSigner, &PendingEvents) -> bool,
) -> Result<usize, Refused> {
    let (mut batch, mut entries) = (Vec::new(), Vec::new());
    {
        let dockets = &mut daemon.evidence.desk().dockets;
        let chosen = dockets.iter_mut().filter(|(cgroup, (signer, pending))| {
            pending.backlog() > 0 && is_chosen(**cgroup, signer, pending)
        });
        let chosen: Vec<_> = chosen.collect();
        let part = BATCH.div_ceil(chosen.len().max(1));
        for (&cgroup, (signer, pending)) in chosen {
            for event in pending.take(part, only_denials) {
                entries.push(signer.entry(event.clone()));
                batch.push((cgroup, event));
            }
        }
    }
    if batch.is_empty() {
        return Ok(0);
    }

    let appended = daemon.append(state, entries);
    let desk = &mut *daemon.evidence.desk();
    desk.is_log_failing = appended.is_err();
    let appended = appended.inspect_err(|_| {
        for (cgroup, event) in batch.drain(..).rev() {
            if let Some(pending) = desk.pending(cgroup) {
                pending.put_back(event);
            }
        }
    })?;
    for ((cgroup, event), entry) in batch.iter().zip(&appended) {
        match (event, state.sessions.get_mut(cgroup), desk.pending(*cgroup)) {
            (Event::Denial(denial), Some(session), _) => session.info.denials += denial.count,
            (Event::End(_), ..) => clear_away(daemon, state, desk, *cgroup),
            (_, _, Some(pending)) => pending.written(event, entry.sequence),
            _ => {}
        }
    }
    Ok(appended.len())
}

/// Forgets a session that is over. Until now its key and the kernel's counts were kept, so that
/// another daemon could have signed its end.
pub fn clear_away(daemon: &Daemon, state: &mut State, desk: &mut SessionQueues, cgroup: u64) {
    desk.gates.remove(&cgroup);
    if let Some((signer, _)) = desk.dockets.remove(&cgroup) {
        session_keys::erase(&daemon.config, signer.session_id());
    }
    if let Err(error) = state.kernel.remove(cgroup) {
        tracing::error!("cannot clear a session from the kernel: {error:#}");
    }
}

/// Writes what a session has waiting. If that is much, only its denials are written now, so that
/// nobody waits behind the record of a large build.
pub fn catch_up(daemon: &Daemon, state: &mut State, cgroup: u64) {
    let backlog = daemon.evidence.desk().pending(cgroup).map_or(0, |pending| pending.backlog());
    let mut total = 0;
    while total <= PROMPTLY + 1
        && let Ok(written @ 1..) =
            write(daemon, state, backlog > PROMPTLY, |one, _, _| one == cgroup)
    {
        total += written;
    }
    daemon.evidence.bell.notify_one();
}

/// Writes the denials and the applications' actions that a session has waiting now.
pub fn write_prompt(daemon: &Daemon, state: &mut State, cgroup: u64) -> Result<(), Refused> {
    let mut left = daemon.evidence.desk().pending(cgroup).map_or(0, |pending| pending.backlog());
    while left > 0
        && let written @ 1.. = write(daemon, state, true, |one, _, _| one == cgroup)?
    {
        left = left.saturating_sub(written);
    }
    Ok(())
}

/// Writes what the user has signed for a session, after what that answers.
pub fn append_in_order(
    daemon: &Daemon,
    state: &mut State,
    cgroup: u64,
    event: Event,
) -> Result<(), Refused> {
    write_prompt(daemon, state, cgroup)?;
    let signer = daemon.evidence.desk().dockets.get(&cgroup).map(|(signer, _)| Arc::clone(signer));
    let signer = signer.ok_or_else(|| internal("the session has no pending"))?;
    daemon.append(state, vec![signer.entry(event)]).map(drop)
}

/// Writes all that the chosen sessions have waiting if they are over, up to their end.
pub fn settle(daemon: &Daemon, is_chosen: impl Fn(&SessionSigner) -> bool) {
    let is_over = |_, signer: &SessionSigner, pending: &PendingEvents| {
        pending.is_closed() && is_chosen(signer)
    };
    while write(daemon, &mut daemon.lock(), false, is_over).is_ok_and(|written| written > 0) {
        // The lock is not fair.
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Writes everything, before the daemon stops. What is still in the rings waits for the next.
pub fn flush(daemon: &Daemon, state: &mut State) -> Result<(), Refused> {
    for _ in 0..2 {
        // The second round has the repeats of what the first wrote.
        gather_repeats(daemon, true);
        while write(daemon, state, false, |_, _, _| true)? > 0 {}
    }
    Ok(())
}
