//! The one table of sessions, and the steps that each goes through.
//!
//! A session is [added](Registry::add), [halted](Registry::halt) for one cause, [closed](Registry::close)
//! once its processes have gone, and [removed](Registry::remove) once its end is in the log.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use drp_enforcer::{Decisions, Enforcer, LeaseEnd, Sandbox, SandboxId};
use drp_protocol::attempt::Attempt;
use drp_protocol::digest::Digest;
use drp_protocol::ep;
use drp_protocol::hosts::Hosts;
use drp_protocol::log::{Allowed, Cause, Denial, Ending};
use drp_protocol::model::Changes;
use drp_protocol::reason::{Reason, Refused};
use drp_relay::Link;

use super::decision::Decision;
use super::notes::Rehearsal;
use super::pending::without_repeats;
use super::session::{Session, Summary};
use super::tool_calls::ToolCalls;
use crate::errors::internal;

/// How many ended sessions are remembered.
const REMEMBERED: usize = 1024;
/// More than a ring can hold, so that one intake takes all that was there when it began.
const INTAKE: usize = 1 << 17;

pub struct Registry {
    enforcer: Arc<dyn Enforcer>,
    relay: Arc<Link>,
    decisions: Box<dyn Decisions>,
    sessions: BTreeMap<SandboxId, Session>,
    /// The latest to have been closed come first.
    past: VecDeque<Summary>,
    rehearsals: BTreeMap<SandboxId, Rehearsal>,
}

pub fn has_ended() -> Refused {
    Reason::SessionStopped.because("the session has ended")
}

/// Looking sessions up.
impl Registry {
    pub fn new(
        enforcer: Arc<dyn Enforcer>,
        relay: Arc<Link>,
        decisions: Box<dyn Decisions>,
    ) -> Self {
        let (sessions, past, rehearsals) = Default::default();
        Self { enforcer, relay, decisions, sessions, past, rehearsals }
    }

    pub fn get(&mut self, id: SandboxId) -> Result<&mut Session, Refused> {
        self.sessions.get_mut(&id).ok_or_else(has_ended)
    }

    /// Every session whose end is not in the log yet.
    pub fn all(&mut self) -> impl Iterator<Item = &mut Session> {
        self.sessions.values_mut()
    }

    /// Those whose end has not been announced.
    pub fn listed(&self) -> impl Iterator<Item = &Session> {
        self.sessions.values().filter(|session| session.ending.borrow().is_none())
    }

    /// Those that have not been halted.
    pub fn running(&self) -> impl Iterator<Item = &Session> {
        self.sessions.values().filter(|session| !session.is_halted())
    }

    pub fn find_running(
        &mut self,
        is_wanted: impl Fn(&Session) -> bool,
    ) -> Result<&mut Session, Refused> {
        let found = self.all().find(|session| !session.is_halted() && is_wanted(session));
        found.ok_or_else(|| {
            Reason::NotFound.because("the session has ended; `drpctl ps` lists those that run")
        })
    }

    /// The session with this id, even if it has ended lately.
    pub fn summary_named(&self, id: &str) -> Option<Summary> {
        let present = self.sessions.values().find(|session| session.info.session_id == id);
        present
            .map(Session::summary)
            .or_else(|| self.past.iter().find(|one| one.session_id == id).cloned())
    }

    /// The same by its sandbox.
    pub fn summary_of(&self, id: SandboxId) -> Option<Summary> {
        let present = self.sessions.get(&id).map(Session::summary);
        present.or_else(|| self.past.iter().find(|one| one.sandbox == id).cloned())
    }

    /// Every session under one receipt of a user's, including those that have ended lately. They share
    /// limits, which an agent could otherwise escape by launching a sub-agent.
    pub fn under(&self, root: Digest) -> Vec<Summary> {
        let open =
            self.sessions.values().filter(|one| one.root() == root && !one.pending.is_closed());
        open.map(Session::summary)
            .chain(self.past.iter().filter(|one| one.root == root).cloned())
            .collect()
    }

    /// Whether `session` is the one in the sandbox `outer`, or was launched from inside that.
    pub fn is_within(&self, session: &Summary, outer: SandboxId) -> bool {
        self.sessions.get(&outer).is_some_and(|own| {
            session.sandbox == outer
                || session.parent_session.as_ref() == Some(&own.info.session_id)
        })
    }

    /// A session, and each that it was launched from inside.
    pub fn with_parents(&self, id: SandboxId) -> impl Iterator<Item = &Session> {
        std::iter::successors(self.sessions.get(&id), |child| {
            let parent = child.info.parent_session.as_ref()?;
            self.listed().find(|other| other.info.session_id == *parent)
        })
    }

    /// Those of a session or a rehearsal.
    pub fn tool_calls(&mut self, id: SandboxId) -> Result<&mut ToolCalls, Refused> {
        match self.rehearsals.get_mut(&id) {
            Some(rehearsal) => Ok(&mut rehearsal.tool_calls),
            None => Ok(&mut self.sessions.get_mut(&id).ok_or_else(has_ended)?.tool_calls),
        }
    }

    pub fn rehearsals(&mut self) -> &mut BTreeMap<SandboxId, Rehearsal> {
        &mut self.rehearsals
    }
}

/// A session's steps.
impl Registry {
    /// From now on its decisions are filed, and a revocation finds it. The future says whether the
    /// relay serves it, or need not.
    pub fn add(&mut self, mut session: Session) -> impl Future<Output = bool> + use<> {
        let hosts = session.hosts.take().unwrap_or_else(|| Hosts::of(&Default::default()));
        let (has_names, is_relayed) =
            (hosts.has_names(), self.relay.open(&session.sandbox, hosts, false));
        self.sessions.insert(session.sandbox.id, session);
        async move { is_relayed.await || !has_names }
    }

    pub fn add_rehearsal(
        &mut self,
        sandbox: &Sandbox,
        rehearsal: Rehearsal,
        hosts: Hosts,
    ) -> impl Future<Output = bool> + use<> {
        self.rehearsals.insert(sandbox.id, rehearsal);
        self.relay.open(sandbox, hosts, true)
    }

    /// Freezes its processes for this reason or, with none, lets them run.
    pub fn pause(&mut self, id: SandboxId, why: Option<&str>) -> drp_enforcer::Result<()> {
        let Some(Session { info, is_being_revoked: false, .. }) = self.sessions.get_mut(&id) else {
            return Ok(());
        };
        if info.paused.as_deref() != why {
            self.enforcer.freeze(id, why.is_some())?;
            let change = why.map_or("running again".to_owned(), |why| format!("paused: {why}"));
            tracing::warn!(session = info.session_id, "{change}");
            info.paused = why.map(str::to_owned);
        }
        Ok(())
    }

    /// Stops it in a way that it cannot observe, until it is halted.
    pub fn freeze_for_revocation(&mut self, id: SandboxId) -> Result<(), Refused> {
        self.get(id)?.is_being_revoked = true;
        self.enforcer.freeze(id, true).or_else(|_| self.halt(id, Cause::Revoked))
    }

    /// Has the enforcer refuse the session everything and kill its processes, and the relay close its
    /// connections. The first cause given is the one that is logged. Its sub-agents end with it, unless
    /// that is a revocation, which says for itself how far it reaches.
    pub fn halt(&mut self, id: SandboxId, cause: Cause) -> Result<(), Refused> {
        let Some(session) = self.sessions.get_mut(&id).filter(|one| !one.pending.is_closed())
        else {
            return Ok(());
        };
        let cause = if session.is_being_revoked { Cause::Revoked } else { cause };
        let is_normal_exit = cause == Cause::Exited && !session.is_halted();
        let cause = *session.cause.get_or_insert(cause);
        let (why, reason, passed_on) = match cause {
            Cause::Revoked => (LeaseEnd::Revoked, Reason::ReceiptRevoked, None),
            // The boot clock may lag behind the authority's, as after a virtual machine is paused.
            Cause::Expired => (LeaseEnd::Expired, Reason::ReceiptExpired, Some(cause)),
            Cause::Unconfirmed => (LeaseEnd::Stopped, Reason::RevocationsStale, Some(cause)),
            Cause::Exited | Cause::Stopped | Cause::Failed | Cause::Exhausted | Cause::Drifted => {
                (LeaseEnd::Stopped, Reason::SessionStopped, Some(Cause::Stopped))
            }
        };
        session.tool_calls.halted = Some(reason);
        let name = session.info.session_id.clone();
        // Processes that the command left behind are only killed. If the lease ended first, whatever
        // they did in that instant would be logged as a denial.
        let stopped = match is_normal_exit && self.enforcer.kill(id).is_ok() {
            true => Ok(()),
            false => self.enforcer.end_lease(id, why).and(self.enforcer.kill(id)),
        };
        drop(self.relay.close(id, cause == Cause::Exited));
        self.take_limits(id);

        let children =
            self.listed().filter(|other| other.info.parent_session.as_ref() == Some(&name));
        let children = Vec::from_iter(children.map(|child| child.sandbox.id));
        passed_on.map_or(Ok(()), |cause| self.halt_all(&children, cause))?;
        stopped.map_err(|error| {
            internal(format_args!("session {name} may still be running; try again: {error}"))
        })
    }

    /// Every one is tried before a failure is returned.
    pub fn halt_all(&mut self, ids: &[SandboxId], cause: Cause) -> Result<(), Refused> {
        Vec::from_iter(ids.iter().map(|&id| self.halt(id, cause))).into_iter().collect()
    }

    /// Queues the end of a session whose sandbox is dissolved. `changed` is `None` if its files could
    /// not be looked at.
    pub fn close(
        &mut self,
        id: SandboxId,
        changed: Option<Changes>,
    ) -> Result<(Summary, Ending), Refused> {
        self.take_in();
        // An end vouches for its totals, so without them none is signed.
        let counts = self.enforcer.counts(id).map_err(internal)?;
        let session = self.get(id)?;
        session.tool_calls.file_data_flow(&mut session.pending);
        let ending =
            session.pending.close(session.cause.unwrap_or(Cause::Failed), changed, &counts);
        let mut summary = session.summary();
        summary.shared_names = Arc::new(std::mem::take(&mut session.shared_names.written));
        Arc::make_mut(&mut summary.attempts).retain(|attempt| attempt.state() == ep::State::Denied);
        self.past.push_front(summary.clone());
        self.past.truncate(REMEMBERED);
        Ok((summary, ending))
    }

    /// Forgets a session that is over. Until now the enforcer kept its counts, so that another daemon
    /// could have signed its end.
    pub fn remove(&mut self, id: SandboxId) -> Option<Session> {
        if let Err(error) = self.enforcer.remove(id) {
            tracing::error!("cannot clear a session from the kernel: {error}");
        }
        self.sessions.remove(&id)
    }
}

/// Filing decisions.
impl Registry {
    /// Descriptors that become readable when the enforcer has decisions to take.
    pub fn decision_signals(&self) -> std::io::Result<[std::os::fd::OwnedFd; 2]> {
        self.decisions.signals()
    }

    /// Files what the enforcer and the relay have decided so far, and says how much that was.
    pub fn take_in(&mut self) -> usize {
        let mut decisions = Vec::new();
        self.decisions.drain(INTAKE, &mut |report| decisions.push(Decision::from(report)));
        decisions.extend(self.relay.take_decisions().into_iter().map(Decision::from));
        decisions.sort_by_key(|decision| decision.time);
        let taken = decisions.len();
        self.file(decisions);
        taken
    }

    /// Files how often a session has run into its limits since this was last called.
    pub fn take_limits(&mut self, id: SandboxId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let Ok(reached) = self.enforcer.limits_reached(id) else { return };
        let totals = [(Attempt::Memory, reached.memory), (Attempt::Processes, reached.processes)];
        let unfiled = totals.into_iter().filter_map(|(attempt, total)| {
            let filed = session.limits_reached.entry(attempt.to_string()).or_default();
            let more = total.checked_sub(*filed).filter(|&more| more > 0)?;
            *filed = total;
            Some(Decision::just_now(id, attempt.to_string(), Some(Reason::LimitReached), more))
        });
        let unfiled = unfiled.collect();
        self.file(unfiled);
    }

    fn file(&mut self, decisions: Vec<Decision>) {
        let mut denials = Vec::new();
        for mut decision in decisions {
            if let Some(rehearsal) = self.rehearsals.get_mut(&decision.sandbox) {
                rehearsal.notes.add(decision);
                continue;
            }
            let Some(session) = self.sessions.get_mut(&decision.sandbox) else { continue };
            session.tool_calls.recognize(&mut decision);
            let Decision { sandbox, action, reason, is_violation, pid, time, count } = decision;
            let at = session.pending.time_at(time);
            match reason {
                None => {
                    session.shared_names.note(&action);
                    session.pending.allow(Allowed { action, pid, at, call: None });
                }
                Some(reason) => {
                    let denial = Denial { count, ..Denial::new(action, reason, pid, at) };
                    denials.push(((sandbox, is_violation, pid == 0), denial));
                }
            }
        }
        for ((sandbox, is_violation, _), denial) in without_repeats(denials) {
            match self.sessions.get_mut(&sandbox) {
                Some(session) if is_violation => {
                    session.tool_calls.file_violation(&mut session.pending, denial)
                }
                Some(session) => session.pending.deny(denial),
                None => {}
            }
        }
    }
}
