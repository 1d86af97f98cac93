//! Taking over the sessions that an earlier daemon left. The kernel has confined them meanwhile.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use drp_common::maps::Lease;
use drp_ledger::SessionSigner;
use drp_protocol::acta::manifest;
use drp_protocol::ep::Attempt;
use drp_protocol::log::{Cause, Event};
use drp_protocol::model::{Evidence, Watched};
use drp_protocol::reason::Reason;
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::Rules;
use drp_tee::binding::NO_MODEL;

use crate::cgroup::Cgroup;
use crate::config::Config;
use crate::daemon::{Daemon, State, anchored_receipt};
use crate::degraded;
use crate::evidence::{PendingEvents, session_keys};
use crate::model::Watch;
use crate::process::Process;
use crate::session::{self, Session};
use crate::tool_calls::ToolCalls;

/// It is in the state directory from an orderly stop until the next start.
const STOPPED: &str = "stopped";

/// Says that all which the daemon had taken in is in the log.
pub fn note_orderly_stop(config: &Config) {
    // Without it, the next daemon only says too little for this one.
    drop(File::create(config.state_dir.join(STOPPED)));
}

/// Adopts each session whose token in the log is the one in the kernel, and kills any other. One
/// whose processes have gone is adopted too, to have its end signed.
pub fn adopt_sessions(daemon: &Arc<Daemon>) -> Result<()> {
    let state = &mut *daemon.lock();
    let after_crash = fs::remove_file(daemon.config.state_dir.join(STOPPED)).is_err();
    let cgroups = BTreeMap::from_iter(Cgroup::existing()?);
    for name in session_keys::list(&daemon.config)? {
        match recall(daemon, state, &name, cgroups.get(&name))? {
            Some(recalled) => adopt(daemon, state, recalled, after_crash)?,
            None => session_keys::erase(&daemon.config, &name),
        }
    }
    for (name, cgroup) in cgroups {
        if !state.sessions.contains_key(&cgroup.id) {
            discard(state, &name, &cgroup)?;
        }
    }
    degraded::enforce(daemon, state);
    let existing = Cgroup::existing()?.into_iter().map(|(_, cgroup)| cgroup.id);
    let in_use: BTreeSet<u64> = existing.chain(state.sessions.keys().copied()).collect();
    let stale = state.kernel.installed().keys().copied().filter(|id| !in_use.contains(id));
    Vec::from_iter(stale).into_iter().try_for_each(|cgroup| state.kernel.remove(cgroup))
}

/// A session as the log has it.
struct Recalled {
    session: Session,
    signer: Arc<SessionSigner>,
    pending: PendingEvents,
    gate: ToolCalls,
    rules: Rules,
    receipt: Receipt,
    model: Option<Box<Evidence>>,
    watched: Option<Watched>,
}

fn recall(
    daemon: &Daemon,
    state: &State,
    name: &str,
    cgroup: Option<&Cgroup>,
) -> Result<Option<Recalled>> {
    let launch = state.ledger.launch(Some(name), 0)?.map(|launch| launch.payload.event);
    let Some(Event::Launch {
        command,
        pid,
        launcher,
        token: signed,
        manifests,
        model,
        watched,
        parent_session,
        ..
    }) = launch
    else {
        return Ok(None);
    };
    let (token, digest) = (signed.unverified(), signed.digest().0);
    let key = session_keys::load(&daemon.config, name)
        .filter(|key| token.session_public_key == Some(key.public()));
    let installed =
        state.kernel.installed().iter().find(|(_, installed)| installed.token_digest == digest);
    let (Some(key), Some((&id, _))) = (key, installed) else { return Ok(None) };
    let cgroup = cgroup.filter(|cgroup| cgroup.id == id).cloned();
    let cgroup = cgroup.unwrap_or_else(|| Cgroup::removed(name, id));
    // Its times stay on the clock that its deadline was set by.
    let epoch = match state.kernel.lease(cgroup.id)?.deadline {
        0 | u64::MAX => daemon.clock.read().epoch(),
        deadline => token.not_after.checked_sub(Duration::from_nanos(deadline))?,
    };
    let receipt = anchored_receipt(&state.ledger, token.receipt_hash)?;
    let mut session = Session::new(token, &receipt, pid, launcher, command, cgroup);
    // Its launcher was ended by a revocation, which it outlives unless that cascades.
    session
        .launcher
        .take_if(|_| parent_session.is_some() && state.is_any_revoked(&session.lineage));
    let mut rules = Rules::parse(&receipt.terms().scope, &receipt.terms().boundaries)?;
    rules.boundaries.extend_from_slice(&daemon.scopes.own_boundaries);
    let agent = manifest::identify(&manifests).ok();
    let mut gate = ToolCalls::new(&receipt, &rules, agent.clone())?;
    session.info.parent_session = parent_session;
    let (mut pending, mut by_kernel) = (
        PendingEvents::new(epoch, daemon.config.max_actions, daemon.config.is_production()),
        Vec::new(),
    );
    let mut has_ended = false;
    state.ledger.replay(name, |sequence, event| {
        pending.recall(sequence, event, &mut by_kernel);
        gate.recall(event);
        has_ended |= matches!(event, Event::End(_));
        if let Event::Approval(step) = event {
            Attempt::take(&mut session.attempts, step);
        } else if let Event::Denial(denial) = event {
            session.info.denials += denial.count;
            if denial.reason == Reason::LimitReached {
                *session.limits_reached.entry(denial.action.clone()).or_default() += denial.count;
            }
        }
    })?;
    session.info.paused = session.cgroup.is_frozen().then(|| "by an earlier daemon".to_owned());
    let signer = SessionSigner::new(token, key, agent);
    Ok((!has_ended).then_some(Recalled {
        session,
        signer,
        pending,
        gate,
        rules,
        receipt,
        model,
        watched,
    }))
}

fn adopt(
    daemon: &Arc<Daemon>,
    state: &mut State,
    recalled: Recalled,
    after_crash: bool,
) -> Result<()> {
    let Recalled { mut session, signer, mut pending, mut gate, rules, receipt, model, watched } =
        recalled;
    let (cgroup, info) = (session.cgroup.id, &session.info);
    tracing::info!(session = info.session_id, "adopted");
    let is_member = |process: &Process| {
        process.session().is_ok_and(|name| name.as_ref() == Some(&info.session_id))
    };
    let leader = Process::open(info.pid).ok().filter(is_member);
    let processes = leader.and_then(|leader| match session.launcher {
        None => Some(vec![leader]),
        Some(pid) => leader
            .parent()
            .ok()
            .filter(|parent| parent.pid == pid)
            .map(|parent| vec![leader, parent]),
    });
    let exits = processes.iter().flatten().map(Process::exit_signal).collect::<Result<_, _>>()?;
    let lease = state.kernel.lease(cgroup)?;
    // The earlier daemon may have stopped halfway through ending it.
    let cause = match state.revocation_for(&receipt)? {
        Some(_) => Some(Cause::Revoked),
        None if lease.state == Lease::REVOKED => Some(Cause::Revoked),
        None => (lease.state != Lease::ACTIVE).then_some(Cause::Stopped),
    };
    drop(daemon.relay.open(&session.cgroup, gate.subject.hosts(&rules)));
    let mrenclave = daemon
        .identity
        .mrenclave(&model.as_deref().map_or(NO_MODEL.to_owned(), Evidence::model_hash));
    let is_as_pinned =
        receipt.tee_measurement().is_none_or(|pinned| pinned.expected_mrenclave == mrenclave);
    let cause = cause.or((!is_as_pinned).then(|| {
        tracing::warn!(
            session = info.session_id,
            "its receipt pins another daemon, so it is ended"
        );
        Cause::Failed
    }));
    session.watch = watched.map(|watched| {
        let begin = |leader| {
            Watch::begin(daemon, leader, info.uid, watched, &receipt, model.as_deref()).ok()
        };
        processes.iter().flatten().next().and_then(begin).unwrap_or_else(Watch::lost)
    });
    pending.announce(Event::Resumed { mrenclave, after_crash });
    gate.deadline = Duration::from_nanos(lease.deadline);
    gate.file_suspension(&mut pending);
    daemon.evidence.desk().gates.insert(cgroup, gate);
    daemon.evidence.desk().dockets.insert(cgroup, (signer, pending));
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
