//! Writing sessions' pending events. What the log does not take stays pending, and is tried again.

use std::sync::Arc;
use std::time::Duration;

use drp_enforcer::SandboxId;
use drp_protocol::log::Event;
use drp_protocol::reason::Refused;

use crate::daemon::Daemon;
use crate::log::{Writer, session_files};
use crate::sessions::Session;

/// About how many entries are written at a time. The log's lock is held meanwhile.
const BATCH: usize = 128;
/// Someone who waits for a session's denials waits for this many entries at most.
const PROMPTLY: usize = 8 * BATCH;

/// Writes one batch, a like part from each session, and says how large it was.
pub fn write_batch(daemon: &Daemon, log: &mut Writer<'_>) -> Result<usize, Refused> {
    write(daemon, log, false, |_| true)
}

/// Queues the repeats that no entry counts yet.
pub fn gather_repeats(daemon: &Daemon, even_past_share: bool) {
    daemon.sessions().all().for_each(|session| session.pending.gather_repeats(even_past_share));
}

fn write(
    daemon: &Daemon,
    log: &mut Writer<'_>,
    only_denials: bool,
    is_chosen: impl Fn(&Session) -> bool,
) -> Result<usize, Refused> {
    let (mut batch, mut entries) = (Vec::new(), Vec::new());
    {
        let mut sessions = daemon.sessions();
        let chosen = Vec::from_iter(
            sessions.all().filter(|one| one.pending.backlog() > 0 && is_chosen(one)),
        );
        let part = BATCH.div_ceil(chosen.len().max(1));
        for session in chosen {
            for event in session.pending.take(part, only_denials) {
                entries.push(session.signer.entry(event.clone()));
                batch.push((session.sandbox.id, event));
            }
        }
    }
    if batch.is_empty() {
        return Ok(0);
    }

    let appended = log.append(entries);
    daemon.log.set_failing(appended.is_err());
    let mut sessions = daemon.sessions();
    let appended = appended.inspect_err(|_| {
        for (id, event) in batch.drain(..).rev() {
            drop(sessions.get(id).map(|session| session.pending.put_back(event)));
        }
    })?;
    let mut ended = Vec::new();
    for ((id, event), entry) in batch.iter().zip(&appended) {
        match (event, sessions.get(*id)) {
            (Event::End(_), _) => ended.push(*id),
            (Event::Denial(denial), Ok(session)) => session.info.denials += denial.count,
            (_, Ok(session)) => session.pending.written(event, entry.sequence),
            (_, Err(_)) => {}
        }
    }
    drop(sessions);
    ended.into_iter().for_each(|id| forget(daemon, id));
    Ok(appended.len())
}

/// Removes a session that is over, and erases its key.
pub fn forget(daemon: &Daemon, id: SandboxId) {
    let removed = daemon.sessions().remove(id);
    removed.inspect(|session| session_files::erase(&daemon.config, &session.info.session_id));
}

fn backlog(daemon: &Daemon, id: SandboxId) -> usize {
    daemon.sessions().get(id).map_or(0, |session| session.pending.backlog())
}

/// Writes what a session has pending. If that is much, only its denials are written now, so that
/// nobody waits behind the record of a large build.
pub fn catch_up(daemon: &Daemon, id: SandboxId) {
    let log = &mut daemon.log.lock();
    let (only_denials, mut total) = (backlog(daemon, id) > PROMPTLY, 0);
    while total <= PROMPTLY + 1
        && let Ok(written @ 1..) = write(daemon, log, only_denials, |one| one.sandbox.id == id)
    {
        total += written;
    }
    daemon.write_now.notify_one();
}

/// Writes the denials and the tool calls that a session has pending now.
pub fn write_prompt(daemon: &Daemon, log: &mut Writer<'_>, id: SandboxId) -> Result<(), Refused> {
    let mut left = backlog(daemon, id);
    while left > 0
        && let written @ 1.. = write(daemon, log, true, |one| one.sandbox.id == id)?
    {
        left = left.saturating_sub(written);
    }
    Ok(())
}

/// Writes what the user has signed for a session, after what that answers.
pub fn append_in_order(
    daemon: &Daemon,
    log: &mut Writer<'_>,
    id: SandboxId,
    event: Event,
) -> Result<(), Refused> {
    write_prompt(daemon, log, id)?;
    let signer = Arc::clone(&daemon.sessions().get(id)?.signer);
    log.append_one(signer.entry(event)).map(drop)
}

/// Writes all that the chosen sessions have pending if they are over, up to their end.
pub fn settle(daemon: &Daemon, is_chosen: impl Fn(&Session) -> bool) {
    let is_over = |session: &Session| session.pending.is_closed() && is_chosen(session);
    while write(daemon, &mut daemon.log.lock(), false, is_over).is_ok_and(|written| written > 0) {
        // The lock is not fair.
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Writes everything, before the daemon stops. What is still in the rings waits for the next.
pub fn flush(daemon: &Daemon, log: &mut Writer<'_>) -> Result<(), Refused> {
    for _ in 0..2 {
        // The second round has the repeats of what the first wrote.
        gather_repeats(daemon, true);
        while write_batch(daemon, log)? > 0 {}
    }
    Ok(())
}
