//! The routes by which a scope is discovered, delegated and widened.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use drp_protocol::api::{Ask, Rehearsed, Request};
use drp_protocol::log::Anchor;
use serde::de::DeserializeOwned;
use tokio::sync::OwnedSemaphorePermit;

use super::{Failure, Reply, Shared, as_asker, read_json, read_within};
use crate::approvals::ApprovalContext;
use crate::approvals::syscalls::as_request;
use crate::caller::{Caller, Lane, Peer, not_from_outside};
use crate::daemon::Daemon;
use crate::session::Session;
use crate::{delegation, rehearsal, requests};

/// Room for an action and a reason.
const MAX_ASK: usize = 16 << 10;

pub fn routes() -> Router<Arc<Daemon>> {
    Router::new()
        .route("/v1/delegations", post(delegate))
        .route("/v1/requests", post(ask))
        .route("/v1/requests/{id}", get(request).post(answer))
        .route("/v1/rehearsals", post(rehearse))
        .route("/v1/rehearsals/{id}", get(rehearsed))
}

/// A request that an agent may make too. It then acts for its session's user.
pub struct Delegated<T> {
    pub caller: Caller,
    /// The cgroup of the caller's session.
    pub inside: Option<u64>,
    pub request: T,
    /// To be held while it is served.
    pub turn: Option<OwnedSemaphorePermit>,
}

pub async fn read_delegated<T: DeserializeOwned + Send + 'static>(
    daemon: &Arc<Daemon>,
    peer: Peer,
    body: Body,
) -> Result<Delegated<T>, Failure> {
    let turn = peer.turn(Lane::Work).await;
    match peer {
        Peer::Outside(caller) => {
            Ok(Delegated { caller, inside: None, request: read_json(daemon, body).await?, turn })
        }
        // The process number may have passed to another since it connected.
        Peer::Inside(cgroup, Some(process)) if process.is_in(cgroup) => {
            let uid = daemon
                .blocking(move |daemon| delegation::count_call(&mut daemon.lock(), cgroup))
                .await?;
            let (caller, request) = (
                Caller { uid, process },
                read_within(daemon, body, delegation::MAX_REQUEST).await?,
            );
            Ok(Delegated {
                turn: caller.turn(Lane::Delegating).await,
                caller,
                inside: Some(cgroup),
                request,
            })
        }
        _ => Err(not_from_outside()),
    }
}

async fn delegate(State(daemon): Shared, peer: Peer, body: Body) -> Reply<Anchor> {
    let Delegated { caller, inside, request, turn } = read_delegated(&daemon, peer, body).await?;
    let register = move |daemon: &Arc<Daemon>| {
        let _turn = turn;
        delegation::register(daemon, caller.uid, inside, request)
    };
    Ok(Json(daemon.blocking(register).await?))
}

async fn ask(State(daemon): Shared, peer: Peer, body: Body) -> Reply<Request> {
    let ask: Ask = read_within(&daemon, body, MAX_ASK).await?;
    as_asker(&daemon, peer, ask.session.clone(), |daemon, asker| requests::ask(daemon, asker, ask))
        .await
}

async fn request(State(daemon): Shared, peer: Peer, Path(id): Path<String>) -> Reply<Request> {
    let find = move |daemon: &Arc<Daemon>| {
        let state = &mut *daemon.lock();
        let visible = Vec::from_iter(
            state
                .sessions
                .values()
                .filter(|session| peer.may_see(state, session))
                .map(|session| session.cgroup.id),
        );
        let is_visible = |session: &Session| visible.contains(&session.cgroup.id);
        if let Ok(mut context) = ApprovalContext::with_request(daemon, state, &id, is_visible) {
            return context.expire_overdue().and_then(|()| as_request(&context, &id));
        }
        requests::find(state, &id, is_visible).map(|(_, request)| request)
    };
    Ok(Json(daemon.blocking(find).await?))
}

async fn answer(
    State(daemon): Shared,
    caller: Caller,
    Path(id): Path<String>,
    body: Body,
) -> Reply<Request> {
    let answer = read_within(&daemon, body, MAX_ASK).await?;
    let work = move |daemon: &Arc<Daemon>| {
        requests::answer(daemon, &id, |session| caller.may_see(session.info.uid), answer)
    };
    Ok(Json(daemon.blocking(work).await?))
}

async fn rehearse(State(daemon): Shared, caller: Caller, body: Body) -> Reply<String> {
    let turn = caller.turn(Lane::Work).await;
    let request = read_json(&daemon, body).await?;
    let begin = move |daemon: &Arc<Daemon>| {
        let _turn = turn;
        rehearsal::begin(daemon, &caller, &request)
    };
    Ok(Json(daemon.blocking(begin).await?))
}

async fn rehearsed(
    State(daemon): Shared,
    caller: Caller,
    Path(id): Path<String>,
) -> Reply<Rehearsed> {
    Ok(Json(daemon.rehearsals.collect(&id, caller.uid).await?))
}
