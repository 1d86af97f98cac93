//! Requests for micro-receipts (section 6.3), and the user's answers. A session has one at a time.

use std::time::Duration;

use drp_ledger::Ledger;
use drp_protocol::api::{Answer, Ask, Request, RequestState};
use drp_protocol::attempt::Attempt;
use drp_protocol::digest::Digest;
use drp_protocol::log::Event;
use drp_protocol::micro::{self, MicroReceipt, Target};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::{Action, Rules};
use drp_protocol::text::excerpt;

use crate::approvals::{ApprovalContext, syscalls};
use crate::daemon::{Daemon, State, anchored_receipt, internal};
use crate::evidence::writer;
use crate::kernel::boot_clock;
use crate::session::{self, Session};
use crate::tool_calls::answers::with_tool_calls;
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
    let state = &mut *daemon.lock();
    let cgroup = running(state, |session| session.info.session_id == denied.session_id)?.cgroup.id;
    if let Some(mut context) = ApprovalContext::of(daemon, state, cgroup)
        && let Some(under_policy) = syscalls::ask(&mut context, &action, &reason)
    {
        return under_policy;
    }
    let (_, target) = target(daemon, &state.ledger, denied.delegation_id, &action)?;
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

    let root = running(state, |session| session.cgroup.id == cgroup)?.lineage.last().copied();
    // Sub-agents share the interval, or an agent could launch one for each request.
    let kin = state
        .sessions
        .values()
        .chain(&state.ended)
        .filter(|session| session.lineage.last() == root.as_ref());
    let (interval, now) =
        (Duration::from_secs(daemon.config.request_interval_seconds.get().into()), boot_clock());
    if let Some(wait) = kin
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
        request_id: session::new_id().map_err(internal)?,
        session_id: denied.session_id,
        action: action.entry().to_string(),
        reason,
        state: RequestState::Waiting,
    };
    let session = running(state, |session| session.info.session_id == request.session_id)?;
    (session.asked_at, session.info.request) = (Some(now), Some(request.clone()));
    Ok(request)
}

/// The request with this id, among the sessions that `is_visible` admits.
pub fn find<'a>(
    state: &'a mut State,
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
    let session =
        running(state, |session| has_it(session) && is_visible(session)).map_err(|_| unknown())?;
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
    let mut state = daemon.lock();
    let (session, mut request) = find(&mut state, id, &is_visible)?;
    let (cgroup, receipt) = (session.cgroup.id, session.info.delegation_id);
    let invalid = |cause: &str| Reason::InvalidMicroReceipt.because(cause);
    if request.state != RequestState::Waiting {
        return Err(invalid("the request has been answered"));
    }
    let Some(signed) = answer.micro_receipt else {
        request.state = RequestState::Declined;
        session.info.request = Some(request.clone());
        return Ok(request);
    };

    let action = micro::parse(&request.action)?;
    let (receipt, target) = target(daemon, &state.ledger, receipt, &action)?;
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
        &mut state,
        cgroup,
        Event::MicroReceipt { micro_receipt: signed },
    )?;
    // From here it is not taken again, whatever fails.
    find(&mut state, id, &is_visible)?.0.info.request =
        Some(Request { state: RequestState::Anchored, ..request.clone() });
    match target {
        Target::Kernel(operation, name) => {
            state.kernel.permit(cgroup, operation, &name, until).map_err(internal)?
        }
        Target::Gate => {
            with_tool_calls(daemon, cgroup, |gate| gate.permit = Some((action, until)))?
        }
        Target::Relay(peer) => {
            let is_heard = daemon.relay.permit(cgroup, &peer, lifetime);
            drop(state);
            if !tokio::runtime::Handle::current().block_on(is_heard) {
                return Err(Reason::RelayUnavailable
                    .because("the relay is not running; see `drpctl doctor`"));
            }
            state = daemon.lock();
        }
    }
    request.state = RequestState::Approved;
    find(&mut state, id, &is_visible)?.0.info.request = Some(request.clone());
    Ok(request)
}

/// How long a micro-receipt has left.
pub fn lifetime(daemon: &Daemon, body: &MicroReceipt) -> Result<Duration, Refused> {
    Duration::try_from(body.not_after.duration_since(daemon.clock.read().now))
        .map_err(|_| Reason::InvalidMicroReceipt.because("it has lapsed; check the clocks"))
}

fn target(
    daemon: &Daemon,
    log: &Ledger,
    receipt: Digest,
    action: &Action,
) -> Result<(Receipt, Target), Refused> {
    let receipt = anchored_receipt(log, receipt)?;
    let mut rules = Rules::parse(&receipt.terms().scope, &receipt.terms().boundaries)?;
    rules.boundaries.extend_from_slice(&daemon.scopes.own_boundaries);
    Ok((receipt, micro::target(action, &rules)?))
}

pub fn running(
    state: &mut State,
    is_wanted: impl Fn(&Session) -> bool,
) -> Result<&mut Session, Refused> {
    let found =
        state.sessions.values_mut().find(|session| is_wanted(session) && !session.is_halted());
    found.ok_or_else(|| {
        Reason::NotFound.because("the session has ended; `drpctl ps` lists those that run")
    })
}
