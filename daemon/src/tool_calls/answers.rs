//! What the user signs at a gate: the approval of an action that is held, and a resumption. Each is
//! in the log before it is in force.

use drp_protocol::api::{Answer, Risk};
use drp_protocol::gate::Resumption;
use drp_protocol::log::Event;
use drp_protocol::micro::MicroReceipt;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::signed::Signed;
use drp_protocol::text::excerpt;

use super::{ToolCalls, ended};
use crate::caller::Caller;
use crate::daemon::{Daemon, anchored_receipt};
use crate::evidence::writer;
use crate::kernel::boot_clock;
use crate::{degraded, requests};

pub fn answer(daemon: &Daemon, caller: &Caller, id: &str, answer: Answer) -> Result<Risk, Refused> {
    let state = &mut *daemon.lock();
    let mut visible = state.sessions.iter().filter(|(_, session)| caller.may_see(session.info.uid));
    let found = visible.find_map(|(&cgroup, session)| {
        let mut held = with_tool_calls(daemon, cgroup, |gate| gate.risk()).ok()?.held.into_iter();
        Some((cgroup, held.find(|one| one.request_id == id)?, session.info.clone()))
    });
    let (cgroup, held, session) = found.ok_or_else(|| {
        Reason::NotFound.because(format_args!(
            "no action is waiting as `{}`; `drpctl approve --list` shows those that are",
            excerpt(id)
        ))
    })?;

    let mut until = None;
    if let Some(signed) = answer.micro_receipt {
        let receipt = anchored_receipt(&state.ledger, session.delegation_id)?;
        let (body, _) = MicroReceipt::verify(&signed, &receipt, &session.session_id)?;
        if (body.request_id.as_str(), &body.action, body.payload_hash)
            != (id, &held.action, Some(held.payload_hash))
        {
            return Err(
                Reason::InvalidMicroReceipt.because("it is for another request, action or payload")
            );
        }
        until = Some(boot_clock() + requests::lifetime(daemon, body)?);
        writer::append_in_order(
            daemon,
            state,
            cgroup,
            Event::MicroReceipt { micro_receipt: signed },
        )?;
    }
    with_tool_calls(daemon, cgroup, |gate| {
        for waiting in gate.held.iter_mut().filter(|one| one.shown.request_id == id) {
            waiting.is_approved = Some(until.is_some());
            waiting.until = until.map_or(waiting.until, |until| until.min(waiting.until));
        }
        gate.risk()
    })
}

pub fn resume(
    daemon: &Daemon,
    caller: &Caller,
    id: &str,
    resumption: Signed<Resumption>,
) -> Result<Risk, Refused> {
    let state = &mut *daemon.lock();
    let session = requests::running(state, |session| {
        session.info.session_id == id && caller.may_see(session.info.uid)
    })?;
    let (cgroup, receipt) = (session.cgroup.id, session.info.delegation_id);
    let suspension = with_tool_calls(daemon, cgroup, |gate| gate.suspension())?;
    Resumption::verify(&resumption, &anchored_receipt(&state.ledger, receipt)?, id, suspension)?;
    let event = Event::Resumption { resumption };
    writer::append_in_order(daemon, state, cgroup, event.clone())?;
    let risk = with_tool_calls(daemon, cgroup, |gate| {
        gate.recall(&event);
        gate.risk()
    });
    degraded::enforce(daemon, state);
    risk
}

pub fn with_tool_calls<T>(
    daemon: &Daemon,
    cgroup: u64,
    work: impl FnOnce(&mut ToolCalls) -> T,
) -> Result<T, Refused> {
    daemon.evidence.desk().gates.get_mut(&cgroup).map(work).ok_or_else(ended)
}
