//! `drpctl resume`: the user signs that a suspended session may go on (section 9).

use std::collections::VecDeque;

use anyhow::{Result, bail};
use drp_client::Daemon;
use drp_protocol::api::{LogQuery, Risk, SessionInfo};
use drp_protocol::log::{Allowed, Denial, Event};
use drp_protocol::tool_calls::Resumption;
use drp_protocol::tool_calls::risk::{ACTIVE_TRUST, Status};
use drp_protocol::version::V1;
use jiff::Timestamp;

use crate::flags::key::KeyFlag;
use crate::flags::parse::session_id;
use crate::output::{self, Format};

/// How many of the latest anomalies the user is shown.
const MAX_LISTED: usize = 10;

#[derive(clap::Args)]
pub struct Arguments {
    /// The session [default: the only one that is suspended]
    #[arg(value_parser = session_id)]
    session: Option<String>,
    #[command(flatten)]
    key: KeyFlag,
    /// Sign without asking
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(daemon: &Daemon, Arguments { session, key, yes, format }: &Arguments) -> Result<()> {
    let sessions: Vec<SessionInfo> = daemon.sessions()?;
    let named =
        sessions.iter().filter(|one| session.as_ref().is_none_or(|id| *id == one.session_id));
    let suspended = named.filter_map(|one| {
        Some((one, one.risk.as_ref().filter(|risk| risk.status == Status::Suspended)?))
    });
    let (session, risk) = match Vec::from_iter(suspended)[..] {
        [only] => only,
        [] => bail!("no such session is suspended; `drpctl ps` shows those that are"),
        _ => bail!("several sessions are suspended; name one of those that `drpctl ps` shows"),
    };
    let (id, key) = (&session.session_id, key.load()?);
    let mut review = vec![format!(
        "Session {id} ({}) is suspended. It last lost trust for:",
        output::command(&session.command)
    )];
    review.extend(anomalies(daemon, id)?);
    review.push(format!(
        "It would go on with a trust of {ACTIVE_TRUST}. `drpctl stop {id}` ends it instead."
    ));
    format.tell(&review)?;
    if !yes {
        key.confirm("Sign its resumption?")?;
    }
    let body = Resumption {
        version: V1,
        session_id: id.clone(),
        resumes: risk.mark.step,
        resumed_at: Timestamp::now(),
    };
    let risk: Risk =
        daemon.resume_session(id, &key.sign("Let this suspended session go on", &review, body)?)?;
    format.report(&risk, [format!("Session {id} is {}.", risk.status)])
}

fn anomalies(daemon: &Daemon, session: &str) -> Result<VecDeque<String>> {
    let (mut query, mut latest) =
        (LogQuery { session: Some(session.to_owned()), ..LogQuery::default() }, VecDeque::new());
    loop {
        let page = daemon.log(&query)?;
        let Some(last) = page.last() else { return Ok(latest) };
        query.from = last.entry.sequence + 1;
        latest.extend(page.iter().filter_map(|record| match &record.payload.event {
            Event::Denial(Denial { action, mark: Some(_), .. }) => {
                Some(format!("  {action}: [BoundaryViolation]"))
            }
            Event::Denial(Denial { action, call: Some(call), .. })
            | Event::Allowed(Allowed { action, call: Some(call), .. })
                if !call.anomalies.is_empty() =>
            {
                Some(format!("  {action}: {:?}", call.anomalies))
            }
            _ => None,
        }));
        latest.drain(..latest.len().saturating_sub(MAX_LISTED));
    }
}
