//! The routes for revoking a receipt, and for asking whether one is revoked.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Path;
use axum::routing::{get, post};
use axum::{Json, Router};
use drp_protocol::api::{ReceiptStatus, RevokeRequest, Revoked};
use drp_protocol::digest::Digest;
use drp_protocol::log::{Event, Record};
use drp_protocol::reason::{Reason, Refused};

use super::connections::Caller;
use super::replies::{MAX_REQUEST, Reply};
use super::shares::Lane;
use crate::daemon::Daemon;
use crate::errors::{internal, log_failure};
use crate::log::anchored_receipt;
use crate::sessions::Summary;
use crate::{fleet, revoke};

pub fn routes() -> Router {
    Router::new()
        .route("/v1/revocations", post(revoke_receipt))
        .route("/v1/receipts/{id}", get(receipt_status))
}

async fn revoke_receipt(caller: Caller, body: Body) -> Reply<Revoked> {
    // In a task of its own, so that it is seen through even if the caller hangs up.
    Ok(Json(tokio::spawn(carry_out(caller, body)).await.map_err(internal)??))
}

/// When this returns, the receipt's sessions can do nothing more and their processes are gone.
async fn carry_out(caller: Caller, body: Body) -> Result<Revoked, Refused> {
    let (uid, mut turn) = (caller.uid, caller.turn(Lane::Ending).await);
    let read = |daemon: &Arc<Daemon>, request: RevokeRequest| {
        Ok((revoke::receipt_at_hand(daemon, &request)?, request.revocation))
    };
    let (at_hand, revocation) = turn.serve(body, MAX_REQUEST, read).await?;
    let receipt = Arc::new(match at_hand {
        Some(receipt) => receipt,
        None => {
            drop(turn);
            let id = revocation.unverified().revokes;
            let find = move |daemon: &Arc<Daemon>| anchored_receipt(daemon.log.lock().ledger(), id);
            let found = caller
                .unless_stalled(async { caller.turn(Lane::Anchoring).await.run(find).await })
                .await?;
            turn = caller.turn(Lane::Ending).await;
            found
        }
    });
    let (revoked, signed) = (Arc::clone(&receipt), revocation.clone());
    let begun = turn.run(move |daemon| revoke::begin(daemon, uid, &revoked, &signed)).await?;
    drop(turn);

    let revoked = Arc::clone(&receipt);
    let anchor = move |daemon: &Arc<Daemon>| {
        let anchored = revoke::anchor(daemon, uid, &revoked, revoke::stamp(daemon, uid, &revoked));
        let is_saved = || matches!(daemon.log.revocations().saved(revoked.id()), Ok(Some(_)));
        Ok(anchored.map_err(|refused| (refused, is_saved())))
    };
    let anchored =
        caller.unless_stalled(async { caller.turn(Lane::Anchoring).await.run(anchor).await }).await;
    let anchored = anchored.unwrap_or_else(|stalled| Err((stalled, false)));
    let is_anchored = anchored.is_ok();
    let halted = caller
        .turn(Lane::Ending)
        .await
        .run(move |daemon| begun.finish(daemon, is_anchored))
        .await?;
    let endings = Vec::from_iter(halted.iter().map(Summary::ended));

    let pass_on = move |daemon: &Arc<Daemon>| revoke::pass_on(daemon, &receipt, revocation);
    let passed_on = caller
        .unless_stalled(async { caller.turn(Lane::Anchoring).await.run(pass_on).await })
        .await;
    let mut sessions = Vec::new();
    for ending in endings {
        sessions.push(ending.await);
    }
    let anchor = anchored.map_err(|(refused, is_saved)| {
        let lack = match is_saved {
            true => "and it stays revoked, but the log has no entry for that yet",
            false => "but a restart of the daemon now would forget the revocation",
        };
        refused.reason.because(format_args!(
            "the receipt's sessions are ended, {lack}, so revoke again later: {}",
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

async fn receipt_status(caller: Caller, Path(id): Path<String>) -> Reply<ReceiptStatus> {
    let id: Digest = id.parse().map_err(|error| Reason::BadRequest.because(error))?;
    let turn = caller.turn(Lane::Work).await;
    let look_up = move |daemon: &Arc<Daemon>| -> Result<ReceiptStatus, Refused> {
        let log = daemon.log.lock();
        let shared = daemon.shared.as_ref().map(|shared| shared.revocations(id)).transpose()?;
        let all = log.revocation_of(id)?.into_iter().chain(shared.into_iter().flatten());
        let revocation = all.min_by_key(|one| !one.unverified().cascade);
        if revocation.is_none() {
            fleet::check_current(daemon)?;
        }
        let mut status = ReceiptStatus { receipt: None, anchor: None, revocation };
        if let Some(Record { entry, payload, .. }) = log.find(Event::RECEIPT, id)? {
            status.anchor = Some(log.ledger().anchor(entry).map_err(log_failure)?);
            if let (Event::Receipt { receipt }, true) = (payload.event, caller.may_see(payload.uid))
            {
                status.receipt = Some(receipt);
            }
        }
        Ok(status)
    };
    Ok(Json(turn.run(look_up).await?))
}
