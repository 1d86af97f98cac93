//! The routes by which a policy's approvers are asked.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Path;
use axum::routing::{get, post};
use axum::{Json, Router};
use drp_protocol::api::{ApproverStats, Dossier, Poll};
use drp_protocol::ep::{Directory, Head, Key};
use drp_protocol::reason::Reason;
use drp_protocol::text::excerpt;
use serde_json::Value;

use super::connections::Caller;
use super::replies::Reply;
use super::shares::Lane;
use crate::approvals::{self, ApprovalContext, approver_stats, directories};
use crate::daemon::Daemon;
use crate::errors::log_failure;

/// Room for a signoff with two mandates.
const MAX_ANSWER: usize = 32 << 10;

pub fn routes() -> Router {
    Router::new()
        .route("/v1/ep/requests/{id}", get(dossier).post(answer))
        .route("/v1/ep/receipts/{id}", get(trust_receipt))
        .route("/v1/ep/directories", post(publish))
        .route("/v1/ep/approvers", get(approvers))
        .route("/v1/ep/key", get(log_key))
}

async fn dossier(caller: Caller, Path(id): Path<String>) -> Reply<Dossier> {
    let turn = caller.turn(Lane::Answering).await;
    let find = move |daemon: &Arc<Daemon>| {
        ApprovalContext::with_request(daemon, &mut daemon.log.lock(), &id, caller.sees())?
            .dossier(&id)
    };
    Ok(Json(turn.run(find).await?))
}

async fn answer(caller: Caller, Path(id): Path<String>, body: Body) -> Reply<Poll> {
    let turn = caller.turn(Lane::Work).await;
    let answer = turn.read(body, MAX_ANSWER).await?;
    Ok(Json(turn.run(move |daemon| approvals::answer(daemon, caller.sees(), &id, answer)).await?))
}

async fn trust_receipt(caller: Caller, Path(id): Path<String>) -> Reply<Value> {
    let turn = caller.turn(Lane::Work).await;
    let find = move |daemon: &Arc<Daemon>| {
        let key = &daemon.identity.approval_key;
        let found = daemon.log.lock().ledger().trust_receipt(&id, caller.unless_root(), key);
        found.map_err(log_failure)?.ok_or_else(|| {
            Reason::NotFound.because(format_args!(
                "no request of yours was committed as `{}`; `drpctl log` shows those that were",
                excerpt(&id)
            ))
        })
    };
    Ok(Json(turn.run(find).await?))
}

async fn publish(caller: Caller, body: Body) -> Reply<Head> {
    let turn = caller.turn(Lane::Work).await;
    let directory = turn.read(body, Directory::MAX_BYTES).await?;
    Ok(Json(turn.run(move |daemon| directories::publish(daemon, caller.uid, &directory)).await?))
}

async fn approvers(caller: Caller) -> Reply<Vec<ApproverStats>> {
    let turn = caller.turn(Lane::Work).await;
    Ok(Json(turn.run(move |daemon| approver_stats::of(daemon, caller.unless_root())).await?))
}

async fn log_key(caller: Caller) -> Json<Key> {
    Json(caller.turn(Lane::Status).await.run(|daemon| daemon.identity.approval_key.public()).await)
}
