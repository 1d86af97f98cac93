//! The life of a session: it is watched, halted for one cause, and cleared away once it is empty.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use drp_common::maps::Lease;
use drp_protocol::api::{Ended, SessionInfo};
use drp_protocol::digest::Digest;
use drp_protocol::ep::{self, Attempt};
use drp_protocol::keys::random;
use drp_protocol::log::{Cause, Ending};
use drp_protocol::model::Changes;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::Action;
use drp_protocol::token::Token;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::sync::watch;

use crate::cgroup::Cgroup;
use crate::daemon::{Daemon, State, internal};
use crate::evidence::{self, writer};
use crate::model::{self, Found, Watch};
use crate::readiness;
use crate::tool_calls::answers::with_tool_calls;

/// How many ended sessions are remembered.
const REMEMBERED: usize = 1024;
/// How long a caller waits for killed processes to go. One can be stuck in the kernel for longer.
const KILL_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Session {
    pub info: SessionInfo,
    pub cgroup: Cgroup,
    /// The process that it ends with, besides its first.
    pub launcher: Option<u32>,
    /// How often the log says that it ran into each limit.
    pub limits_reached: HashMap<String, u64>,
    /// Until it is supervised, what watches its instructions and model.
    pub watch: Option<Watch>,
    /// The ids of its receipt and of the ancestors of that, the user's own last.
    pub lineage: Vec<Digest>,
    /// How often it has delegated or launched.
    pub delegations: u32,
    /// When a micro-receipt was last asked for, on the boot clock.
    pub asked_at: Option<Duration>,
    /// Its requests for approval under a policy.
    pub attempts: Vec<Attempt>,
    /// The system call that was last let through by one, and when on the boot clock.
    pub released: Option<(Action, Duration)>,
    cause: Option<Cause>,
    ending: watch::Sender<Option<Ending>>,
}

/// A fresh session id.
pub fn new_id() -> Result<String> {
    Ok(hex::encode(random::<8>()?))
}

impl Session {
    pub fn new(
        token: &Token,
        receipt: &Receipt,
        pid: u32,
        launcher: Option<u32>,
        command: Vec<String>,
        cgroup: Cgroup,
    ) -> Self {
        let info = SessionInfo {
            session_id: token.session_id.clone(),
            delegation_id: token.receipt_hash,
            uid: token.uid,
            pid,
            command,
            started_at: token.issued_at,
            not_after: token.not_after,
            platform: token.platform.clone(),
            time_status: token.time_status,
            denials: 0,
            paused: None,
            parent_session: None,
            request: None,
            risk: None,
            approvals: Vec::new(),
        };
        let ending = watch::Sender::new(None);
        Self {
            info,
            cgroup,
            launcher,
            limits_reached: HashMap::new(),
            watch: None,
            lineage: receipt.lineage().map(Receipt::id).collect(),
            delegations: 0,
            asked_at: None,
            attempts: Vec::new(),
            released: None,
            cause: None,
            ending,
        }
    }

    /// How it ended, once it is over.
    pub fn ending(&self) -> Option<Ending> {
        *self.ending.borrow()
    }

    pub fn is_halted(&self) -> bool {
        self.cause.is_some()
    }

    /// Freezes its processes for this reason or, with none, lets them run.
    pub fn pause(&mut self, why: Option<&str>) -> io::Result<()> {
        if self.info.paused.as_deref() != why {
            self.cgroup.freeze(why.is_some())?;
            tracing::warn!(
                session = self.info.session_id,
                "{}",
                why.map_or("running again".to_owned(), |why| format!("paused: {why}"))
            );
            self.info.paused = why.map(str::to_owned);
        }
        Ok(())
    }

    /// Waits until the session is over and its denials are logged, or until [`KILL_TIMEOUT`] from now.
    pub fn ended(&self) -> impl Future<Output = Ended> + use<> {
        let (session_id, mut ending) = (self.info.session_id.clone(), self.ending.subscribe());
        let limit = tokio::time::Instant::now() + KILL_TIMEOUT;
        async move {
            drop(tokio::time::timeout_at(limit, ending.wait_for(Option::is_some)).await);
            Ended { session_id, ending: *ending.borrow() }
        }
    }
}

/// Takes charge of a session. `exits` are the pidfds of its first process and of its launcher. It
/// ends when either does, at once if there are none, at `deadline`, or when its watch sees a change.
pub fn supervise(
    daemon: &Arc<Daemon>,
    state: &mut State,
    mut session: Session,
    exits: Vec<OwnedFd>,
    deadline: Duration,
) {
    let (daemon, cgroup, watch) =
        (Arc::clone(daemon), session.cgroup.clone(), session.watch.take());
    let SessionInfo { delegation_id: receipt, uid, .. } = session.info;
    let lineage = session.info.parent_session.as_ref().map(|_| session.lineage.clone());
    state.sessions.insert(cgroup.id, session);
    tokio::spawn(async move {
        let mut found = None;
        let drift = async {
            let Some(watch) = &watch else { return std::future::pending().await };
            found = Some(watch.change().await?);
            Ok(Cause::Drifted)
        };
        let end = async {
            let cause = wait_for_end(&exits, deadline).await?;
            // A sub-agent outlives a launcher that was ended by a revocation with no cascade.
            if let Some(lineage) = lineage
                && daemon.blocking(move |daemon| daemon.lock().is_any_revoked(&lineage)).await
            {
                return wait_for_end(&exits[..exits.len().min(1)], deadline).await;
            }
            Ok(cause)
        };
        let cause = tokio::select! {
        biased;
        cause = end => cause,
                    cause = drift => cause,
                };
        let cause = cause.unwrap_or_else(|error| {
            tracing::error!("cannot watch a session, so it is ended: {error}");
            Cause::Failed
        });
        let block = async |found: &Found| {
            if let Some(drift) = found.drift.clone() {
                daemon
                    .blocking(move |daemon| {
                        model::block(daemon, &mut daemon.lock(), receipt, uid, drift)
                    })
                    .await;
            }
        };
        if let Some(found) = &found {
            block(found).await;
        }
        while daemon
            .blocking(move |daemon| halt(daemon, &mut daemon.lock(), cgroup.id, cause))
            .await
            .is_err()
        {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        // `halt` has told the relay. This waits until it has been heard.
        daemon.relay.close(cgroup.id, true).await;
        cgroup.remove_once_empty().await;
        // A session can be shorter than the time between two looks.
        if let (Some(watch), None) = (&watch, &found)
            && let Ok(last) = watch.look().await
        {
            block(found.insert(last)).await;
        }
        let changed = found.map(|found| found.changed).or(watch.is_none().then(Changes::default));
        daemon.blocking(move |daemon| finish(daemon, cgroup.id, changed)).await;
    });
}

pub async fn wait_for_end(exits: &[OwnedFd], deadline: Duration) -> io::Result<Cause> {
    let exits: Vec<_> =
        exits.iter().map(|exit| readiness::watch(exit.try_clone()?)).collect::<io::Result<_>>()?;
    let (Some(leader), Some(launcher)) = (exits.first(), exits.last()) else {
        return Ok(Cause::Exited);
    };
    // Tokio's timers stand still while the machine is suspended. The boot clock does not.
    let timer =
        timerfd_create(TimerfdClockId::Boottime, TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK)?;
    let it_value = deadline.max(Duration::from_nanos(1)).try_into().map_err(io::Error::other)?;
    timerfd_settime(
        &timer,
        TimerfdTimerFlags::ABSTIME,
        &Itimerspec { it_interval: Timespec::default(), it_value },
    )?;
    let timer = readiness::watch(timer)?;
    tokio::select! {
        biased;
        expired = timer.readable() => expired.map(|_| Cause::Expired),
        exited = leader.readable() => exited.map(|_| Cause::Exited),
        exited = launcher.readable() => exited.map(|_| Cause::Exited),
    }
}

/// Makes the kernel refuse the session everything, kills its processes, and has the relay close its
/// connections. The first cause given is the one that is logged. Its sub-agents end with it, unless
/// that is a revocation, which says for itself how far it reaches.
pub fn halt(daemon: &Daemon, state: &mut State, cgroup: u64, cause: Cause) -> Result<(), Refused> {
    let Some(session) = state.sessions.get_mut(&cgroup) else { return Ok(()) };
    let is_normal_exit = cause == Cause::Exited && session.cause.is_none();
    let lease_ended = match *session.cause.get_or_insert(cause) {
        // Processes that the command left behind are only killed. If the lease ended first, whatever
        // they did in that instant would be logged as a denial.
        _ if is_normal_exit && session.cgroup.kill().is_ok() => Ok(()),
        // The boot clock may lag behind the authority's, as after a virtual machine is paused.
        Cause::Expired => state.kernel.end_lease(cgroup, Lease::ACTIVE),
        Cause::Revoked => state.kernel.end_lease(cgroup, Lease::REVOKED),
        Cause::Exited
        | Cause::Stopped
        | Cause::Failed
        | Cause::Exhausted
        | Cause::Drifted
        | Cause::Unconfirmed => state.kernel.end_lease(cgroup, Lease::STOPPED),
    };
    let killed = match session.cgroup.kill() {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
        _ => Ok(()),
    };
    drop(daemon.relay.close(cgroup, session.cause == Some(Cause::Exited)));
    let id = session.info.session_id.clone();
    let reason = match session.cause {
        Some(Cause::Revoked) => Reason::ReceiptRevoked,
        Some(Cause::Expired) => Reason::ReceiptExpired,
        Some(Cause::Unconfirmed) => Reason::RevocationsStale,
        _ => Reason::SessionStopped,
    };
    drop(with_tool_calls(daemon, cgroup, |gate| gate.halted = Some(reason)));
    let passed_on = match session.cause {
        Some(Cause::Revoked) => None,
        Some(cause @ (Cause::Expired | Cause::Unconfirmed)) => Some(cause),
        _ => Some(Cause::Stopped),
    };
    evidence::take_limits(daemon, state, cgroup);
    let children =
        state.sessions.values().filter(|other| other.info.parent_session.as_ref() == Some(&id));
    let children = Vec::from_iter(children.filter_map(|child| Some((child.cgroup.id, passed_on?))));
    // Every one is tried before a failure is returned.
    let halted = Vec::from_iter(
        children.into_iter().map(|(child, cause)| halt(daemon, state, child, cause)),
    );
    halted.into_iter().collect::<Result<(), Refused>>()?;
    lease_ended.and(killed).map_err(|error| {
        internal(format_args!("session {id} may still be running; try again: {error:#}"))
    })
}

/// Logs the last decisions and the end of a session whose cgroup is gone. `changed` is `None` if
/// its files could not be looked at.
fn finish(daemon: &Daemon, cgroup: u64, changed: Option<Changes>) {
    evidence::take_in(daemon);
    let state = &mut *daemon.lock();
    let Some(cause) = state.sessions.get(&cgroup).map(|session| session.cause) else { return };
    let counts = state
        .kernel
        .tally(cgroup)
        .and_then(|tally| Ok((tally, state.kernel.lost_denials(cgroup)?)));
    let ending = {
        let desk = &mut *daemon.evidence.desk();
        if let (Some(gate), Some((_, pending))) =
            (desk.gates.get(&cgroup), desk.dockets.get_mut(&cgroup))
        {
            gate.file_data_flow(pending);
        }
        match (counts, desk.pending(cgroup)) {
            (Ok((tally, lost)), Some(pending)) => {
                Some(pending.close(cause.unwrap_or(Cause::Failed), changed, &tally, lost))
            }
            // An end vouches for its totals, so without them none is signed.
            _ => {
                writer::clear_away(daemon, state, desk, cgroup);
                None
            }
        }
    };
    writer::catch_up(daemon, state, cgroup);
    let Some(mut session) = state.sessions.remove(&cgroup) else { return };
    tracing::info!(session = session.info.session_id, ?ending, "ended");
    session.ending.send_replace(ending);
    session.attempts.retain(|attempt| attempt.state() == ep::State::Denied);
    state.ended.push_front(session);
    state.ended.truncate(REMEMBERED);
}
