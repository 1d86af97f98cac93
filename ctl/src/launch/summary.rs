//! Telling the user why a session ended, and what the kernel denied it (section 6.3).

use anyhow::Result;
use drp_protocol::api::{Ended, LogQuery};
use drp_protocol::log::{Cause, Denial, Event};
use drp_protocol::reason::Reason;

use crate::client::Daemon;
use crate::log::describe_denial;
use crate::output::{self, counted};

const SHOWN: usize = 5;

/// Waits until the session's processes are gone and its end is in the log.
pub fn print(daemon: &Daemon, session: &str) {
    if let Err(error) = try_print(daemon, session) {
        output::note(format_args!("cannot tell how session {session} ended: {error:#}"));
    }
}

fn try_print(daemon: &Daemon, session: &str) -> Result<()> {
    let Ended { ending: Some(ending), .. } = daemon.get(&format!("/v1/sessions/{session}/end"))?
    else {
        return Ok(());
    };
    let total = ending.denials + ending.lost;
    if total > 0 {
        let denials = most_telling(daemon, session)?;
        output::note(format_args!(
            "the kernel denied {}; see `drpctl log --session {session}`",
            counted(total, "action")
        ));
        denials
            .iter()
            .for_each(|denial| output::aside(format_args!("  {}", describe_denial(denial))));
    }
    match ending.cause {
        Cause::Exited => {}
        Cause::Revoked => output::note(
            Reason::ReceiptRevoked.because("the receipt was revoked, so the session was ended"),
        ),
        Cause::Expired => output::note(
            Reason::ReceiptExpired.because("the receipt expired, so the session was ended"),
        ),
        Cause::Stopped | Cause::Failed => {
            output::note(Reason::SessionStopped.because("the session was stopped"))
        }
    }
    Ok(())
}

/// A few denials from the first page of the log: unknown programs, then boundaries, then the latest.
fn most_telling(daemon: &Daemon, session: &str) -> Result<Vec<Denial>> {
    let mut denials: Vec<Denial> = Vec::new();
    for record in daemon
        .log(&LogQuery { session: Some(session.to_owned()), ..LogQuery::default() })?
        .into_iter()
        .rev()
    {
        let Event::Denial(denial) = record.payload.event else { continue };
        match denials
            .iter_mut()
            .find(|known| (&known.action, known.reason) == (&denial.action, denial.reason))
        {
            Some(known) => known.count += denial.count,
            None => denials.push(denial),
        }
    }
    denials.sort_by_key(|denial| {
        (
            denial.reason != Reason::ExecutionHashMismatch,
            denial.reason != Reason::ActionExplicitlyDenied,
        )
    });
    denials.truncate(SHOWN);
    Ok(denials)
}
