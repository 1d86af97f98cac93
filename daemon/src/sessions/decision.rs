//! A decision of the enforcer or the relay, on its way to a session's pending events.

use std::time::Duration;

use drp_common::verdict::Refusal;
use drp_enforcer::{Report, SandboxId, boot_clock};
use drp_protocol::reason::Reason;
use drp_relay::Decided;

use super::describe::describe;

/// Something that was allowed or denied.
pub struct Decision {
    pub sandbox: SandboxId,
    pub action: String,
    /// `None` if it was allowed.
    pub reason: Option<Reason>,
    /// Whether a boundary denies it, whatever the reason says.
    pub is_violation: bool,
    /// 0 if the process is not known.
    pub pid: u32,
    /// On the boot clock.
    pub time: Duration,
    pub count: u64,
}

impl Decision {
    /// One about a process that is not known.
    pub fn just_now(
        sandbox: SandboxId,
        action: String,
        reason: Option<Reason>,
        count: u64,
    ) -> Self {
        let is_violation = reason == Some(Reason::ActionExplicitlyDenied);
        Self { sandbox, action, reason, is_violation, pid: 0, time: boot_clock(), count }
    }
}

impl From<Report<'_>> for Decision {
    fn from(Report { header, refusal, name }: Report<'_>) -> Self {
        Self {
            sandbox: header.cgroup,
            action: describe(&header, refusal, name),
            reason: refusal.map(Reason::from),
            is_violation: header.is_bounded != 0 || refusal == Some(Refusal::Boundary),
            pid: header.pid,
            time: Duration::from_nanos(header.time),
            count: 1,
        }
    }
}

impl From<Decided> for Decision {
    fn from(Decided { sandbox, action, reason, time }: Decided) -> Self {
        Self { time, ..Self::just_now(sandbox, action, reason, 1) }
    }
}
