//! Revocation (sections 10.2 and 11.1): end every session that it holds for, and anchor the record.

use std::sync::Arc;

use drp_ledger::{NewEntry, Submitter};
use drp_protocol::api::{Ended, RevokeRequest, Revoked};
use drp_protocol::json;
use drp_protocol::log::{Anchor, Cause, Event};
use drp_protocol::reason::Refused;
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::{self, Revocation};
use drp_protocol::signed::Signed;

use tokio::sync::OwnedSemaphorePermit;

use crate::daemon::{Daemon, State, anchored_receipt, internal, log_failure};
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
        let (anchor, endings) = halt_and_anchor(daemon, uid, &request, Stamp::Now)?;
        Ok::<_, Refused>((anchor, endings, pass_on(daemon, request)))
    };
    let (anchor, endings, passed_on) = daemon.blocking(work).await?;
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
    passed_on.map_err(|refused| {
        refused.reason.because(format_args!(
            "the receipt is revoked on this host alone, so revoke again later: {}",
            refused.message
        ))
    })?;
    Ok(Revoked { anchor, sessions })
}

/// Tells the other hosts, if there are any.
fn pass_on(daemon: &Daemon, request: RevokeRequest) -> Result<(), Refused> {
    let Some(shared) = &daemon.shared else { return Ok(()) };
    let receipt = Some(json::canonical(&receipt_of(daemon, &request)?.to_json()));
    shared.revoke(&RevokeRequest { receipt, ..request })
}

/// When a revocation gets its timestamp.
#[derive(PartialEq, Eq)]
pub enum Stamp {
    Now,
    /// Through a checkpoint, so that the next revocation does not wait for the authority.
    Later,
}

pub fn halt_and_anchor(
    daemon: &Daemon,
    uid: u32,
    request: &RevokeRequest,
    stamp: Stamp,
) -> Result<(Result<Anchor, Refused>, Vec<impl Future<Output = Ended> + use<>>), Refused> {
    let receipt = receipt_of(daemon, request)?;
    let &Revocation { revokes: id, cascade, .. } =
        revocation::verify(&request.revocation, &receipt)?;
    let signer =
        receipt.lineage().map(Receipt::signer).find(|key| request.revocation.verify(key).is_some());
    let key = signer.unwrap_or(receipt.signer()).thumbprint();

    let mut state = daemon.lock();
    let adds_to = |earlier: Option<&Signed<Revocation>>| {
        earlier.is_none_or(|earlier| cascade && !earlier.unverified().cascade)
    };
    if adds_to(state.revocation_of(id).ok().flatten().as_ref()) {
        state.unlogged_revocations.insert(id, request.revocation.clone());
    }
    let is_revoked = |session: &&Session| {
        session.info.delegation_id == id || (cascade && session.lineage.contains(&id))
    };
    let (cgroups, endings): (Vec<u64>, Vec<_>) = state
        .sessions
        .values()
        .filter(is_revoked)
        .map(|session| (session.cgroup.id, session.ended()))
        .unzip();
    // Every one is tried before a failure is returned.
    let halt = |state: &mut State| {
        Vec::from_iter(
            cgroups.iter().map(|&cgroup| session::halt(daemon, state, cgroup, Cause::Revoked)),
        )
    };
    // A slow authority need not keep a revoked agent running. But section 10.2 has a cascade
    // anchored before any agent can tell of it.
    let halted = (!cascade).then(|| halt(&mut state));

    // Anyone can sign a receipt and revoke it, and must not have the authority asked at will.
    let is_known = matches!(state.find(Event::RECEIPT, id), Ok(Some(_)))
        || trust::keys_for(&daemon.config.trust_dir, uid)
            .is_ok_and(|keys| keys.contains(receipt.user()));
    let mut stamped = None;
    if let Some(unlogged) = state.unlogged_revocations.get(&id).map(json::value)
        && daemon.clock.has_authority()
        && daemon.clock.failure().is_none()
        && is_known
        && stamp == Stamp::Now
    {
        drop(state);
        // Without a timestamp it is anchored all the same, and a later checkpoint's covers it.
        stamped =
            daemon.clock.stamp(&json::canonical(&unlogged)).ok().map(|stamp| (unlogged, stamp));
        state = daemon.lock();
    }
    let anchored = match state.unlogged_revocations.get(&id).cloned() {
        None => state
            .ledger
            .find_last(Event::REVOCATION, id)
            .map_err(log_failure)
            .map(|last| last.map(|last| last.entry)),
        Some(revocation) => {
            let stamp = stamped
                .filter(|(over, _)| *over == json::value(&revocation))
                .map(|(_, stamp)| stamp);
            let entry = NewEntry {
                delegation_id: Some(id),
                submitter: Submitter::User { key, stamp },
                uid,
                event: Event::Revocation { revocation },
            };
            daemon.append(&mut state, vec![entry]).map(|mut appended| appended.pop())
        }
    };
    let anchored =
        anchored.and_then(|entry| entry.ok_or_else(|| internal("the revocation was not logged")));
    if anchored.is_ok() {
        state.unlogged_revocations.remove(&id);
    }
    halted.unwrap_or_else(|| halt(&mut state)).into_iter().collect::<Result<(), Refused>>()?;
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
