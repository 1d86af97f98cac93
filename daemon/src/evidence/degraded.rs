//! Failing closed when evidence cannot be made, and the operator's leave not to (section 11.4).

use std::time::Duration;

use drp_ledger::NewEntry;
use drp_protocol::api::DegradeRequest;
use drp_protocol::json;
use drp_protocol::log::{Acknowledgement, Cause, Event, TimestampToken};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;

use crate::daemon::Daemon;
use crate::sessions::Session;

const MAX_REASON: usize = 200;
const MAX_DURATION: Duration = Duration::from_secs(7 * 24 * 3600);
/// A session is paused with this many bytes waiting for the log, until half have been written.
const CROWDED: usize = 16 << 20;

/// The acknowledgement that is in force.
pub fn in_force(daemon: &Daemon) -> Option<Acknowledgement> {
    let now = daemon.clock.read().now;
    daemon.log.acknowledgement().filter(|given| now < given.until)
}

/// Puts an acknowledgement in force, and says whether it cuts an earlier one short.
/// [`log_acknowledgement`] must follow.
pub fn acknowledge(
    daemon: &Daemon,
    request: DegradeRequest,
) -> Result<(Acknowledgement, bool), Refused> {
    let (DegradeRequest { reason, seconds }, now) = (request, daemon.clock.read().now);
    let duration = Duration::from_secs(seconds);
    if reason.trim().is_empty() || reason.len() > MAX_REASON || duration > MAX_DURATION {
        return Err(Reason::BadRequest.because(format_args!(
            "give a reason of 1 to {MAX_REASON} bytes, and a time of at most 7 days"
        )));
    }
    let earlier = in_force(daemon);
    let since = earlier.as_ref().map_or(now, |earlier| earlier.since);
    let given = Acknowledgement { reason, since, until: now.checked_add(duration).unwrap_or(now) };
    daemon.log.set_acknowledgement(given.clone());
    tracing::warn!(until = %given.until, reason = ?given.reason, "degraded operation is acknowledged");
    enforce(daemon);
    let is_shorter = earlier.is_some_and(|earlier| earlier.until > given.until);
    Ok((given, is_shorter))
}

/// An acknowledgement holds even if this fails, since the log may be what it is about. It then lasts
/// only until the daemon stops.
pub fn log_acknowledgement(daemon: &Daemon) -> Result<(), Refused> {
    let mut log = daemon.log.lock();
    let latest = daemon.log.acknowledgement().map(Event::Acknowledgement).map(NewEntry::about_host);
    log.append(Vec::from_iter(latest)).map(drop)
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
pub fn enforce(daemon: &Daemon) {
    let is_production = daemon.config.is_production();
    let is_strict = is_production && in_force(daemon).is_none();
    let is_overdue = daemon.config.timestamps.as_ref().is_none_or(|config| {
        daemon.clock.failure().is_some_and(|(lasting, _)| lasting >= config.grace())
    });
    let now = daemon.clock.is_carried().then(|| daemon.clock.read().now);
    let (trouble, mut sessions) = (daemon.log.trouble(), daemon.sessions());
    let is_suspended = |session: &Session| session.tool_calls.suspension().is_some();
    let running = sessions
        .running()
        .map(|one| (one.sandbox.id, sessions.with_parents(one.sandbox.id).any(is_suspended)));
    for (id, is_suspended) in Vec::from_iter(running) {
        let Ok(Session { info, pending, .. }) = sessions.get(id) else { continue };
        let crowded = if info.paused.is_some() { CROWDED / 2 } else { CROWDED };
        let is_logging = is_production && trouble.is_none();
        let pause = is_suspended
            .then_some("SUSPENDED for lack of trust, until `drpctl resume`")
            .or(trouble.filter(|_| is_strict))
            .or((is_strict && is_overdue).then_some("the timestamp authority does not answer"))
            .or((is_logging && pending.waiting() > crowded).then_some("the log is catching up"));
        pending.is_held_back = is_strict || is_logging;
        let cause = if now.is_some_and(|now| now >= info.not_after) {
            Some(Cause::Expired)
        } else if is_production && pending.is_exhausted() {
            Some(Cause::Exhausted)
        } else {
            sessions.pause(id, pause).err().map(|_| Cause::Failed)
        };
        // A failure has been reported.
        drop(cause.map(|cause| sessions.halt(id, cause)));
    }
}
