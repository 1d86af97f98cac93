//! The routes by which an application's actions are decided.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Path;
use axum::routing::post;
use axum::{Json, Router};
use drp_enforcer::SandboxId;
use drp_protocol::api::{
    Behalf, Gateway, Inquiry, Listing, MAX_SUBMISSION, Risk, Submission, Verdict,
};
use drp_protocol::reason::{Reason, Refused};
use serde::de::DeserializeOwned;

use super::connections::{Caller, Origin, Peer, not_from_outside};
use super::replies::{MAX_ANSWER, Reply};
use super::shares::Lane;
use crate::daemon::Daemon;
use crate::tool_calls::{self, answers};

/// Room for the actions of some thousand tools.
const MAX_LISTING: usize = 512 << 10;

pub fn routes() -> Router {
    Router::new()
        .route("/v1/decisions", post(decide))
        .route("/v1/decisions/{id}", post(inquire))
        .route("/v1/permissions", post(permissions))
        .route("/v1/gateways", post(add_gateway))
        .route("/v1/approvals/{id}", post(answer))
        .route("/v1/sessions/{id}/resume", post(resume))
}

/// Reads a request, and works on it for the session that it is for.
async fn for_session<R: DeserializeOwned + 'static, T: Send + 'static>(
    peer: Peer,
    (body, limit): (Body, usize),
    behalf: fn(&R) -> &Behalf,
    work: impl FnOnce(&Daemon, SandboxId, &R) -> Result<T, Refused> + Send + 'static,
) -> Reply<T> {
    if matches!(peer.origin, Origin::Unknown) {
        return Err(not_from_outside().into());
    }
    let turn = peer.turn(Lane::Deciding).await;
    let serve = move |daemon: &Arc<Daemon>, request: R| {
        work(daemon, sandbox_of(daemon, &peer, behalf(&request))?, &request)
    };
    Ok(Json(turn.serve(body, limit, serve).await?))
}

/// Which session a decision is for. The kernel says, and never the caller.
///
/// A gateway runs outside the agent's session, so that the agent cannot go around it. The kernel
/// notes the session on each connection to the gateway's socket, as it does for the daemon's own.
fn sandbox_of(daemon: &Daemon, peer: &Peer, behalf: &Behalf) -> Result<SandboxId, Refused> {
    let found = match (&peer.origin, behalf.connection) {
        (Origin::Inside(sandbox, _), None) => Some(*sandbox),
        (Origin::Outside(caller), Some(descriptor)) => caller
            .process
            .handle()
            .and_then(|process| daemon.enforcer.sandbox_at(process, descriptor))
            .ok()
            .flatten(),
        _ => None,
    };
    found.ok_or_else(|| {
        Reason::NotInSession.because(
            "the action is not from a session, so no receipt speaks for it; start the agent with `drpctl launch`",
        )
    })
}

async fn decide(peer: Peer, body: Body) -> Reply<Verdict> {
    for_session(
        peer,
        (body, MAX_SUBMISSION),
        |asked: &Submission| &asked.behalf,
        tool_calls::decide,
    )
    .await
}

async fn inquire(peer: Peer, Path(id): Path<String>, body: Body) -> Reply<Verdict> {
    let work = move |daemon: &Daemon, sandbox: SandboxId, asked: &Inquiry| {
        tool_calls::inquire(daemon, sandbox, &id, asked)
    };
    for_session(peer, (body, MAX_ANSWER), |asked: &Inquiry| &asked.behalf, work).await
}

async fn permissions(peer: Peer, body: Body) -> Reply<Vec<bool>> {
    for_session(peer, (body, MAX_LISTING), |asked: &Listing| &asked.behalf, tool_calls::permits)
        .await
}

async fn add_gateway(caller: Caller, body: Body) -> Reply<()> {
    let turn = caller.turn(Lane::Deciding).await;
    let watch = move |daemon: &Arc<Daemon>, Gateway { descriptor }| {
        caller
            .process
            .handle()
            .and_then(|process| daemon.enforcer.watch_listener(process, descriptor))
            .map_err(|error| {
                Reason::BadRequest
                    .because(format_args!("`descriptor` must be a Unix socket of yours: {error}"))
            })
    };
    Ok(Json(turn.serve(body, MAX_ANSWER, watch).await?))
}

async fn answer(caller: Caller, Path(id): Path<String>, body: Body) -> Reply<Risk> {
    let turn = caller.turn(Lane::Answering).await;
    Ok(Json(
        turn.serve(body, MAX_ANSWER, move |daemon, answer| {
            answers::answer(daemon, caller.sees(), &id, answer)
        })
        .await?,
    ))
}

async fn resume(caller: Caller, Path(id): Path<String>, body: Body) -> Reply<Risk> {
    let turn = caller.turn(Lane::Answering).await;
    Ok(Json(
        turn.serve(body, MAX_ANSWER, move |daemon, signed| {
            answers::resume(daemon, caller.sees(), &id, signed)
        })
        .await?,
    ))
}
