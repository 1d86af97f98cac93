//! The routes by which a scope is discovered, explained and widened.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query};
use axum::routing::{get, post};
use axum::{Json, Router};
use drp_protocol::api::{Ask, Rehearsed, Request, Why, WhyQuery};
use drp_protocol::reason::Refused;

use super::connections::{Caller, Origin, Peer, not_from_outside};
use super::replies::{MAX_ANSWER, MAX_REQUEST, Reply, read_query};
use super::shares::Lane;
use crate::approvals::ApprovalContext;
use crate::approvals::syscalls::as_request;
use crate::daemon::Daemon;
use crate::sessions::Session;
use crate::why::{self, Asker};
use crate::{rehearsal, requests};

/// How long a session waits between two explanations, each of which may write to the disk.
const PAUSE: Duration = Duration::from_millis(100);

pub fn routes() -> Router {
    Router::new()
        .route("/v1/why", get(explain))
        .route("/v1/requests", post(ask))
        .route("/v1/requests/{id}", get(request).post(answer))
        .route("/v1/rehearsals", post(rehearse))
        .route("/v1/rehearsals/{id}", get(rehearsed))
}

async fn explain(peer: Peer, query: Result<Query<WhyQuery>, QueryRejection>) -> Reply<Why> {
    let WhyQuery { session } = read_query(query)?;
    // A launcher asks this before it exits.
    Ok(Json(peer.unless_stalled(as_asker(&peer, session, why::explain)).await?))
}

async fn ask(peer: Peer, body: Body) -> Reply<Request> {
    let ask: Ask = peer.turn(Lane::Work).await.read(body, MAX_ANSWER).await?;
    Ok(Json(
        as_asker(&peer, ask.session.clone(), |daemon, asker| requests::ask(daemon, asker, ask))
            .await?,
    ))
}

/// Works on a session that a user names, or on the peer's own.
async fn as_asker<T: Send + 'static>(
    peer: &Peer,
    session: Option<String>,
    work: impl FnOnce(&Daemon, Asker) -> Result<T, Refused> + Send + 'static,
) -> Result<T, Refused> {
    let (asker, pause) = match &peer.origin {
        Origin::Outside(caller) => (Asker::User { uid: caller.uid, session }, Duration::ZERO),
        &Origin::Inside(sandbox, _) => (Asker::Session { sandbox, session }, PAUSE),
        Origin::Unknown => return Err(not_from_outside()),
    };
    let work = move |daemon: &Arc<Daemon>| {
        std::thread::sleep(pause);
        work(daemon, asker)
    };
    peer.turn(Lane::Work).await.run(work).await
}

async fn request(peer: Peer, Path(id): Path<String>) -> Reply<Request> {
    let turn = peer.turn(Lane::Answering).await;
    let find = move |daemon: &Arc<Daemon>| {
        let visible = {
            let sessions = daemon.sessions();
            let summaries = sessions.running().map(Session::summary);
            Vec::from_iter(
                summaries.filter(|one| peer.may_see(&sessions, one)).map(|one| one.sandbox),
            )
        };
        let (log, is_visible) =
            (&mut daemon.log.lock(), |session: &Session| visible.contains(&session.sandbox.id));
        if let Ok(mut context) = ApprovalContext::with_request(daemon, log, &id, is_visible) {
            return context.expire_overdue().and_then(|()| as_request(&context, &id));
        }
        requests::find(&mut daemon.sessions(), &id, is_visible).map(|(_, request)| request)
    };
    Ok(Json(turn.run(find).await?))
}

async fn answer(caller: Caller, Path(id): Path<String>, body: Body) -> Reply<Request> {
    let turn = caller.turn(Lane::Answering).await;
    Ok(Json(
        turn.serve(body, MAX_ANSWER, move |daemon, answer| {
            requests::answer(daemon, &id, caller.sees(), answer)
        })
        .await?,
    ))
}

async fn rehearse(caller: Caller, body: Body) -> Reply<String> {
    let turn = caller.turn(Lane::Work).await;
    let begin = move |daemon: &Arc<Daemon>, request| {
        rehearsal::begin(daemon, caller.uid, &caller.process, &request)
    };
    Ok(Json(turn.serve(body, MAX_REQUEST, begin).await?))
}

async fn rehearsed(caller: Caller, Path(id): Path<String>) -> Reply<Rehearsed> {
    let uid = caller.uid;
    let result = caller
        .turn(Lane::Listing)
        .await
        .run(move |daemon| rehearsal::result(daemon, &id, uid))
        .await;
    Ok(Json(result.await?))
}
