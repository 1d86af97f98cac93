//! The routes for what the host is, and for the model state.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Path;
use axum::routing::{get, post};
use axum::{Json, Router};
use drp_ledger::Attestation;
use drp_protocol::api::{AttestRequest, ModelStatus, NONCE_BYTES, Progress};
use drp_protocol::digest::Digest;
use drp_protocol::reason::{Reason, Refused};
use serde::de::DeserializeOwned;

use super::connections::Caller;
use super::replies::{MAX_REQUEST, Reply};
use super::shares::Lane;
use crate::daemon::Daemon;
use crate::model;

pub fn routes() -> Router {
    Router::new()
        .route("/v1/attestations", post(async |caller, body| work(caller, body, attest).await))
        .route(
            "/v1/commitments",
            post(async |caller, body| work(caller, body, model::commit).await),
        )
        .route(
            "/v1/reauthorizations",
            post(async |caller, body| work(caller, body, model::reauthorize).await),
        )
        .route("/v1/receipts/{id}/model", get(model_status))
        .route("/v1/measuring", get(progress))
}

/// Reads a request and carries it out, in the caller's turn.
async fn work<R: DeserializeOwned + Send + 'static, T: Send + 'static>(
    caller: Caller,
    body: Body,
    carry_out: fn(&Daemon, u32, R) -> Result<T, Refused>,
) -> Reply<T> {
    let turn = caller.turn(Lane::Work).await;
    let request = turn.read(body, MAX_REQUEST).await?;
    let work = move |daemon: &Arc<Daemon>| carry_out(daemon, caller.uid, request);
    Ok(Json(turn.run(work).await?))
}

fn attest(
    daemon: &Daemon,
    _: u32,
    AttestRequest { nonce }: AttestRequest,
) -> Result<Attestation, Refused> {
    if !NONCE_BYTES.contains(&nonce.len()) {
        return Err(Reason::BadRequest.because("a nonce has from 8 to 64 bytes"));
    }
    let acta = daemon.log.lock().keyring().public();
    daemon.identity.attest(acta, nonce)
}

async fn model_status(caller: Caller, Path(id): Path<String>) -> Reply<ModelStatus> {
    let id: Digest = id.parse().map_err(|error| Reason::BadRequest.because(error))?;
    let standing = caller
        .turn(Lane::Work)
        .await
        .run(move |daemon| model::standing(&mut daemon.log.lock(), id))
        .await?;
    let visible =
        standing.filter(|standing| standing.owners.iter().any(|&owner| caller.may_see(owner)));
    let unknown = || {
        Reason::NotFound
            .because("you have committed to no model under this receipt; see `drpctl model commit`")
    };
    Ok(Json(visible.ok_or_else(unknown)?.status))
}

/// Of the launch that a child of the caller is waiting for.
async fn progress(caller: Caller) -> Json<Option<Progress>> {
    let launcher = caller.process.pid;
    Json(
        caller
            .turn(Lane::Listing)
            .await
            .run(move |daemon| daemon.measuring.progress_for(launcher))
            .await,
    )
}
