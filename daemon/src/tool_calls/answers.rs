//! What the user signs about tool calls: the approval of one that is held, and a resumption. Each is
//! in the log before it is in force.

use drp_enforcer::boot_clock;
use drp_protocol::api::{Answer, Risk};
use drp_protocol::log::Event;
use drp_protocol::micro::MicroReceipt;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::signed::Signed;
use drp_protocol::text::excerpt;
use drp_protocol::tool_calls::Resumption;

use crate::daemon::Daemon;
use crate::evidence::{degraded, writer};
use crate::requests;
use crate::sessions::Session;

pub fn answer(
    daemon: &Daemon,
    is_visible: impl Fn(&Session) -> bool,
    id: &str,
    answer: Answer,
) -> Result<Risk, Refused> {
    let log = &mut daemon.log.lock();
    let found =
        daemon.sessions().listed().filter(|session| is_visible(session)).find_map(|session| {
            let held =
                session.tool_calls.risk().held.into_iter().find(|one| one.request_id == id)?;
            Some((session.summary(), held, session.receipt.clone()))
        });
    let (session, held, receipt) = found.ok_or_else(|| {
        Reason::NotFound.because(format_args!(
            "no action is waiting as `{}`; `drpctl approve --list` shows those that are",
            excerpt(id)
        ))
    })?;

    let mut until = None;
    if let Some(signed) = answer.micro_receipt {
        let (body, _) = MicroReceipt::verify(&signed, &receipt.parse()?, &session.session_id)?;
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
            log,
            session.sandbox,
            Event::MicroReceipt { micro_receipt: signed },
        )?;
    }
    let mut sessions = daemon.sessions();
    let calls = sessions.tool_calls(session.sandbox)?;
    calls.answer(id, until);
    Ok(calls.risk())
}

pub fn resume(
    daemon: &Daemon,
    is_visible: impl Fn(&Session) -> bool,
    id: &str,
    resumption: Signed<Resumption>,
) -> Result<Risk, Refused> {
    let log = &mut daemon.log.lock();
    let (sandbox, receipt, suspension) = {
        let mut sessions = daemon.sessions();
        let session = sessions
            .find_running(|session| session.info.session_id == id && is_visible(session))?;
        (session.sandbox.id, session.receipt.clone(), session.tool_calls.suspension())
    };
    Resumption::verify(&resumption, &receipt.parse()?, id, suspension)?;
    let event = Event::Resumption { resumption };
    writer::append_in_order(daemon, log, sandbox, event.clone())?;
    let risk = daemon.sessions().tool_calls(sandbox).map(|calls| {
        calls.recall(&event);
        calls.risk()
    });
    degraded::enforce(daemon);
    risk
}
