//! The routes by which an application's actions are decided.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::header::CONTENT_TYPE;
use axum::routing::{get, post};
use axum::{Json, Router};
use drp_protocol::api::{
    Behalf, Gateway, Inquiry, Listing, MAX_SUBMISSION, Risk, Submission, Verdict,
};
use drp_protocol::reason::Refused;
use serde::de::DeserializeOwned;

use super::{Reply, Shared, parse, read_within, receive};
use crate::caller::{Caller, Lane, Peer, not_from_outside};
use crate::daemon::Daemon;
use crate::tool_calls::{self, answers};

const OPENAPI: &str = include_str!("../../../docs/openapi.json");
/// Room for what a user signs.
const MAX_ANSWER: usize = 16 << 10;
/// Room for the actions of some thousand tools.
const MAX_LISTING: usize = 512 << 10;

pub fn routes() -> Router<Arc<Daemon>> {
    Router::new()
        .route("/v1/decisions", post(decide))
        .route("/v1/decisions/{id}", post(inquire))
        .route("/v1/permissions", post(permissions))
        .route("/v1/gateways", post(add_gateway))
        .route("/v1/approvals/{id}", post(answer))
        .route("/v1/sessions/{id}/resume", post(resume))
        .route("/v1/openapi.json", get(async || ([(CONTENT_TYPE, "application/json")], OPENAPI)))
}

/// Reads a request and works on it for the session that it is for, in one trip to another thread.
async fn for_session<R: DeserializeOwned + 'static, T: Send + 'static>(
    daemon: &Arc<Daemon>,
    peer: Peer,
    (body, limit): (Body, usize),
    behalf: fn(&R) -> &Behalf,
    work: impl FnOnce(&Daemon, u64, &R) -> Result<T, Refused> + Send + 'static,
) -> Reply<T> {
    let turn = peer.turn(Lane::Deciding).await.ok_or_else(not_from_outside)?;
    let bytes = receive(body, limit).await?;
    let serve = move |daemon: &Arc<Daemon>| {
        let (_turn, request) = (turn, parse(&bytes)?);
        work(daemon, daemon.clients.session_of(&peer, behalf(&request))?, &request)
    };
    Ok(Json(daemon.blocking(serve).await?))
}

async fn decide(State(daemon): Shared, peer: Peer, body: Body) -> Reply<Verdict> {
    for_session(
        &daemon,
        peer,
        (body, MAX_SUBMISSION),
        |asked: &Submission| &asked.behalf,
        tool_calls::decide,
    )
    .await
}

async fn inquire(
    State(daemon): Shared,
    peer: Peer,
    Path(id): Path<String>,
    body: Body,
) -> Reply<Verdict> {
    let work = move |daemon: &Daemon, cgroup: u64, asked: &Inquiry| {
        tool_calls::inquire(daemon, cgroup, &id, asked)
    };
    for_session(&daemon, peer, (body, MAX_ANSWER), |asked: &Inquiry| &asked.behalf, work).await
}

async fn permissions(State(daemon): Shared, peer: Peer, body: Body) -> Reply<Vec<bool>> {
    for_session(
        &daemon,
        peer,
        (body, MAX_LISTING),
        |asked: &Listing| &asked.behalf,
        tool_calls::permits,
    )
    .await
}

async fn add_gateway(State(daemon): Shared, caller: Caller, body: Body) -> Reply<()> {
    let Gateway { descriptor } = read_within(&daemon, body, MAX_ANSWER).await?;
    Ok(Json(daemon.blocking(move |daemon| daemon.clients.add_gateway(&caller, descriptor)).await?))
}

async fn answer(
    State(daemon): Shared,
    caller: Caller,
    Path(id): Path<String>,
    body: Body,
) -> Reply<Risk> {
    let answer = read_within(&daemon, body, MAX_ANSWER).await?;
    Ok(Json(daemon.blocking(move |daemon| answers::answer(daemon, &caller, &id, answer)).await?))
}

async fn resume(
    State(daemon): Shared,
    caller: Caller,
    Path(id): Path<String>,
    body: Body,
) -> Reply<Risk> {
    let signed = read_within(&daemon, body, MAX_ANSWER).await?;
    Ok(Json(daemon.blocking(move |daemon| answers::resume(daemon, &caller, &id, signed)).await?))
}
