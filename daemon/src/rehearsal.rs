//! Rehearsals (section 8, stage 1): a user has a process of their own confined, and is told all that
//! it did. No receipt authorizes one, and nothing of it is logged. It takes rights away and gives
//! none, and what is written goes to an overlay that the user's side has set up.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use drp_enforcer::{Grant, LeaseEnd, Limits, SandboxId, boot_clock};
use drp_protocol::api::{RehearseRequest, Rehearsed};
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::hosts::Hosts;
use drp_protocol::log::Cause;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::scope::Rules;
use tokio::sync::oneshot;

use crate::daemon::Daemon;
use crate::errors::{enforcer_failure, internal};
use crate::process::Process;
use crate::sessions::{Notes, Rehearsal, ToolCalls, new_id};
use crate::{lifecycle, readiness, scopes, trust};

/// How many one user may have, running or not yet collected.
const AT_ONCE: usize = 4;
const MAX_SECONDS: u64 = 24 * 3600;

/// Confines the caller's child, and returns the rehearsal's id.
pub fn begin(
    daemon: &Arc<Daemon>,
    uid: u32,
    caller: &Process,
    request: &RehearseRequest,
) -> Result<String, Refused> {
    if trust::keys_for(&daemon.config, uid).unwrap_or_default().is_empty() {
        let remedy = match daemon.config.is_users {
            true => "run `drpctl key new`".to_owned(),
            false => format!("run `sudo drpctl trust add KEY.pub --user {uid}`"),
        };
        return Err(Reason::UntrustedSigner
            .because(format_args!("no key is trusted for you here; {remedy}")));
    }
    let child = caller.child(request.pid).map_err(|_| {
        Reason::CallerNotConfinable
            .because("the process is not the caller's child, as the daemon numbers processes")
    })?;
    let mut rules = Rules::parse(&request.scope, &request.boundaries)?;
    rules.check_enforceable()?;
    rules.boundaries.extend_from_slice(&daemon.scopes.own_boundaries);
    let (tool_calls, scope) = (ToolCalls::for_rehearsal(&rules)?, Compiled::for_rehearsal(rules)?);
    let exits = [child.exit_signal().map_err(internal)?, caller.exit_signal().map_err(internal)?];
    let (id, deadline) = (
        format!("rehearsal-{}", new_id()?),
        boot_clock() + Duration::from_secs(request.seconds.min(MAX_SECONDS)),
    );
    let grant = Grant {
        name: id.clone(),
        token_digest: Digest::of(&id).0,
        rules: scopes::for_enforcer(&scope),
        deadline: deadline.into(),
        sync_deadline: None,
        limits: Limits::default(),
        reports_reads: true,
        is_strict: false,
    };

    let mut sessions = daemon.sessions();
    if sessions.rehearsals().values().filter(|other| other.uid == uid).count() >= AT_ONCE {
        return Err(Reason::ResourcesExhausted
            .because(format_args!("you have {AT_ONCE} rehearsals; wait for one to end")));
    }
    let sandbox = child
        .handle()
        .and_then(|child| daemon.enforcer.create(child, grant))
        .map_err(enforcer_failure)?;
    let (sender, result) = oneshot::channel();
    let rehearsal = Rehearsal {
        id: id.clone(),
        uid,
        notes: Notes::default(),
        tool_calls,
        result: Some(result),
    };
    let is_relayed = sessions.add_rehearsal(&sandbox, rehearsal, Hosts::of(scope.rules()));
    drop(sessions);
    let enrolled = daemon.enforcer.enrol(sandbox.id);
    tokio::spawn(supervise(Arc::clone(daemon), sandbox.id, exits, deadline, sender));
    enrolled.map_err(internal)?;
    if !tokio::runtime::Handle::current().block_on(is_relayed) {
        return Err(
            Reason::RelayUnavailable.because("the relay is not running; see `drpctl doctor`")
        );
    }
    Ok(id)
}

/// The result of one of this user's, once it is over. It can be taken once.
pub fn result(
    daemon: &Daemon,
    id: &str,
    uid: u32,
) -> impl Future<Output = Result<Rehearsed, Refused>> + use<> {
    let mut sessions = daemon.sessions();
    let found = sessions.rehearsals().iter_mut().find(|(_, one)| one.id == id && one.uid == uid);
    let (sandbox, result) =
        found.and_then(|(&sandbox, one)| Some((sandbox, one.result.take()?))).unzip();
    if let Some(sandbox) =
        sandbox.filter(|_| result.as_ref().is_some_and(|result| !result.is_empty()))
    {
        sessions.rehearsals().remove(&sandbox);
    }
    let unknown = || {
        Reason::NotFound.because("the daemon has lost the rehearsal, as by a restart; run it again")
    };
    async move { result.ok_or_else(unknown)?.await.map_err(|_| unknown()) }
}

async fn supervise(
    daemon: Arc<Daemon>,
    id: SandboxId,
    exits: [OwnedFd; 2],
    deadline: Duration,
    sender: oneshot::Sender<Rehearsed>,
) {
    let timed_out = matches!(lifecycle::wait_for_end(&exits, deadline).await, Ok(Cause::Expired));
    let stop = move |daemon: &Arc<Daemon>| {
        daemon.enforcer.end_lease(id, LeaseEnd::Stopped).and(daemon.enforcer.kill(id))
    };
    if let Err(error) = daemon.blocking(stop).await {
        tracing::error!("cannot end a rehearsal: {error}");
    }
    daemon.relay.close(id, false).await;
    lifecycle::dissolve(&daemon, id).await;
    let is_awaited = daemon.blocking(move |daemon| finish(daemon, id, timed_out, sender)).await;

    // Until its launcher asks for the result, or ends, it counts against its user.
    let [_, launcher] = exits;
    if !is_awaited && let Ok(launcher) = readiness::watch(launcher) {
        drop(launcher.readable().await);
    }
    daemon.blocking(move |daemon| daemon.sessions().rehearsals().remove(&id)).await;
}

/// Sends the result, and says whether someone was waiting for it.
fn finish(
    daemon: &Daemon,
    id: SandboxId,
    timed_out: bool,
    sender: oneshot::Sender<Rehearsed>,
) -> bool {
    let mut sessions = daemon.sessions();
    sessions.take_in();
    let counts = daemon.enforcer.counts(id).ok();
    if let Err(error) = daemon.enforcer.remove(id) {
        tracing::error!("cannot clear a rehearsal from the kernel: {error}");
    }
    let taken = sessions
        .rehearsals()
        .get_mut(&id)
        .map(|one| (std::mem::take(&mut one.notes), one.result.is_none()));
    let (notes, is_awaited) = taken.unwrap_or_default();
    drop(sender.send(notes.into_result(counts, timed_out)));
    is_awaited
}
