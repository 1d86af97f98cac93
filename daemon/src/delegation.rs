//! Delegated receipts (section 10): anchoring them, and launching them from inside a session.

use drp_ledger::{NewEntry, Submitter};
use drp_protocol::api::{DelegateRequest, LaunchRequest};
use drp_protocol::log::{Anchor, Event, TimestampToken};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;

use crate::daemon::{Daemon, State, log_failure};
use crate::launch;
use crate::session::Session;

/// How many sub-agents may run under one user's receipt. Each has limits of its own.
const AT_ONCE: usize = 32;
/// How often a session and its sub-agents may delegate or launch, and with how many bytes. Each goes in the log.
const CALLS: u32 = 1000;
pub const MAX_REQUEST: usize = 512 << 10;

/// Counts a session's call against the outermost that it runs in, and returns its user.
pub fn count_call(state: &mut State, cgroup: u64) -> Result<u32, Refused> {
    let outermost = state
        .sessions
        .get(&cgroup)
        .and_then(|own| state.with_parents(own).last())
        .map(|session| session.cgroup.id);
    let session = outermost.and_then(|cgroup| state.sessions.get_mut(&cgroup)).ok_or_else(ended)?;
    if session.delegations >= CALLS {
        return Err(Reason::ResourcesExhausted.because(format_args!(
            "a session and its sub-agents may delegate or launch {CALLS} times"
        )));
    }
    session.delegations += 1;
    Ok(session.info.uid)
}

/// The session in `cgroup`, if `receipt` is delegated under its own.
fn ancestor<'a>(state: &'a State, cgroup: u64, receipt: &Receipt) -> Result<&'a Session, Refused> {
    let session =
        state.sessions.get(&cgroup).filter(|session| !session.is_halted()).ok_or_else(ended)?;
    if receipt.lineage().skip(1).all(|ancestor| ancestor.id() != session.info.delegation_id) {
        return Err(Reason::ParentScopeViolation.because(
            "the caller is inside a session, so the receipt must be delegated under that \
             session's; make one with `drpctl delegate`",
        ));
    }
    Ok(session)
}

pub fn check_launch(
    state: &State,
    cgroup: u64,
    receipt: &Receipt,
    request: &LaunchRequest,
) -> Result<(), Refused> {
    let root = ancestor(state, cgroup, receipt)?.lineage.last();
    let is_sibling =
        |other: &&Session| other.info.parent_session.is_some() && other.lineage.last() == root;
    if request.model.is_some() || request.instructions_file.is_some() {
        // The daemon would read them with the user's rights, which the session lacks.
        Err(Reason::ModelUnavailable
            .because("a model is not measured for a caller inside a session; launch from outside"))
    } else if !request.end_with_parent {
        Err(Reason::BadRequest.because("a launch from inside a session needs `endWithParent`"))
    } else if state.sessions.values().filter(is_sibling).count() >= AT_ONCE {
        Err(Reason::ResourcesExhausted.because(format_args!(
            "{AT_ONCE} sub-agents are running under this receipt; wait for one to end"
        )))
    } else {
        Ok(())
    }
}

/// Anchors a delegated receipt that could be launched now.
pub fn register(
    daemon: &Daemon,
    uid: u32,
    inside: Option<u64>,
    request: DelegateRequest,
) -> Result<Anchor, Refused> {
    let receipt = Receipt::parse(&request.receipt)?;
    inside.map_or(Ok(()), |cgroup| ancestor(&daemon.lock(), cgroup, &receipt).map(drop))?;
    let as_launch = LaunchRequest::default();
    let approved = launch::approve(daemon, uid, &receipt, &as_launch)?;
    let state = &mut *daemon.lock();
    launch::check_still_valid(daemon, state, &receipt)?;
    anchor(daemon, state, uid, &receipt, approved.stamping.token)
}

/// Anchors a receipt that is not revoked, after any delegated ancestors, unless the log has it.
pub fn anchor(
    daemon: &Daemon,
    state: &mut State,
    uid: u32,
    receipt: &Receipt,
    stamp: Option<TimestampToken>,
) -> Result<Anchor, Refused> {
    if let Some(parent) = receipt.parent().filter(|parent| parent.parent().is_some()) {
        anchor(daemon, state, uid, parent, None)?;
    }
    let entry = NewEntry {
        delegation_id: Some(receipt.id()),
        submitter: Submitter::User { key: receipt.signer().thumbprint(), stamp },
        uid,
        event: Event::Receipt { receipt: receipt.to_json() },
    };
    let anchored = daemon.append_once(state, receipt.id(), entry)?;
    state.ledger.anchor(anchored).map_err(log_failure)
}

fn ended() -> Refused {
    Reason::SessionStopped
        .because("the caller is inside a session that is ending, or is a rehearsal")
}
