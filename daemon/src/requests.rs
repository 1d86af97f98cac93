//! Requests for micro-receipts (section 6.3), and the user's answers. A session has one at a time.

use std::time::Duration;

use drp_enforcer::{Permit, boot_clock};
use drp_protocol::api::{Answer, Ask, Request, RequestState};
use drp_protocol::attempt::Attempt;
use drp_protocol::log::Event;
use drp_protocol::micro::{self, MicroReceipt, Target};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::Action;
use drp_protocol::text::excerpt;

use crate::approvals::{ApprovalContext, syscalls};
use crate::daemon::Daemon;
use crate::errors::internal;
use crate::evidence::writer;
use crate::sessions::{Registry, Session, new_id};
use crate::why::{self, Asker};

const MAX_REASON: usize = 500;

pub fn ask(
    daemon: &Daemon,
    asker: Asker,
    Ask { action, reason, .. }: Ask,
) -> Result<Request, Refused> {
    let (action, denied) = (micro::parse(&action)?, why::explain(daemon, asker)?);
    if reason.len() > MAX_REASON {
        return Err(
            Reason::BadRequest.because(format_args!("a reason may have {MAX_REASON} bytes"))
        );
    }
    let is_it = |session: &Session| session.info.session_id == denied.session_id;
    let (sandbox, root, receipt) = daemon
        .sessions()
        .find_running(is_it)
        .map(|one| (one.sandbox.id, one.root(), one.receipt.clone()))?;
    // The lock also keeps a new request from replacing one that is being answered.
    let log = &mut daemon.log.lock();
    if let Some(mut context) = ApprovalContext::of(daemon, log, sandbox)
        && let Some(under_policy) = syscalls::ask(&mut context, &action, &reason)
    {
        return under_policy;
    }
    let target = target(daemon, &receipt.parse()?, &action)?;
    let was_denied = denied.denials.iter().any(|explained| {
        let is_for_scope = matches!(
            explained.denial.reason,
            Reason::ActionNotInScope
                | Reason::ExecutionHashMismatch
                | Reason::ProgramHashUnavailable
        );
        is_for_scope
            && match (Attempt::from(explained.denial.action.as_str()), &target) {
                (Attempt::Resolve(name), Target::Relay(peer)) => peer.name() == Some(&name),
                (attempt, _) => attempt == Attempt::Action(action.clone()),
            }
    });
    if !was_denied {
        return Err(Reason::InvalidMicroReceipt.because(
            "the session has not lately been denied that for lack of a grant; write the action as `drpctl why` shows it",
        ));
    }

    let mut sessions = daemon.sessions();
    let (interval, now) =
        (Duration::from_secs(daemon.config.request_interval_seconds.get().into()), boot_clock());
    if let Some(wait) = sessions
        .under(root)
        .iter()
        .filter_map(|session| session.asked_at)
        .max()
        .and_then(|last| (last + interval).checked_sub(now))
    {
        return Err(Reason::RequestTooSoon.because(format_args!(
            "requests must be {} s apart; ask again in {} s",
            interval.as_secs(),
            wait.as_secs() + 1
        )));
    }
    let request = Request {
        request_id: new_id()?,
        session_id: denied.session_id.clone(),
        action: action.entry().to_string(),
        reason,
        state: RequestState::Waiting,
    };
    let session = sessions.find_running(is_it)?;
    (session.asked_at, session.info.request) = (Some(now), Some(request.clone()));
    Ok(request)
}

/// The request with this id, among the sessions that `is_visible` admits.
pub fn find<'a>(
    sessions: &'a mut Registry,
    id: &str,
    is_visible: impl Fn(&Session) -> bool,
) -> Result<(&'a mut Session, Request), Refused> {
    let unknown = || {
        Reason::NotFound.because(format_args!(
            "there is no request `{}`: a later one has taken its place, or its session or the daemon has stopped",
            excerpt(id)
        ))
    };
    let has_it = |session: &Session| {
        session.info.request.as_ref().is_some_and(|request| request.request_id == id)
    };
    let session = sessions
        .find_running(|session| has_it(session) && is_visible(session))
        .map_err(|_| unknown())?;
    let request = session.info.request.clone().ok_or_else(unknown)?;
    Ok((session, request))
}

/// When this returns, a micro-receipt is in the log, and only then in force.
pub fn answer(
    daemon: &Daemon,
    id: &str,
    is_visible: impl Fn(&Session) -> bool,
    answer: Answer,
) -> Result<Request, Refused> {
    let mut log = daemon.log.lock();
    let (sandbox, receipt, request) = find(&mut daemon.sessions(), id, &is_visible)
        .map(|(session, request)| (session.sandbox.id, session.receipt.clone(), request))?;
    let advance_to = |state: RequestState| -> Result<Request, Refused> {
        let mut sessions = daemon.sessions();
        let (session, request) = find(&mut sessions, id, &is_visible)?;
        Ok(session.info.request.insert(Request { state, ..request }).clone())
    };
    let invalid = |cause: &str| Reason::InvalidMicroReceipt.because(cause);
    if request.state != RequestState::Waiting {
        return Err(invalid("the request has been answered"));
    }
    let Some(signed) = answer.micro_receipt else { return advance_to(RequestState::Declined) };

    let (action, receipt) = (micro::parse(&request.action)?, receipt.parse()?);
    let target = target(daemon, &receipt, &action)?;
    let (body, _) = MicroReceipt::verify(&signed, &receipt, &request.session_id)?;
    if (&body.request_id, &body.action, body.payload_hash)
        != (&request.request_id, &request.action, None)
    {
        return Err(invalid("it answers another request"));
    }
    let lifetime = lifetime(daemon, body)?;
    let until = boot_clock() + lifetime;
    writer::append_in_order(
        daemon,
        &mut log,
        sandbox,
        Event::MicroReceipt { micro_receipt: signed },
    )?;
    // From here it is not taken again, whatever fails.
    advance_to(RequestState::Anchored)?;
    match target {
        Target::Kernel(operation, name) => {
            let permit = Permit {
                operation: operation as u8,
                name,
                deadline: until.into(),
                lifts_denial: false,
            };
            daemon.enforcer.permit(sandbox, permit).map_err(internal)?;
        }
        Target::ToolCall => daemon.sessions().tool_calls(sandbox)?.permit = Some((action, until)),
        Target::Relay(peer) => {
            let is_heard = daemon.relay.permit(sandbox, &peer, lifetime);
            drop(log);
            if !tokio::runtime::Handle::current().block_on(is_heard) {
                return Err(Reason::RelayUnavailable
                    .because("the relay is not running; see `drpctl doctor`"));
            }
        }
    }
    advance_to(RequestState::Approved)
}

/// How long a micro-receipt has left.
pub fn lifetime(daemon: &Daemon, body: &MicroReceipt) -> Result<Duration, Refused> {
    Duration::try_from(body.not_after.duration_since(daemon.clock.read().now))
        .map_err(|_| Reason::InvalidMicroReceipt.because("it has lapsed; check the clocks"))
}

fn target(daemon: &Daemon, receipt: &Receipt, action: &Action) -> Result<Target, Refused> {
    micro::target(action, &daemon.scopes.rules(receipt)?)
}
