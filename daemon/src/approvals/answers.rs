//! Taking approvers' answers, and consuming approvals in a fleet.

use drp_protocol::api::{Dossier, Poll};
use drp_protocol::ep::{self, Answer, Attempt, Request};
use drp_protocol::reason::{Reason, Refused};

use super::context::ApprovalContext;
use crate::daemon::Daemon;
use crate::sessions::Session;

/// Takes an approver's answer. If that completes the approval of a system call, it is let through.
pub fn answer(
    daemon: &Daemon,
    is_visible: impl Fn(&Session) -> bool,
    id: &str,
    answer: Answer,
) -> Result<Poll, Refused> {
    let answered = {
        let log = &mut daemon.log.lock();
        let mut context = ApprovalContext::with_request(daemon, log, id, is_visible)?;
        context.expire_overdue()?;
        let Dossier { policy, directory, .. } = context.dossier(id)?;
        context.record(context.attempt(id)?.answer(answer, &policy, &directory, context.now)?)?;
        context.release_waiting()?;
        context.attempt(id)?.clone()
    };
    let consumed = consume(daemon, &answered).map_err(|refused| {
        refused
            .reason
            .because(format_args!("the answer is taken, and the action waits: {}", refused.message))
    })?;
    tokio::runtime::Handle::current().block_on(daemon.relay.ping());
    Ok(consumed.unwrap_or_else(|| poll(&answered)))
}

/// Tries again for each approval that the shared log has yet to grant to this host.
pub fn consume_in_fleet(daemon: &Daemon) {
    let approved = |session: &Session| {
        Vec::from_iter(
            session.attempts.iter().filter(|one| one.state() == ep::State::Approved).cloned(),
        )
    };
    let all = Vec::from_iter(daemon.sessions().running().flat_map(approved));
    // What fails stays held, until its window closes.
    all.iter().for_each(|attempt| drop(consume(daemon, attempt)));
}

/// Consumes an approval's nonce in the shared log, if that is due, and says what came of it.
fn consume(daemon: &Daemon, attempt: &Attempt) -> Result<Option<Poll>, Refused> {
    let Request { request_id: id, nonce, .. } = attempt.request();
    let Some(shared) = &daemon.shared else { return Ok(None) };
    if attempt.state() != ep::State::Approved || shared.has_consumed(nonce)? {
        return Ok(None);
    }
    let outcome = shared.consume(nonce, &daemon.identity.log_key, &daemon.identity.key);
    let log = &mut daemon.log.lock();
    let mut context = ApprovalContext::with_request(daemon, log, id, |_| true)?;
    match outcome {
        Ok(()) => context.release_waiting()?,
        Err(refused) if refused.reason == Reason::ApprovalReplayed => {
            context.expire(id, &refused.message)?
        }
        Err(refused) => return Err(refused),
    }
    context.attempt(id).map(poll).map(Some)
}

pub fn poll(attempt: &Attempt) -> Poll {
    let Request { request_id, action, required_approvals, .. } = attempt.request();
    let signers = attempt.answers().iter().filter_map(|answer| answer.context["approver"].as_str());
    Poll {
        request_id: request_id.clone(),
        action: action.target.resource.clone(),
        policy_id: action.policy_id.clone(),
        state: attempt.state(),
        signed_by: signers.map(str::to_owned).collect(),
        required_approvals: *required_approvals,
    }
}
