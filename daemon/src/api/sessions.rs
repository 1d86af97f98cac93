//! The routes for launching, listing and stopping sessions, and for delegating.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Path;
use axum::routing::{get, post};
use axum::{Json, Router};
use drp_enforcer::SandboxId;
use drp_protocol::api::{Ended, LaunchRequest, Launched, SessionInfo, ShownProgram};
use drp_protocol::digest::Digest;
use drp_protocol::log::{Anchor, Cause};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::text::excerpt;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::connections::{Caller, Origin, Peer, not_from_outside};
use super::replies::{MAX_ANSWER, MAX_REQUEST, Reply};
use super::shares::{Lane, Turn};
use crate::approvals::{poll, syscalls};
use crate::daemon::Daemon;
use crate::evidence::intake;
use crate::sessions::Session;
use crate::{delegation, launch};

pub fn routes() -> Router {
    Router::new()
        .route("/v1/sessions", get(list).post(start))
        .route(
            "/v1/sessions/{id}/stop",
            post(async |peer, Path(id)| end_of(peer, id, Some(Cause::Stopped)).await),
        )
        .route("/v1/sessions/{id}/end", get(async |peer, Path(id)| end_of(peer, id, None).await))
        .route("/v1/sessions/{id}/shared-names", get(shared_names))
        .route("/v1/receipt", get(own_receipt))
        .route("/v1/delegations", post(delegate))
        .route("/v1/programs", post(hash_program))
}

/// A request that an agent may make too. It then acts for its session's user.
struct Delegated<T> {
    caller: Caller,
    /// The sandbox that the caller is in.
    inside: Option<SandboxId>,
    request: T,
    turn: Turn,
}

async fn read_delegated<T: DeserializeOwned + Send + 'static>(
    peer: Peer,
    body: Body,
) -> Result<Delegated<T>, Refused> {
    let turn = peer.unless_stalled(async { Ok(peer.turn(Lane::Work).await) }).await?;
    match peer.origin.clone() {
        Origin::Outside(caller) => Ok(Delegated {
            caller,
            inside: None,
            request: turn.read(body, MAX_REQUEST).await?,
            turn,
        }),
        Origin::Inside(sandbox, connector) => {
            let find = move |_: &Arc<Daemon>| {
                (**connector).clone().filter(|process| process.sandbox() == Ok(Some(sandbox)))
            };
            let process = turn.run(find).await.ok_or_else(not_from_outside)?;
            let caller = peer.on_behalf_of(
                turn.run(move |daemon| delegation::count_call(daemon, sandbox)).await?,
                process,
            );
            let request = turn.read(body, delegation::MAX_REQUEST).await?;
            Ok(Delegated {
                turn: caller.turn(Lane::Delegating).await,
                caller,
                inside: Some(sandbox),
                request,
            })
        }
        Origin::Unknown => Err(not_from_outside()),
    }
}

async fn start(peer: Peer, body: Body) -> Reply<Launched> {
    let Delegated { caller, inside, request, mut turn } =
        read_delegated::<LaunchRequest>(peer, body).await?;
    if request.model.is_some() {
        // The first turn is held meanwhile, which bounds the requests that wait in memory.
        drop(std::mem::replace(&mut turn, caller.turn(Lane::Measuring).await));
    }
    let launch = move |daemon: &Arc<Daemon>| {
        launch::launch(daemon, caller.uid, &caller.process, inside, &request)
    };
    Ok(Json(turn.run(launch).await?))
}

async fn delegate(peer: Peer, body: Body) -> Reply<Anchor> {
    let Delegated { caller, inside, request, turn } = read_delegated(peer, body).await?;
    Ok(Json(
        turn.run(move |daemon| delegation::register(daemon, caller.uid, inside, request)).await?,
    ))
}

async fn list(caller: Caller) -> Json<Vec<SessionInfo>> {
    let list = async || {
        let is_visible = caller.sees();
        caller.turn(Lane::Listing).await.run(move |daemon| describe_all(daemon, is_visible)).await
    };
    let (sessions, has_approval_rules) = list().await;
    if !has_approval_rules {
        return Json(sessions);
    }
    // A system call that was refused a moment ago has its request by the time that this answers.
    let advance = async {
        caller
            .turn(Lane::Answering)
            .await
            .run(|daemon| syscalls::advance(daemon, &mut daemon.log.lock()))
            .await;
        Ok(())
    };
    drop(caller.unless_stalled(advance).await);
    Json(list().await.0)
}

/// Also says whether any of them has approval rules.
fn describe_all(
    daemon: &Daemon,
    is_visible: impl Fn(&Session) -> bool,
) -> (Vec<SessionInfo>, bool) {
    let has_rules = |session: &Session| {
        is_visible(session) && session.tool_calls.subject.approval_rules.is_some()
    };
    let any_has_rules = daemon.sessions().running().any(has_rules);
    if any_has_rules {
        intake::take_in(daemon);
    }
    let describe = |session: &Session| SessionInfo {
        risk: Some(session.tool_calls.risk()),
        approvals: session
            .attempts
            .iter()
            .filter(|one| !one.state().is_terminal())
            .map(poll)
            .collect(),
        ..session.info.clone()
    };
    (
        daemon.sessions().listed().filter(|session| is_visible(session)).map(describe).collect(),
        any_has_rules,
    )
}

async fn end_of(peer: Peer, id: String, halt: Option<Cause>) -> Reply<Ended> {
    let turn = peer.turn(if halt.is_some() { Lane::Ending } else { Lane::Listing }).await;
    let find = move |daemon: &Arc<Daemon>| {
        let mut sessions = daemon.sessions();
        let Some(session) = sessions.summary_named(&id).filter(|one| peer.may_see(&sessions, one))
        else {
            if !matches!(peer.origin, Origin::Outside(_)) {
                return Err(not_from_outside());
            }
            return Err(no_such_session(&id));
        };
        halt.map_or(Ok(()), |cause| sessions.halt(session.sandbox, cause)).map(|()| session)
    };
    let session = turn.run(find).await?;
    drop(turn);
    Ok(Json(session.ended().await))
}

fn no_such_session(id: &str) -> Refused {
    let id = excerpt(id);
    Reason::NotFound.because(format_args!("you have no session `{id}`; `drpctl ps` lists them"))
}

async fn shared_names(caller: Caller, Path(id): Path<String>) -> Reply<Vec<String>> {
    let turn = caller.turn(Lane::Listing).await;
    let find = move |daemon: &Arc<Daemon>| {
        let session = daemon.sessions().summary_named(&id).filter(|one| caller.may_see(one.uid));
        session.ok_or_else(|| no_such_session(&id))
    };
    Ok(Json(turn.run(find).await?.shared_names.iter().cloned().collect()))
}

async fn own_receipt(peer: Peer) -> Reply<Value> {
    let Origin::Inside(sandbox, _) = peer.origin else {
        return Err(Reason::NotInSession.because("only a session has a receipt of its own").into());
    };
    let find = move |daemon: &Arc<Daemon>| {
        let kept = daemon.sessions().get(sandbox)?.receipt.clone();
        kept.parse().map(|receipt| receipt.to_json())
    };
    Ok(Json(peer.turn(Lane::Work).await.run(find).await?))
}

async fn hash_program(caller: Caller, body: Body) -> Reply<Digest> {
    let (own_turn, turn) = (caller.own_turn(Lane::Hashing).await, caller.turn(Lane::Hashing).await);
    let hash = move |daemon: &Arc<Daemon>, ShownProgram { descriptor }| {
        let _own_turn = own_turn;
        let digest = caller
            .process
            .handle()
            .and_then(|process| daemon.enforcer.hash_program(process, descriptor));
        digest.map(Digest).map_err(|error| {
            Reason::ProgramHashUnavailable
                .because(format_args!("the program was not hashed: {error}"))
        })
    };
    Ok(Json(turn.serve(body, MAX_ANSWER, hash).await?))
}
