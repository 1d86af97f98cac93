//! Taking over the sessions that an earlier daemon left. The kernel has confined them meanwhile.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use drp_common::maps::Lease;
use drp_ledger::SessionSigner;
use drp_protocol::acta::manifest;
use drp_protocol::api::LogQuery;
use drp_protocol::hosts::Hosts;
use drp_protocol::log::{Cause, Event, Record};
use drp_protocol::reason::Reason;
use drp_protocol::scope::Rules;
use drp_tee::NO_MODEL;

use crate::cgroup::Cgroup;
use crate::daemon::{Daemon, State, anchored_receipt};
use crate::evidence::{Docket, session_keys};
use crate::process::Process;
use crate::session::{self, Session};

/// Adopts each session whose token in the log is the one in the kernel, and kills any other.
pub fn adopt_sessions(daemon: &Arc<Daemon>) -> Result<()> {
    let state = &mut *daemon.lock();
    for (name, cgroup) in Cgroup::existing()? {
        match recall(daemon, state, &name, &cgroup)? {
            Some(recalled) => adopt(daemon, state, recalled)?,
            None => discard(state, &name, &cgroup)?,
        }
    }
    let is_running =
        |name: &str| state.sessions.values().any(|session| session.info.session_id == name);
    session_keys::tidy(&daemon.config, is_running)?;
    let existing: Vec<u64> = Cgroup::existing()?.iter().map(|(_, cgroup)| cgroup.id).collect();
    let stale: Vec<u64> =
        state.kernel.installed().keys().copied().filter(|id| !existing.contains(id)).collect();
    stale.into_iter().try_for_each(|cgroup| state.kernel.remove(cgroup))
}

/// A session as the log has it.
struct Recalled {
    session: Session,
    signer: Arc<SessionSigner>,
    docket: Docket,
}

fn recall(daemon: &Daemon, state: &State, name: &str, cgroup: &Cgroup) -> Result<Option<Recalled>> {
    let (Some(installed), Some(key), Some(launch)) = (
        state.kernel.installed().get(&cgroup.id),
        session_keys::load(&daemon.config, name),
        state.ledger.launch(Some(name), 0)?,
    ) else {
        return Ok(None);
    };
    let Event::Launch { command, pid, launcher, token: signed, manifests, .. } =
        launch.payload.event
    else {
        return Ok(None);
    };
    let token = signed.unverified();
    if signed.digest().0 != installed.token_digest || token.session_public_key != Some(key.public())
    {
        return Ok(None);
    }
    // Its times stay on the clock that its deadline was set by.
    let epoch = match state.kernel.lease(cgroup.id)?.deadline {
        0 | u64::MAX => daemon.clock.read().epoch(),
        deadline => token.not_after.checked_sub(Duration::from_nanos(deadline))?,
    };
    let mut session = Session::new(token, pid, launcher, command, cgroup.clone());
    let (mut docket, mut by_kernel) =
        (Docket::new(epoch, daemon.config.max_actions, daemon.config.is_production()), Vec::new());
    let mut query = LogQuery { session: Some(name.to_owned()), ..LogQuery::default() };
    while let page @ [_, ..] = &state.ledger.read(&query, None)?[..] {
        for Record { entry, payload, .. } in page {
            query.from = entry.sequence + 1;
            docket.recall(entry.sequence, &payload.event, &mut by_kernel);
            if let Event::Denial(denial) = &payload.event {
                session.info.denials += denial.count;
                if denial.reason == Reason::LimitReached {
                    *session.limits_reached.entry(denial.action.clone()).or_default() +=
                        denial.count;
                }
            }
        }
    }
    let signer = SessionSigner::new(token, key, manifest::identify(&manifests).ok());
    Ok(Some(Recalled { session, signer, docket }))
}

fn adopt(daemon: &Arc<Daemon>, state: &mut State, recalled: Recalled) -> Result<()> {
    let Recalled { session, signer, mut docket } = recalled;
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
    let model = receipt.tee_measurement().and_then(|pinned| pinned.model_hash.as_deref());
    docket.resume(daemon.identity.mrenclave(model.unwrap_or(NO_MODEL)));
    daemon.evidence.desk().dockets.insert(cgroup, (signer, docket));
    // If it was paused, and must be still, that is found at the next write.
    session.cgroup.freeze(false)?;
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
