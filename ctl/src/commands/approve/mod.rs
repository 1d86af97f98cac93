//! `drpctl approve`: all that waits for a signature, from the [user] or from a policy's
//! [approvers](quorum).

mod arguments;
mod quorum;
mod user;

use anyhow::{Result, bail};
use drp_client::Daemon;
use drp_protocol::api::{ApproverStats, Poll, SessionInfo};
use serde::Serialize;

use crate::output::{self, Format};

pub use self::arguments::Arguments;

#[derive(Serialize)]
#[serde(untagged)]
enum Waiting<'a> {
    ForUser(user::Waiting<'a>),
    ForApprovers {
        #[serde(rename = "sessionId")]
        session: &'a str,
        #[serde(flatten)]
        poll: &'a Poll,
    },
}

impl<'a> Waiting<'a> {
    fn all_of(session: &'a SessionInfo) -> impl Iterator<Item = Self> {
        let polls = session
            .approvals
            .iter()
            .map(|poll| Self::ForApprovers { session: &session.session_id, poll });
        user::waiting(session).map(Self::ForUser).chain(polls)
    }

    fn id(&self) -> &str {
        match self {
            Self::ForUser(waiting) => &waiting.request.request_id,
            Self::ForApprovers { poll, .. } => &poll.request_id,
        }
    }

    fn line(&self) -> String {
        match self {
            Self::ForUser(user::Waiting { request, .. }) => {
                format!("{}  session {}  {}", self.id(), request.session_id, request.action)
            }
            Self::ForApprovers { session, poll } => format!(
                "{}  session {session}  {}  ({} of {} under {})",
                self.id(),
                poll.action,
                poll.signed_by.len(),
                poll.required_approvals,
                poll.policy_id
            ),
        }
    }
}

/// Whether anything waits for a signature in the session.
pub fn is_awaited(session: &SessionInfo) -> bool {
    Waiting::all_of(session).next().is_some()
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<()> {
    match arguments {
        Arguments { file: Some(file), out: Some(out), .. } => {
            return quorum::answer_file(file, out, arguments);
        }
        Arguments { import: Some(file), .. } => {
            return quorum::import(daemon, file, arguments.format);
        }
        Arguments { stats: true, .. } => return stats(daemon, arguments.format),
        _ => {}
    }
    let sessions: Vec<SessionInfo> = daemon.sessions()?;
    let is_named = |one: &Waiting<'_>| arguments.request.as_ref().is_none_or(|id| id == one.id());
    let waiting = Vec::from_iter(sessions.iter().flat_map(Waiting::all_of).filter(is_named));
    let listed = waiting.iter().map(Waiting::line);
    match (&waiting[..], &arguments.export) {
        _ if arguments.list => arguments.format.report(&waiting, listed),
        ([Waiting::ForUser(only)], None) => user::answer(daemon, only, arguments),
        ([Waiting::ForUser(_)], Some(_)) => {
            bail!("that request is for the receipt's user, who answers it here")
        }
        ([only], None) => quorum::answer(daemon, only.id(), arguments),
        ([only], Some(file)) => quorum::export(daemon, only.id(), file, arguments.format),
        ([], _) => {
            bail!("no such request is waiting; `drpctl approve --list` shows those that are")
        }
        _ => {
            listed.for_each(output::aside);
            bail!("several requests are waiting; name one")
        }
    }
}

fn stats(daemon: &Daemon, format: Format) -> Result<()> {
    let all: Vec<ApproverStats> = daemon.approver_stats()?;
    let row = |[approver, answers, denied, median, fastest]: [String; 5]| {
        format!("{approver:<32}  {answers:>7}  {denied:>9}  {median:>11}  {fastest:>7}")
    };
    let heading = ["APPROVER", "ANSWERS", "DENY RATE", "MEDIAN TIME", "FASTEST"].map(str::to_owned);
    let rows = all.iter().map(|one| {
        let answers = one.approved + one.denied;
        [
            one.approver.clone(),
            answers.to_string(),
            format!("{:.0}%", 100.0 * one.denied as f64 / answers as f64),
            format!("{} s", one.median_seconds),
            format!("{} s", one.fastest_seconds),
        ]
    });
    format.report(&all, [heading].into_iter().chain(rows).map(row))
}
