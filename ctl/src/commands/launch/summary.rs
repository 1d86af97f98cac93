//! Telling the user why a session ended, and what it was denied (section 6.3).

use std::time::{Duration, Instant};

use anyhow::Result;
use drp_client::Daemon;
use drp_protocol::api::Ended;
use drp_protocol::log::{Cause, Ending};
use drp_protocol::model::Component;
use drp_protocol::reason::Reason;

use crate::describe::denials::{Denials, Finding};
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
    let why = daemon.why(Some(session))?;
    let denials = Denials::of(&why, false);
    let socket = (daemon.socket() != Daemon::default().socket()
        && std::env::var_os("DRP_SOCKET").is_none())
    .then(|| format!(" --socket {}", daemon.socket().display()));
    let more = format!("see `drpctl why {session}{}`", socket.unwrap_or_default());
    if denials.findings.is_empty() && denials.probes > 0 {
        output::note(format_args!("denied only {}", denials.probes_in_words()));
        return Ok(());
    }
    // Repeats count once, unless there were too many denials to tell.
    let count = if why.more || why.lost > 0 { total } else { denials.actions };
    output::note(format_args!("{} denied; {more}", counted(count, "action")));
    for Finding { headline, remedy, needs_care, .. } in denials.findings.iter().take(MAX_LISTED) {
        output::aside(format_args!("  {headline}"));
        if !remedy.flags.is_empty() && !needs_care {
            output::aside(format_args!("    allow with {}", output::command(&remedy.flags)));
        }
    }
    let unlisted = denials.findings.len().saturating_sub(MAX_LISTED);
    let rest = [
        (unlisted > 0).then(|| format!("{unlisted} more")),
        (denials.probes > 0).then(|| denials.probes_in_words()),
    ];
    let rest = Vec::from_iter(rest.into_iter().flatten());
    if !rest.is_empty() {
        output::aside(format_args!("  and {}", rest.join(", and ")));
    }
    Ok(())
}
