//! Telling the user why a session ended, and what it was denied (section 6.3).

use std::time::{Duration, Instant};

use anyhow::Result;
use drp_client::Daemon;
use drp_protocol::api::Ended;
use drp_protocol::log::{Cause, Ending};
use drp_protocol::model::Component;
use drp_protocol::reason::Reason;

use crate::describe::log::describe_denial;
use crate::describe::remedy::Remedy;
use crate::output::{self, counted};

const MAX_LISTED: usize = 5;
const DAEMON_START_TIMEOUT: Duration = Duration::from_secs(10);

/// Waits for the socket: a daemon that is starting may end a session before it listens.
pub fn await_daemon(daemon: &Daemon) {
    let start = Instant::now();
    while !daemon.is_reachable() && start.elapsed() < DAEMON_START_TIMEOUT {
        std::thread::sleep(Duration::from_millis(100));
    }
}

/// Waits until the session's processes are gone and its denials are in the log.
pub fn print(daemon: &Daemon, session: &str) {
    if let Err(error) = try_print(daemon, session) {
        output::note(format_args!("cannot tell how session {session} ended: {error:#}"));
    }
}

fn try_print(daemon: &Daemon, session: &str) -> Result<()> {
    let Ended { ending: Some(ending), .. } = daemon.await_session(session)? else {
        return Ok(());
    };
    let listed = list_denials(daemon, session, ending.denials + ending.lost);
    if ending.unitemized > 0 {
        output::note(format_args!(
            "{} could not be itemized in the log",
            counted(ending.unitemized, "allowed action")
        ));
    }
    match ending.cause {
        Cause::Exited | Cause::Drifted => {}
        Cause::Revoked => output::note(
            Reason::ReceiptRevoked.because("the receipt was revoked, so the session was ended"),
        ),
        Cause::Expired => output::note(
            Reason::ReceiptExpired.because("the receipt expired, so the session was ended"),
        ),
        Cause::Exhausted => output::note(Reason::ResourcesExhausted.because(
            "the session had used all of its log entries, so it was ended; root can raise \
             `max_actions`",
        )),
        Cause::Unconfirmed => {
            let status = daemon.status().ok();
            output::note(status.and_then(|status| status.shared_log?.refusal).unwrap_or_else(
                || {
                    Reason::RevocationsStale.because(
                        "the shared log was out of reach for too long, so the session was ended",
                    )
                },
            ))
        }
        Cause::Stopped | Cause::Failed => {
            output::note(Reason::SessionStopped.because("the session was stopped"))
        }
    }
    if ending.unwatched {
        output::note(
            Reason::ModelUnavailable
                .because("the model or instructions could not be watched to the end"),
        );
    } else if !ending.changed.is_empty() {
        output::note(drift(daemon, session, &ending));
    }
    listed
}

/// What changed under the session, and what the user can do about it.
fn drift(daemon: &Daemon, session: &str, ending: &Ending) -> String {
    let outcome = if ending.cause == Cause::Drifted {
        "so it was ended"
    } else {
        "which was seen only as it ended"
    };
    let told = format!("the {} changed during the session, {outcome}", ending.changed);
    let block = || {
        let receipt = daemon.why(Some(session)).ok()?.delegation_id;
        daemon.model_status(receipt).ok()?.block
    };
    let (reason, remedy) = match block() {
        _ if ending.changed.iter().eq([Component::Instructions]) => (
            Reason::OperatorInstructionsMismatch,
            "restore the file, or issue a new receipt".to_owned(),
        ),
        Some(block) => (block.drift.refusal().reason, block.drift.refusal().message),
        None => (
            Reason::MaliciousModelSubstitution,
            "the next launch measures the model again".to_owned(),
        ),
    };
    format!("{reason}: {told}; {remedy}")
}

fn list_denials(daemon: &Daemon, session: &str, total: u64) -> Result<()> {
    if total == 0 {
        return Ok(());
    }
    let mut why = daemon.why(Some(session))?;
    output::note(format_args!("{} denied; see `drpctl why {session}`", counted(total, "action")));
    // Unknown programs and limits come first, then boundaries, then the latest.
    why.denials.sort_by_key(|explained| match explained.denial.reason {
        Reason::ExecutionHashMismatch | Reason::LimitReached => 0,
        Reason::ActionExplicitlyDenied => 1,
        // `ps` tries every process of the host.
        _ if explained.denial.action.starts_with("file:///proc/") => 3,
        _ => 2,
    });
    for explained in why.denials.iter().take(MAX_LISTED) {
        output::aside(format_args!("  {}", describe_denial(&explained.denial)));
        let Remedy { flags, .. } = Remedy::of(explained, why.limits);
        // Lifting a boundary, or reaching a service, deserves a look at `why`.
        let is_service = explained.denial.action.starts_with("unix://");
        if !flags.is_empty() && explained.boundaries.is_empty() && !is_service {
            output::aside(format_args!("    allow with {}", output::command(&flags)));
        }
    }
    Ok(())
}
