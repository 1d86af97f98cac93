//! Ruling on a tool call, and getting the ruling into the log.

use drp_enforcer::SandboxId;
use drp_protocol::api::Verdict;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::tool_calls::risk::Status;

use crate::daemon::Daemon;
use crate::evidence::{degraded, writer};
use crate::sessions::{PendingEvents, Session, ToolCalls, has_ended};

/// Lets `work` rule and file. [`log_ruling`] must follow.
pub fn rule(
    daemon: &Daemon,
    sandbox: SandboxId,
    work: impl FnOnce(&mut ToolCalls, &mut PendingEvents) -> Result<Verdict, Refused>,
) -> Result<Verdict, Refused> {
    let mut sessions = daemon.sessions();
    let Session { tool_calls, pending, .. } = sessions.get(sandbox)?;
    if pending.is_closed() {
        return Err(has_ended());
    }
    if !pending.has_room_for_call() {
        return Err(Reason::ResourcesExhausted.because("the log has no room for more of this session's decisions; see `drpctl doctor`, or launch again"));
    }
    work(tool_calls, pending)
}

/// A session that a verdict suspends is frozen before it has the answer.
pub fn log_ruling(
    daemon: &Daemon,
    sandbox: SandboxId,
    verdict: Verdict,
) -> Result<Verdict, Refused> {
    daemon.write_soon.notify_one();
    let is_strict = daemon.config.is_production() && degraded::in_force(daemon).is_none();
    if is_strict || verdict.status == Status::Suspended {
        let written = writer::write_prompt(daemon, &mut daemon.log.lock(), sandbox);
        degraded::enforce(daemon);
        written.or_else(|failure| if is_strict { Err(failure) } else { Ok(()) })?;
    }
    Ok(verdict)
}
