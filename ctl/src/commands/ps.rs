//! `drpctl ps`.

use anyhow::Result;
use drp_client::Daemon;
use drp_protocol::api::SessionInfo;
use drp_protocol::tool_calls::risk::Status;

use super::approve;
use crate::describe::session::user_name;
use crate::output::{self, Format};

pub fn run(daemon: &Daemon, format: Format) -> Result<()> {
    let sessions: Vec<SessionInfo> = daemon.sessions()?;
    let row =
        |[session, user, pid, receipt, expires, denials, platform, enforcer, command]: [String;
             9]| {
            format!(
                "{session:<16}  {user:<10}  {pid:>7}  {receipt:<12}  {expires:<20}  {denials:>7}  {platform:<11}  {enforcer:<8}  {command}"
            )
        };
    let heading = [
        "SESSION", "USER", "PID", "RECEIPT", "EXPIRES", "DENIALS", "PLATFORM", "ENFORCER",
        "COMMAND",
    ];
    let rows = sessions.iter().map(|session| {
        [
            session.session_id.clone(),
            user_name(session.uid),
            session.pid.to_string(),
            output::short(session.delegation_id),
            format!("{:.0}", session.not_after),
            session.denials.to_string(),
            session.platform.clone(),
            session.enforcer.to_string(),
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
