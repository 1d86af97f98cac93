//! Taking over the sessions that an earlier daemon left. The kernel has confined them meanwhile.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use drp_common::maps::Lease;
use drp_protocol::api::LogQuery;
use drp_protocol::hosts::Hosts;
use drp_protocol::log::{Cause, Event};
use drp_protocol::reason::Reason;
use drp_protocol::scope::Rules;

use crate::cgroup::Cgroup;
use crate::daemon::{Daemon, State, anchored_receipt};
use crate::process::Process;
use crate::session::{self, Session};

/// Adopts each session whose token in the log is the one in the kernel, and kills any other.
pub fn adopt_sessions(daemon: &Arc<Daemon>) -> Result<()> {
    let state = &mut *daemon.lock();
    for (name, cgroup) in Cgroup::existing()? {
        match from_log(state, &name, &cgroup)? {
            Some(session) => adopt(daemon, state, session)?,
            None => discard(state, &name, &cgroup)?,
        }
    }
    let existing: Vec<u64> = Cgroup::existing()?.iter().map(|(_, cgroup)| cgroup.id).collect();
    let stale: Vec<u64> =
        state.kernel.installed().keys().copied().filter(|id| !existing.contains(id)).collect();
    stale.into_iter().try_for_each(|cgroup| state.kernel.remove(cgroup))
}

fn from_log(state: &State, name: &str, cgroup: &Cgroup) -> Result<Option<Session>> {
    let Some(installed) = state.kernel.installed().get(&cgroup.id) else { return Ok(None) };
    let mut query = LogQuery { session: Some(name.to_owned()), ..LogQuery::default() };
    let mut session = None;
    loop {
        let page = state.ledger.read(&query, None)?;
        let Some(last) = page.last() else { return Ok(session) };
        query.from = last.entry.sequence + 1;
        for record in page {
            match (record.payload.event, &mut session) {
                (Event::Launch { command, pid, launcher, token, .. }, _)
                    if token.digest().0 == installed.token_digest =>
                {
                    session = Some(Session::new(
                        token.unverified(),
                        pid,
                        launcher,
                        command,
                        cgroup.clone(),
                    ));
                }
                (Event::Denial(denial), Some(session)) => {
                    session.denial_entries += 1;
                    session.info.denials += denial.count;
                    if denial.reason == Reason::LimitReached {
                        *session.limits_reached.entry(denial.action).or_default() += denial.count;
                    }
                }
                _ => {}
            }
        }
    }
}

fn adopt(daemon: &Arc<Daemon>, state: &mut State, session: Session) -> Result<()> {
    let (cgroup, info) = (session.cgroup.id, &session.info);
    tracing::info!(session = info.session_id, "adopted");
    let is_member = |process: &Process| {
        process.session().is_ok_and(|name| name.as_ref() == Some(&info.session_id))
    };
    let leader = Process::open(info.pid).ok().filter(is_member);
    let watched = leader.and_then(|leader| match session.launcher {
        None => Some(vec![leader]),
        Some(pid) => leader
            .parent()
            .ok()
            .filter(|parent| parent.pid == pid)
            .map(|parent| vec![leader, parent]),
    });
    let exits = watched.iter().flatten().map(Process::exit_signal).collect::<Result<_, _>>()?;
    let lease = state.kernel.lease(cgroup)?;
    // The earlier daemon may have stopped halfway through ending it.
    let cause = match state.revocation_of(info.delegation_id)? {
        Some(_) => Some(Cause::Revoked),
        None if lease.state == Lease::REVOKED => Some(Cause::Revoked),
        None => (lease.state != Lease::ACTIVE).then_some(Cause::Stopped),
    };
    let receipt = anchored_receipt(&state.ledger, info.delegation_id)?;
    let rules = Rules::parse(&receipt.terms().scope, &receipt.terms().boundaries)?;
    drop(daemon.relay.open(cgroup, Hosts::of(&rules)));
    session::supervise(daemon, state, session, exits, Duration::from_nanos(lease.deadline));
    if let Some(cause) = cause {
        session::halt(daemon, state, cgroup, cause)?;
    }
    Ok(())
}

/// If a process is slow to die, its cgroup stays, refused everything, until the next start.
fn discard(state: &mut State, name: &str, cgroup: &Cgroup) -> Result<()> {
    tracing::warn!(session = name, "the log does not account for this session, so it is ended");
    if state.kernel.installed().contains_key(&cgroup.id) {
        state.kernel.end_lease(cgroup.id, Lease::STOPPED)?;
    }
    cgroup.kill()?;
    for _ in 0..100 {
        if cgroup.try_remove() {
            break;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
