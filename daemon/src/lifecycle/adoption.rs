//! Taking over the sessions that an earlier daemon left. The kernel has confined them meanwhile.
//!
//! A session that cannot be adopted, for whatever reason, is ended: nothing could revoke it otherwise.

use std::fs::{self, File};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use drp_enforcer::{BootTime, Enforcer, Inherited, LeaseEnd, SandboxId};
use drp_protocol::acta::manifest;
use drp_protocol::log::{Cause, Event};
use drp_protocol::model::Evidence;
use drp_protocol::receipt::Receipt;
use drp_tee::binding::NO_MODEL;

use super::supervision::{self, EndsWith};
use crate::config::Config;
use crate::daemon::Daemon;
use crate::evidence::degraded;
use crate::log::{Writer, anchored_receipt, session_files};
use crate::model::{Reader, Watch};
use crate::process::Process;
use crate::revoke;
use crate::sessions::{Beginning, Session};

/// It is in the state directory from an orderly stop until the next start.
const STOPPED: &str = "stopped";
/// How long the start waits for killed processes to go. A sandbox that still has one stays, refused
/// everything, until the next start.
const KILL_TIMEOUT: Duration = Duration::from_secs(2);

/// Says that all which the daemon had taken in is in the log.
pub fn note_orderly_stop(config: &Config) {
    // Without it, the next daemon only says too little for this one.
    drop(File::create(config.state_dir.join(STOPPED)));
}

/// Adopts each session whose token in the log is the one in the kernel, and ends any other. One
/// whose processes have gone is adopted too, to have its end signed.
pub fn adopt_sessions(daemon: &Arc<Daemon>) -> Result<()> {
    let after_crash = fs::remove_file(daemon.config.state_dir.join(STOPPED)).is_err();
    let (log, mut left) = (daemon.log.lock(), daemon.enforcer.inherited()?);
    let (names, mut to_halt) = (session_files::list(&daemon.config), Vec::new());
    for name in names.inspect_err(|_| end_all(&*daemon.enforcer))? {
        match adopt(daemon, &log, &name, &left, after_crash) {
            Ok((id, cause)) => {
                left.retain(|other| other.sandbox.id != id);
                to_halt.extend(cause.map(|cause| (id, cause)));
            }
            Err(error) => {
                tracing::warn!(session = name, "it cannot be adopted, so it is ended: {error:#}");
                session_files::erase(&daemon.config, &name);
            }
        }
    }
    drop(log);
    for id in end(&*daemon.enforcer, &left) {
        daemon.enforcer.remove(id)?;
    }
    // Only now are all of a session's sub-agents known.
    to_halt.into_iter().try_for_each(|(id, cause)| daemon.sessions().halt(id, cause))?;
    degraded::enforce(daemon);
    Ok(())
}

/// For a daemon that cannot start. Their counts stay, so that a later one can sign their ends.
pub fn end_all(enforcer: &dyn Enforcer) {
    let inherited = enforcer.inherited().unwrap_or_default();
    if inherited.iter().any(|one| !one.sandbox.path.is_empty()) {
        tracing::warn!("the running sessions cannot be adopted, so they are ended");
    }
    end(enforcer, &inherited);
}

/// Returns those that could be dissolved.
fn end(enforcer: &dyn Enforcer, sandboxes: &[Inherited]) -> Vec<SandboxId> {
    for Inherited { sandbox, token_digest, ended, .. } in sandboxes {
        let has_lease = token_digest.is_some() && ended.is_none();
        let lease =
            if has_lease { enforcer.end_lease(sandbox.id, LeaseEnd::Stopped) } else { Ok(()) };
        if let Err(error) = lease.and(enforcer.kill(sandbox.id)) {
            tracing::error!("cannot end the session in {}: {error}", sandbox.path);
        }
    }
    let began = Instant::now();
    let is_dissolved = |&id: &SandboxId| loop {
        match enforcer.dissolve(id) {
            Ok(false) if began.elapsed() < KILL_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(10))
            }
            outcome => break outcome == Ok(true),
        }
    };
    sandboxes.iter().map(|one| one.sandbox.id).filter(is_dissolved).collect()
}

/// Rebuilds a session from the log and supervises it. Returns its sandbox, and any cause to halt it.
fn adopt(
    daemon: &Arc<Daemon>,
    log: &Writer<'_>,
    name: &str,
    inherited: &[Inherited],
    after_crash: bool,
) -> Result<(SandboxId, Option<Cause>)> {
    daemon.log.check_whole()?;
    let launch = log.ledger().launch(Some(name), 0)?.map(|launch| launch.payload.event);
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
        anyhow::bail!("the log does not have its launch");
    };
    let token = signed.unverified();
    let key = session_files::load_key(&daemon.config, name)
        .filter(|key| token.session_public_key == Some(key.public()));
    let found = inherited.iter().find(|one| one.token_digest == Some(signed.digest().0));
    let found = found.context("the kernel no longer has it")?;
    let (id, deadline) = (found.sandbox.id, Duration::from(found.deadline));
    let receipt = anchored_receipt(log.ledger(), token.receipt_hash)?;
    ensure!(receipt.id() == token.receipt_hash, "the log has another receipt in place of its own");
    let launcher = launcher.filter(|_| {
        parent_session.is_none()
            || !supervision::outlives_launcher(
                daemon,
                &Vec::from_iter(receipt.lineage().map(Receipt::id)),
            )
    });
    let beginning = Beginning {
        token,
        key: key.context("its key is missing")?,
        receipt: &receipt,
        rules: &daemon.scopes.rules(&receipt)?,
        agent: manifest::identify(&manifests).ok(),
        sandbox: found.sandbox.clone(),
        pid,
        command,
        parent_session,
        // Its times stay on the clock that its deadline was set by.
        epoch: match found.deadline {
            BootTime(0 | u64::MAX) => daemon.clock.read().epoch(),
            _ => token.not_after.checked_sub(deadline)?,
        },
        deadline,
    };
    let (mut session, mut by_kernel, mut has_ended) =
        (Session::new(beginning, &daemon.config)?, Vec::new(), false);
    log.ledger().replay(name, |sequence, event| {
        session.recall(sequence, event, &mut by_kernel);
        has_ended |= matches!(event, Event::End(_));
    })?;
    ensure!(!has_ended, "the log has its end");
    session.info.paused = found.is_frozen.then(|| "by an earlier daemon".to_owned());

    let mrenclave = daemon
        .identity
        .mrenclave(&model.as_deref().map_or(NO_MODEL.to_owned(), Evidence::model_hash));
    let cause = cause_to_halt(daemon, log, (&session, &receipt), found, &mrenclave)?;
    session.pending.announce(Event::Resumed { mrenclave, after_crash });
    session.tool_calls.file_suspension(&mut session.pending);

    let processes = find_processes(daemon, id, pid, launcher).unwrap_or_default();
    let exits = processes.iter().map(Process::exit_signal).collect::<Result<_, _>>()?;
    let watch = watched.map(|watched| {
        let reader = processes.first().and_then(|leader| Reader::start(daemon, leader).ok());
        let begin = |reader| Watch::begin(reader, watched, &receipt, model.as_deref()).ok();
        reader.and_then(begin).unwrap_or_else(Watch::lost)
    });
    drop(supervision::begin(daemon, session, EndsWith { exits, deadline, watch }));
    tracing::info!(session = name, "adopted");
    Ok((id, cause))
}

/// The earlier daemon may have stopped halfway through ending it, or this one may be another program
/// than its receipt pins.
fn cause_to_halt(
    daemon: &Daemon,
    log: &Writer<'_>,
    (session, receipt): (&Session, &Receipt),
    found: &Inherited,
    mrenclave: &str,
) -> Result<Option<Cause>> {
    if let Some(revocation) = log.revocation_for(receipt)? {
        // It may have been saved, and not logged.
        if let Some(revoked) =
            receipt.lineage().find(|one| one.id() == revocation.unverified().revokes)
        {
            revoke::hold(daemon, session.info.uid, revoked, &revocation);
            revoke::abandon(daemon, revoked.id());
        }
        return Ok(Some(Cause::Revoked));
    }
    let is_as_pinned =
        receipt.tee_measurement().is_none_or(|pinned| pinned.expected_mrenclave == mrenclave);
    Ok(match found.ended {
        Some(LeaseEnd::Revoked) => Some(Cause::Revoked),
        Some(_) => Some(Cause::Stopped),
        None if is_as_pinned => None,
        None => {
            tracing::warn!(
                session = session.info.session_id,
                "its receipt pins another daemon, so it is ended"
            );
            Some(Cause::Failed)
        }
    })
}

/// Its first process and its launcher, or `None` if either has gone.
fn find_processes(
    daemon: &Daemon,
    id: SandboxId,
    pid: u32,
    launcher: Option<u32>,
) -> Option<Vec<Process>> {
    let leader = Process::member_of(&daemon.enforcer, id, pid).ok()?;
    let Some(launcher) = launcher else { return Some(vec![leader]) };
    let parent = leader.parent().ok().filter(|parent| parent.pid == launcher)?;
    Some(vec![leader, parent])
}
