//! Rehearsals (section 8, stage 1): a user has a process of their own confined, and is told all that
//! it did. No receipt authorizes one, and nothing of it is logged. It takes rights away and gives
//! none, and what is written goes to an overlay that the user's side has set up.

use std::collections::{BTreeSet, HashMap};
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use drp_common::maps::{Lease, Tally};
use drp_protocol::api::{Observation, RehearseRequest, Rehearsed};
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::hosts::Hosts;
use drp_protocol::log::Cause;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::scope::Rules;
use tokio::sync::oneshot;

use crate::caller::Caller;
use crate::cgroup::Cgroup;
use crate::daemon::{Daemon, internal, lock};
use crate::evidence::{self, Decision};
use crate::kernel::boot_clock;
use crate::process::Process;
use crate::tool_calls::ToolCalls;
use crate::{readiness, session, trust};

/// How many one user may have, running or not yet collected.
const AT_ONCE: usize = 4;
/// The memory that the notes of one may take, roughly.
const MAX_NOTES: usize = 32 << 20;
const NOTE_BYTES: usize = 64;
const MAX_SECONDS: u64 = 24 * 3600;

/// By id.
#[derive(Default)]
pub struct Rehearsals(Mutex<HashMap<String, Rehearsal>>);

struct Rehearsal {
    uid: u32,
    /// Taken by whoever waits for it.
    result: Option<oneshot::Receiver<Rehearsed>>,
}

impl Rehearsals {
    /// Waits until the rehearsal is over.
    pub async fn collect(&self, id: &str, uid: u32) -> Result<Rehearsed, Refused> {
        let result = lock(&self.0)
            .get_mut(id)
            .filter(|rehearsal| rehearsal.uid == uid)
            .and_then(|rehearsal| rehearsal.result.take());
        let unknown = || {
            Reason::NotFound
                .because("the daemon has lost the rehearsal, as by a restart; run it again")
        };
        let rehearsed = result.ok_or_else(unknown)?.await.map_err(|_| unknown());
        lock(&self.0).remove(id);
        rehearsed
    }
}

/// What a rehearsal has done so far.
#[derive(Default)]
pub struct Notes {
    counts: HashMap<(String, Option<Reason>), u64>,
    pids: BTreeSet<u32>,
    bytes: usize,
    /// The allowed actions that the kernel's reports brought.
    reported: u64,
    dropped: u64,
}

impl Notes {
    pub fn add(&mut self, Decision { action, reason, pid, count, .. }: Decision) {
        self.reported += u64::from(reason.is_none() && pid != 0);
        let key = (action, reason);
        if self.bytes < MAX_NOTES {
            self.bytes += NOTE_BYTES * usize::from(self.pids.insert(pid));
        }
        match self.counts.get_mut(&key) {
            Some(known) => *known += count,
            None if self.bytes >= MAX_NOTES => self.dropped += count,
            None => {
                self.bytes += NOTE_BYTES + key.0.len();
                self.counts.insert(key, count);
            }
        }
    }
}

/// Confines the caller's child, and returns the rehearsal's id.
pub fn begin(
    daemon: &Arc<Daemon>,
    caller: &Caller,
    request: &RehearseRequest,
) -> Result<String, Refused> {
    if trust::keys_for(&daemon.config.trust_dir, caller.uid).unwrap_or_default().is_empty() {
        return Err(Reason::UntrustedSigner.because(format_args!(
            "no key is trusted for you here; run `sudo drpctl trust add KEY.pub --user {}`",
            caller.uid
        )));
    }
    let is_own = |child: &Process| {
        child.parent().is_ok_and(|parent| parent.pid == caller.process.pid)
            && child.belongs_to(caller.uid)
            && matches!(child.session(), Ok(None))
    };
    let child = Process::open(request.pid).ok().filter(is_own).ok_or_else(|| {
        Reason::CallerNotConfinable
            .because("the process is not the caller's child, as the daemon numbers processes")
    })?;
    let mut rules = Rules::parse(&request.scope, &request.boundaries)?;
    rules.check_enforceable()?;
    rules.boundaries.extend_from_slice(&daemon.scopes.own_boundaries);
    let (gate, scope) = (ToolCalls::for_rehearsal(&rules)?, Compiled::for_rehearsal(rules)?);
    let exits =
        [child.exit_signal().map_err(internal)?, caller.process.exit_signal().map_err(internal)?];
    let (id, deadline) = (
        format!("rehearsal-{}", session::new_id().map_err(internal)?),
        boot_clock() + Duration::from_secs(request.seconds.min(MAX_SECONDS)),
    );

    let mut state = daemon.lock();
    if lock(&daemon.rehearsals.0).values().filter(|other| other.uid == caller.uid).count()
        >= AT_ONCE
    {
        return Err(Reason::ResourcesExhausted
            .because(format_args!("you have {AT_ONCE} rehearsals; wait for one to end")));
    }
    let cgroup = child.new_cgroup(&id)?;
    let tally = Tally { reports_reads: 1, ..Tally::default() };
    state.kernel.install(cgroup.id, Digest::of(&id), &scope, deadline, tally).map_err(|error| {
        cgroup.try_remove();
        internal(error)
    })?;
    let (sender, result) = oneshot::channel();
    lock(&daemon.rehearsals.0)
        .insert(id.clone(), Rehearsal { uid: caller.uid, result: Some(result) });
    daemon.evidence.desk().rehearsals.insert(cgroup.id, Notes::default());
    daemon.evidence.desk().gates.insert(cgroup.id, gate);
    let is_relayed = daemon.relay.open_rehearsal(&cgroup, Hosts::of(scope.rules()));
    let enrolled = cgroup.enrol(child.pid);
    drop(state);
    tokio::spawn(supervise(Arc::clone(daemon), id.clone(), cgroup, exits, deadline, sender));
    enrolled.map_err(internal)?;
    if !tokio::runtime::Handle::current().block_on(is_relayed) {
        return Err(
            Reason::RelayUnavailable.because("the relay is not running; see `drpctl doctor`")
        );
    }
    Ok(id)
}

async fn supervise(
    daemon: Arc<Daemon>,
    id: String,
    cgroup: Cgroup,
    exits: [OwnedFd; 2],
    deadline: Duration,
    sender: oneshot::Sender<Rehearsed>,
) {
    let (cause, number) = (session::wait_for_end(&exits, deadline).await, cgroup.id);
    let stopped =
        daemon.blocking(move |daemon| daemon.lock().kernel.end_lease(number, Lease::STOPPED)).await;
    if let Err(error) = stopped.and(cgroup.kill().map_err(Into::into)) {
        tracing::error!("cannot end a rehearsal: {error:#}");
    }
    daemon.relay.close(number, false).await;
    cgroup.remove_once_empty().await;
    let rehearsed = daemon.blocking(move |daemon| finish(daemon, number)).await;
    drop(sender.send(Rehearsed { timed_out: matches!(cause, Ok(Cause::Expired)), ..rehearsed }));

    let [_, launcher] = exits;
    if let Ok(launcher) = readiness::watch(launcher) {
        drop(launcher.readable().await);
    }
    lock(&daemon.rehearsals.0).remove(&id);
}

fn finish(daemon: &Daemon, cgroup: u64) -> Rehearsed {
    evidence::take_in(daemon);
    let kernel = &mut daemon.lock().kernel;
    daemon.evidence.desk().gates.remove(&cgroup);
    let Notes { counts, pids, reported, dropped, .. } =
        daemon.evidence.desk().rehearsals.remove(&cgroup).unwrap_or_default();
    let unreported = kernel.tally(cgroup).and_then(|tally| {
        Ok(tally.allowed.saturating_sub(reported) + kernel.lost_denials(cgroup)?)
    });
    if let Err(error) = kernel.remove(cgroup) {
        tracing::error!("cannot clear a rehearsal from the kernel: {error:#}");
    }
    Rehearsed {
        observations: counts
            .into_iter()
            .map(|((action, reason), count)| Observation { action, reason, count })
            .collect(),
        pids: pids.into_iter().collect(),
        missed: dropped + unreported.unwrap_or(1),
        timed_out: false,
    }
}
