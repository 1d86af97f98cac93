//! `drpctl ps` and `drpctl stop`.

use anyhow::Result;
use drp_client::Daemon;
use drp_protocol::api::{Ended, SessionInfo};
use drp_protocol::gate::risk::Status;

use crate::approve;
use crate::output::{self, Format};
use crate::trust::user_name;

#[derive(clap::Args)]
pub struct StopArguments {
    /// The session, as `drpctl ps` shows it
    #[arg(value_parser = session_id)]
    session: String,
    #[command(flatten)]
    format: Format,
}

/// An id goes into a URL, so it may hold nothing else.
pub fn session_id(text: &str) -> Result<String, &'static str> {
    if text.len() == 16 && text.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        Ok(text.to_ascii_lowercase())
    } else {
        Err("a session id is 16 hex digits; `drpctl ps` lists them")
    }
}

pub fn list(daemon: &Daemon, format: Format) -> Result<()> {
    let sessions: Vec<SessionInfo> = daemon.sessions()?;
    let row = |[session, user, pid, receipt, expires, denials, platform, command]: [String; 8]| {
        format!(
            "{session:<16}  {user:<10}  {pid:>7}  {receipt:<12}  {expires:<20}  {denials:>7}  {platform:<11}  {command}"
        )
    };
    let heading =
        ["SESSION", "USER", "PID", "RECEIPT", "EXPIRES", "DENIALS", "PLATFORM", "COMMAND"];
    let rows = sessions.iter().map(|session| {
        [
            session.session_id.clone(),
            user_name(session.uid),
            session.pid.to_string(),
            output::short(session.delegation_id),
            format!("{:.0}", session.not_after),
            session.denials.to_string(),
            session.platform.clone(),
            remarks(session) + &output::command(&session.command),
        ]
    });
    format.report(&sessions, [heading.map(str::to_owned)].into_iter().chain(rows).map(row))
}

fn remarks(session: &SessionInfo) -> String {
    let (waiting, risk) = (approve::is_awaited(session), session.risk.as_ref());
    let all = [
        session.parent_session.as_ref().map(|parent| format!("(under {parent}) ")),
        session.paused.as_ref().map(|why| format!("(paused: {why}) ")),
        risk.filter(|risk| risk.status == Status::Degraded)
            .map(|risk| format!("(DEGRADED, trust {}) ", risk.mark.trust)),
        waiting.then(|| "(waiting for `drpctl approve`) ".to_owned()),
    ];
    all.into_iter().flatten().collect()
}

pub fn stop(daemon: &Daemon, arguments: &StopArguments) -> Result<()> {
    let ended: Ended = daemon.stop_session(&arguments.session)?;
    arguments.format.report(&ended, [describe_end(&ended)])
}

pub fn describe_end(ended: &Ended) -> String {
    match ended.ending {
        Some(_) => format!("Session {} has ended.", ended.session_id),
        None => format!(
            "Session {} is killed and can do nothing more, but a process is still waiting in the kernel.",
            ended.session_id
        ),
    }
}
