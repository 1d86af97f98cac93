//! Revocation (section 11.1): end every session of the receipt, and anchor the record.

use std::sync::Arc;

use drp_ledger::{NewEntry, Submitter};
use drp_protocol::api::{Ended, RevokeRequest, Revoked};
use drp_protocol::log::{Anchor, Cause, Event};
use drp_protocol::reason::Refused;
use drp_protocol::receipt::Receipt;
use drp_protocol::{json, revocation};

use tokio::sync::OwnedSemaphorePermit;

use crate::daemon::{Daemon, anchored_receipt, log_failure};
use crate::session::{self, Session};
use crate::trust;

/// When this returns, the receipt's sessions can do nothing more and their processes are gone.
pub async fn revoke(
    daemon: &Arc<Daemon>,
    uid: u32,
    request: RevokeRequest,
    turn: Option<OwnedSemaphorePermit>,
) -> Result<Revoked, Refused> {
    let work = move |daemon: &Arc<Daemon>| {
        let _turn = turn;
        halt_and_anchor(daemon, uid, request)
    };
    let (anchor, endings) = daemon.blocking(work).await?;
    let mut sessions = Vec::new();
    for ending in endings {
        sessions.push(ending.await);
    }
    let anchor = anchor.map_err(|refused| {
        refused.reason.because(format_args!(
            "the receipt's sessions are ended, but a restart of the daemon would forget the \
             revocation, so revoke again later: {}",
            refused.message
        ))
    })?;
    Ok(Revoked { anchor, sessions })
}

fn halt_and_anchor(
    daemon: &Daemon,
    uid: u32,
    request: RevokeRequest,
) -> Result<(Result<Anchor, Refused>, Vec<impl Future<Output = Ended> + use<>>), Refused> {
    let receipt = receipt_of(daemon, &request)?;
    let id = revocation::verify(&request.revocation, &receipt)?.revokes;
    // Neither a slow authority nor a full disk may keep a revoked agent running.
    let mut state = daemon.lock();
    state.unlogged_revocations.insert(id, request.revocation.clone());
    let is_revoked = |session: &&Session| session.info.delegation_id == id;
    let (cgroups, endings): (Vec<u64>, Vec<_>) = state
        .sessions
        .values()
        .filter(is_revoked)
        .map(|session| (session.cgroup.id, session.ended()))
        .unzip();
    // Every one is tried before a failure is returned.
    let halted: Vec<_> = cgroups
        .into_iter()
        .map(|cgroup| session::halt(daemon, &mut state, cgroup, Cause::Revoked))
        .collect();

    let mut stamp = None;
    // Anyone can sign a receipt and revoke it, and must not have the authority asked at will.
    let is_known = || {
        matches!(state.find(Event::RECEIPT, id), Ok(Some(_)))
            || trust::keys_for(&daemon.config.trust_dir, uid)
                .is_ok_and(|keys| keys.contains(receipt.signer()))
    };
    if daemon.clock.has_authority()
        && daemon.clock.failure().is_none()
        && matches!(state.find(Event::REVOCATION, id), Ok(None))
        && is_known()
    {
        drop(state);
        // Without a timestamp it is anchored all the same, and a later checkpoint's covers it.
        stamp = daemon.clock.stamp(&json::canonical(&json::value(&request.revocation))).ok();
        state = daemon.lock();
    }
    let entry = NewEntry {
        delegation_id: Some(id),
        submitter: Submitter::User { key: receipt.signer().thumbprint(), stamp },
        uid,
        event: Event::Revocation { revocation: request.revocation },
    };
    let anchored = daemon.append_once(&mut state, id, entry);
    if anchored.is_ok() {
        state.unlogged_revocations.remove(&id);
    }
    halted.into_iter().collect::<Result<(), Refused>>()?;
    tracing::info!(receipt = %id, sessions = endings.len(), "revoked");
    Ok((anchored.and_then(|entry| state.ledger.anchor(entry).map_err(log_failure)), endings))
}

/// The receipt in the request, or else the log's copy.
fn receipt_of(daemon: &Daemon, request: &RevokeRequest) -> Result<Receipt, Refused> {
    if let Some(text) = &request.receipt {
        return Receipt::parse(text);
    }
    anchored_receipt(&daemon.lock().ledger, request.revocation.unverified().revokes)
}
