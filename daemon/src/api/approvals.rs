//! The routes by which a policy's approvers are asked.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use drp_protocol::api::{ApproverStats, Dossier, Poll};
use drp_protocol::ep::{Directory, Head, Key};
use drp_protocol::reason::Reason;
use drp_protocol::text::excerpt;
use serde_json::Value;

use super::{Reply, Shared, read_within};
use crate::approvals::{self, ApprovalContext, approver_stats, directories};
use crate::caller::{Caller, Lane};
use crate::daemon::{Daemon, log_failure};

/// Room for a signoff with two mandates.
const MAX_ANSWER: usize = 32 << 10;

pub fn routes() -> Router<Arc<Daemon>> {
    Router::new()
        .route("/v1/ep/requests/{id}", get(dossier).post(answer))
        .route("/v1/ep/receipts/{id}", get(trust_receipt))
        .route("/v1/ep/directories", post(publish))
        .route("/v1/ep/approvers", get(approvers))
        .route("/v1/ep/key", get(log_key))
}

async fn dossier(State(daemon): Shared, caller: Caller, Path(id): Path<String>) -> Reply<Dossier> {
    let find = move |daemon: &Arc<Daemon>| {
        let state = &mut *daemon.lock();
        ApprovalContext::with_request(daemon, state, &id, |session| {
            caller.may_see(session.info.uid)
        })?
        .dossier(&id)
    };
    Ok(Json(daemon.blocking(find).await?))
}

async fn answer(
    State(daemon): Shared,
    caller: Caller,
    Path(id): Path<String>,
    body: Body,
) -> Reply<Poll> {
    let _turn = caller.turn(Lane::Work).await;
    let answer = read_within(&daemon, body, MAX_ANSWER).await?;
    Ok(Json(daemon.blocking(move |daemon| approvals::answer(daemon, &caller, &id, answer)).await?))
}

async fn trust_receipt(
    State(daemon): Shared,
    caller: Caller,
    Path(id): Path<String>,
) -> Reply<Value> {
    let _turn = caller.turn(Lane::Work).await;
    let find = move |daemon: &Arc<Daemon>| {
        let key = &daemon.identity.approval_key;
        let found = daemon.lock().ledger.trust_receipt(&id, caller.unless_root(), key);
        found.map_err(log_failure)?.ok_or_else(|| {
            Reason::NotFound.because(format_args!(
                "no request of yours was committed as `{}`; `drpctl log` shows those that were",
                excerpt(&id)
            ))
        })
    };
    Ok(Json(daemon.blocking(find).await?))
}

async fn publish(State(daemon): Shared, caller: Caller, body: Body) -> Reply<Head> {
    let _turn = caller.turn(Lane::Work).await;
    let directory = read_within(&daemon, body, Directory::MAX_BYTES).await?;
    Ok(Json(
        daemon.blocking(move |daemon| directories::publish(daemon, caller.uid, &directory)).await?,
    ))
}

async fn approvers(State(daemon): Shared, caller: Caller) -> Reply<Vec<ApproverStats>> {
    let _turn = caller.turn(Lane::Work).await;
    Ok(Json(daemon.blocking(move |daemon| approver_stats::of(daemon, caller.unless_root())).await?))
}

async fn log_key(State(daemon): Shared, _: Caller) -> Json<Key> {
    Json(daemon.identity.approval_key.public())
}
