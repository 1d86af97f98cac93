//! Delegated receipts (section 10): anchoring them, and launching them from inside a session.

use drp_enforcer::SandboxId;
use drp_ledger::{NewEntry, Submitter};
use drp_protocol::api::{DelegateRequest, LaunchRequest};
use drp_protocol::log::{Anchor, Event, TimestampToken};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;

use crate::admission;
use crate::daemon::Daemon;
use crate::errors::log_failure;
use crate::log::{Writer, session_files};
use crate::sessions::{Registry, Session};

/// How many sub-agents may run under one user's receipt. Each has limits of its own.
const AT_ONCE: usize = 32;
/// How often a session and its sub-agents may delegate or launch, and with how many bytes. Each goes in the log.
const CALLS: u64 = 1000;
pub const MAX_REQUEST: usize = 512 << 10;

/// Counts a session's call against the outermost that it runs in, and returns its user.
pub fn count_call(daemon: &Daemon, id: SandboxId) -> Result<u32, Refused> {
    let outermost =
        daemon.sessions().with_parents(id).last().map(Session::summary).ok_or_else(ended)?;
    if !session_files::count_delegation(&daemon.config, &outermost.session_id, CALLS)? {
        return Err(Reason::ResourcesExhausted.because(format_args!(
            "a session and its sub-agents may delegate or launch {CALLS} times"
        )));
    }
    Ok(outermost.uid)
}

/// The id of the session in the sandbox `outer`, if that runs and `receipt` is delegated under its own.
pub fn check_parent(
    sessions: &Registry,
    outer: SandboxId,
    receipt: &Receipt,
) -> Result<String, Refused> {
    let session =
        sessions.running().find(|session| session.sandbox.id == outer).ok_or_else(ended)?;
    if receipt.lineage().skip(1).all(|ancestor| ancestor.id() != session.info.delegation_id) {
        return Err(Reason::ParentScopeViolation.because(
            "the caller is inside a session, so the receipt must be delegated under that \
             session's; make one with `drpctl delegate`",
        ));
    }
    Ok(session.info.session_id.clone())
}

/// The same for a launch from inside that session.
pub fn check_launch(
    sessions: &Registry,
    outer: SandboxId,
    receipt: &Receipt,
    request: &LaunchRequest,
) -> Result<String, Refused> {
    let (parent, root) =
        (check_parent(sessions, outer, receipt)?, receipt.lineage().last().map(Receipt::id));
    let is_sibling =
        |other: &&Session| other.info.parent_session.is_some() && Some(other.root()) == root;
    if request.model.is_some() || request.instructions_file.is_some() {
        // The daemon would read them with the user's rights, which the session lacks.
        Err(Reason::ModelUnavailable
            .because("a model is not measured for a caller inside a session; launch from outside"))
    } else if !request.end_with_parent {
        Err(Reason::BadRequest.because("a launch from inside a session needs `endWithParent`"))
    } else if sessions.listed().filter(is_sibling).count() >= AT_ONCE {
        Err(Reason::ResourcesExhausted.because(format_args!(
            "{AT_ONCE} sub-agents are running under this receipt; wait for one to end"
        )))
    } else {
        Ok(parent)
    }
}

/// Anchors a delegated receipt that could be launched now.
pub fn register(
    daemon: &Daemon,
    uid: u32,
    inside: Option<SandboxId>,
    request: DelegateRequest,
) -> Result<Anchor, Refused> {
    let receipt = Receipt::parse(&request.receipt)?;
    inside.map(|outer| check_parent(&daemon.sessions(), outer, &receipt)).transpose()?;
    let as_launch = LaunchRequest::default();
    let approved = admission::approve(daemon, uid, &receipt, &as_launch)?;
    let log = &mut daemon.log.lock();
    admission::check_still_valid(daemon, log, &receipt)?;
    anchor(log, uid, &receipt, approved.stamping.token)
}

/// Anchors a receipt that is not revoked, after any delegated ancestors, unless the log has it.
pub fn anchor(
    log: &mut Writer<'_>,
    uid: u32,
    receipt: &Receipt,
    stamp: Option<TimestampToken>,
) -> Result<Anchor, Refused> {
    if let Some(parent) = receipt.parent().filter(|parent| parent.parent().is_some()) {
        anchor(log, uid, parent, None)?;
    }
    let entry = NewEntry {
        delegation_id: Some(receipt.id()),
        submitter: Submitter::User { key: receipt.signer().thumbprint(), stamp },
        uid,
        event: Event::Receipt { receipt: receipt.to_json() },
    };
    let anchored = log.append_once(receipt.id(), entry)?;
    log.ledger().anchor(anchored).map_err(log_failure)
}

fn ended() -> Refused {
    Reason::SessionStopped
        .because("the caller is inside a session that is ending, or is a rehearsal")
}
