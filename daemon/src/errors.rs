//! Turning the daemon's own failures into refusals that a caller can act on.

use std::fmt::Display;

use drp_protocol::reason::{Reason, Refused};

/// What an operator does about a damaged log.
pub const LOG_REMEDY: &str = "root must stop drpd, and then run `drpd set-log-aside`, or restore the log from a copy and remove log.head";

pub fn log_failure(error: drp_ledger::Error) -> Refused {
    if let drp_ledger::Error::NotFound(message) = error {
        return Reason::NotFound.because(message);
    }
    tracing::error!("the log failed: {error}");
    if error.is_damage() {
        return Reason::LogDamaged
            .because(format_args!("the log has been altered ({error}); {LOG_REMEDY}"));
    }
    unwritable("the log cannot be read or written", error)
}

/// A failure in the state directory.
pub fn unwritable(what: &str, error: impl Display) -> Refused {
    Reason::LogUnavailable.because(format_args!(
        "{what} ({error:#}); root must free space in, or repair, the daemon's state directory"
    ))
}

pub fn enforcer_failure(error: drp_enforcer::Error) -> Refused {
    match error {
        drp_enforcer::Error::Full(why) => Reason::ResourcesExhausted.because(why),
        drp_enforcer::Error::NotConfinable(why) => Reason::CallerNotConfinable.because(why),
        drp_enforcer::Error::UnenforceableLimit(why) => Reason::UnenforceableScope.because(why),
        other => internal(other),
    }
}

pub fn internal(error: impl Display) -> Refused {
    tracing::error!("{error:#}");
    Reason::InternalError.because(format_args!("{error:#}"))
}
