//! Failing closed when evidence cannot be made, and the operator's leave not to (section 11.4).

use std::collections::BTreeSet;
use std::time::Duration;

use drp_ledger::NewEntry;
use drp_protocol::api::DegradeRequest;
use drp_protocol::json;
use drp_protocol::log::{Acknowledgement, Cause, Event, TimestampToken};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;

use crate::daemon::{Daemon, State, lock};
use crate::session::{self, Session};

const MAX_REASON: usize = 200;
const MAX_DURATION: Duration = Duration::from_secs(7 * 24 * 3600);
/// A session is paused with this many bytes waiting for the log, until half have been written.
const CROWDED: usize = 16 << 20;

/// The acknowledgement that is in force.
pub fn in_force(daemon: &Daemon) -> Option<Acknowledgement> {
    let now = daemon.clock.read().now;
    lock(&daemon.acknowledgement).clone().filter(|given| now < given.until)
}

/// It holds even if the log cannot take it, since that may be what is acknowledged. It then lasts
/// only until the daemon stops.
pub fn acknowledge(daemon: &Daemon, request: DegradeRequest) -> Result<Acknowledgement, Refused> {
    let (DegradeRequest { reason, seconds }, now) = (request, daemon.clock.read().now);
    let duration = Duration::from_secs(seconds);
    if reason.trim().is_empty() || reason.len() > MAX_REASON || duration > MAX_DURATION {
        return Err(Reason::BadRequest.because(format_args!(
            "give a reason of 1 to {MAX_REASON} bytes, and a time of at most 7 days"
        )));
    }
    let state = &mut *daemon.lock();
    let earlier = in_force(daemon);
    let since = earlier.as_ref().map_or(now, |earlier| earlier.since);
    let given = Acknowledgement { reason, since, until: now.checked_add(duration).unwrap_or(now) };
    *lock(&daemon.acknowledgement) = Some(given.clone());
    tracing::warn!(until = %given.until, reason = ?given.reason, "degraded operation is acknowledged");
    let logged =
        daemon.append(state, vec![NewEntry::about_host(Event::Acknowledgement(given.clone()))]);
    enforce(daemon, state);
    match logged {
        Err(refused) if earlier.is_some_and(|earlier| earlier.until > given.until) => {
            Err(refused.reason.because(format_args!(
                "this holds now, but a restart of the daemon would bring the earlier one back, so \
                 repeat it later: {}",
                refused.message
            )))
        }
        _ => Ok(given),
    }
}

/// What a launch has by way of a timestamp.
#[derive(Default)]
pub struct Stamping {
    pub token: Option<TimestampToken>,
    pub warning: Option<String>,
}

/// Has the receipt stamped, which also sets the clock that its window is judged by. Production asks
/// at every launch, and never judges by the host's own clock.
pub fn stamp_for_launch(
    daemon: &Daemon,
    receipt: &Receipt,
    is_anchored: bool,
) -> Result<Stamping, Refused> {
    let (clock, is_production) = (&daemon.clock, daemon.config.is_production());
    if !is_production && (!clock.has_authority() || (is_anchored && clock.is_fresh())) {
        return Ok(Stamping::default());
    }
    let error = match clock.stamp(&json::canonical(&receipt.to_json())) {
        Ok(token) => return Ok(Stamping { token: Some(token), warning: None }),
        Err(error) => error,
    };
    let remedy = match (clock.has_authority(), clock.is_carried(), in_force(daemon)) {
        (_, carried, given) if !is_production || (carried && given.is_some()) => {
            let warning = format!("{error:#}; the launch is marked UNVERIFIED_TIMESTAMP");
            return Ok(Stamping { token: None, warning: Some(warning) });
        }
        (false, ..) => "root must add [timestamps] to drpd.toml",
        (_, false, _) => {
            "it has not answered since this host started, so root must restore it or name another"
        }
        _ => "try again, or have root accept that with `drpctl degraded`",
    };
    Err(Reason::UnverifiedTimestamp
        .because(format_args!("the production profile needs a timestamp, and {error:#}; {remedy}")))
}

/// Ends each session that has expired by the authority's time, and pauses each that is suspended. In
/// production, also pauses each whose decisions cannot be logged or stamped, and ends any that has
/// used its share of the log.
pub fn enforce(daemon: &Daemon, state: &mut State) {
    let is_production = daemon.config.is_production();
    let is_strict = is_production && in_force(daemon).is_none();
    let is_overdue = daemon.config.timestamps.as_ref().is_none_or(|config| {
        daemon.clock.failure().is_some_and(|(lasting, _)| lasting >= config.grace())
    });
    let now = daemon.clock.is_carried().then(|| daemon.clock.read().now);
    let mut to_halt = Vec::new();
    let mut desk = daemon.evidence.desk();
    let is_log_failing = desk.is_log_failing;
    let is_suspended = |session: &Session| {
        desk.gates.get(&session.cgroup.id).is_some_and(|gate| gate.suspension().is_some())
    };
    let suspended =
        state.sessions.values().filter(|session| state.with_parents(session).any(is_suspended));
    let suspended = BTreeSet::from_iter(suspended.map(|session| session.cgroup.id));
    for (&cgroup, session) in state.sessions.iter_mut().filter(|(_, session)| !session.is_halted())
    {
        let Some(pending) = desk.pending(cgroup) else { continue };
        let crowded = if session.info.paused.is_some() { CROWDED / 2 } else { CROWDED };
        let causes = [
            (suspended.contains(&cgroup), "SUSPENDED for lack of trust, until `drpctl resume`"),
            (is_strict && is_log_failing, "the log cannot be written"),
            (is_strict && is_overdue, "the timestamp authority does not answer"),
            (
                is_production && !is_log_failing && pending.waiting() > crowded,
                "the log is catching up",
            ),
        ];
        pending.is_held_back = is_strict || (is_production && !is_log_failing);
        if now.is_some_and(|now| now >= session.info.not_after) {
            to_halt.push((cgroup, Cause::Expired));
        } else if is_production && pending.is_exhausted() {
            to_halt.push((cgroup, Cause::Exhausted));
        } else if session
            .pause(causes.into_iter().find_map(|(holds, why)| holds.then_some(why)))
            .is_err()
        {
            to_halt.push((cgroup, Cause::Failed));
        }
    }
    drop(desk);
    for (cgroup, cause) in to_halt {
        // A failure has been reported.
        drop(session::halt(daemon, state, cgroup, cause));
    }
}
