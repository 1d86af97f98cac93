//! The HTTP API on the Unix socket. Users see and stop only their own sessions; root sees all.

mod approvals;
mod attestation;
mod evidence;
mod scope;
mod tool_calls;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use axum::body::{Body, Bytes};
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use drp_fleet::Follower;
use drp_protocol::api::{
    Ended, Hashing, LaunchRequest, Launched, ReceiptStatus, Revoked, SessionInfo, ShownProgram,
    Status, Why, WhyQuery,
};
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::log::{Cause, Event, Record};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::text::excerpt;
use drp_tee::binding::NO_MODEL;
use serde::de::DeserializeOwned;

use crate::approvals::{poll, syscalls};
use crate::caller::{Caller, Lane, Peer, not_from_outside};
use crate::daemon::{Daemon, log_failure};
use crate::session::{self, Session};
use crate::tool_calls::ToolCalls;
use crate::why::{self, Asker};
use crate::{degraded, fleet, launch, metrics, revoke};

/// Room for the largest receipt and its instructions, both escaped.
const MAX_REQUEST: usize = 4 * json::MAX_BYTES;

/// How long a caller may take to send one.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// How long a session waits between two explanations, each of which may write to the disk.
const PAUSE: Duration = Duration::from_millis(100);

type Shared = State<Arc<Daemon>>;
type Reply<T> = Result<Json<T>, Failure>;

pub fn router(daemon: Arc<Daemon>) -> Router {
    Router::new()
        .route("/v1/status", get(status))
        .route("/v1/sessions", get(list_sessions).post(start_session))
        .route("/v1/sessions/{id}/stop", post(stop_session))
        .route("/v1/sessions/{id}/end", get(await_session))
        .route("/healthz", get(health))
        .route("/metrics", get(scrape))
        .route("/v1/why", get(explain))
        .route("/v1/programs", post(hash_program))
        .route("/v1/receipts/{id}", get(receipt_status))
        .route("/v1/revocations", post(revoke_receipt))
        .merge(approvals::routes())
        .merge(attestation::routes())
        .merge(evidence::routes())
        .merge(tool_calls::routes())
        .merge(scope::routes())
        .fallback(async || {
            Failure(Reason::NotFound.because("there is no such route; see docs/api.md"))
        })
        .with_state(daemon)
}

async fn status(State(daemon): Shared) -> Json<Status> {
    let identity = &daemon.identity;
    Json(Status {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        platform: identity.platform().to_owned(),
        time_status: daemon.clock.read().status,
        verifier_hash: identity.verifier_hash.clone(),
        mrenclave: identity.mrenclave(NO_MODEL),
        public_key: identity.key.public(),
        program_hashing: if daemon.digests.is_some() { Hashing::Daemon } else { Hashing::Ima },
        relay: daemon.relay.is_running(),
        timestamp_failure: daemon.clock.failure().map(|(_, why)| why),
        degraded: degraded::in_force(&daemon),
        shared_log: daemon.shared.as_ref().map(Follower::status),
    })
}

async fn health(State(daemon): Shared, _: Caller) -> (StatusCode, String) {
    match daemon.blocking(|daemon| metrics::health(daemon)).await {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
    }
}

async fn scrape(State(daemon): Shared, _: Caller) -> String {
    daemon.blocking(|daemon| metrics::gather(daemon).render()).await
}

async fn start_session(State(daemon): Shared, peer: Peer, body: Body) -> Reply<Launched> {
    let scope::Delegated { caller, inside, request, mut turn } =
        scope::read_delegated::<LaunchRequest>(&daemon, peer, body).await?;
    if request.model.is_some() {
        // The first turn is held meanwhile, which bounds the requests that wait in memory.
        drop(std::mem::replace(&mut turn, caller.turn(Lane::Measuring).await));
    }
    let launch = move |daemon: &Arc<Daemon>| {
        let _turn = turn;
        launch::launch(daemon, caller.uid, &caller.process, inside, &request)
    };
    Ok(Json(daemon.blocking(launch).await?))
}

async fn list_sessions(State(daemon): Shared, caller: Caller) -> Json<Vec<SessionInfo>> {
    let list = move |daemon: &Arc<Daemon>| {
        // A system call that was refused a moment ago has its request by the time that this answers.
        crate::evidence::take_in(daemon);
        let state = &mut *daemon.lock();
        syscalls::advance(daemon, state);
        let visible = state.sessions.values().filter(|session| caller.may_see(session.info.uid));
        let gates = &daemon.evidence.desk().gates;
        visible
            .map(|session| SessionInfo {
                risk: gates.get(&session.cgroup.id).map(ToolCalls::risk),
                approvals: session
                    .attempts
                    .iter()
                    .filter(|one| !one.state().is_terminal())
                    .map(poll)
                    .collect(),
                ..session.info.clone()
            })
            .collect()
    };
    Json(daemon.blocking(list).await)
}

async fn stop_session(State(daemon): Shared, peer: Peer, Path(id): Path<String>) -> Reply<Ended> {
    end_of(&daemon, peer, id, Some(Cause::Stopped)).await
}

async fn await_session(State(daemon): Shared, peer: Peer, Path(id): Path<String>) -> Reply<Ended> {
    end_of(&daemon, peer, id, None).await
}

async fn end_of(daemon: &Arc<Daemon>, peer: Peer, id: String, halt: Option<Cause>) -> Reply<Ended> {
    let find = move |daemon: &Arc<Daemon>| {
        let state = &mut *daemon.lock();
        let is_wanted =
            |session: &&Session| session.info.session_id == id && peer.may_see(state, session);
        let Some(session) = state.sessions.values().chain(&state.ended).find(is_wanted) else {
            if !matches!(peer, Peer::Outside(_)) {
                return Err(not_from_outside().0);
            }
            let id = excerpt(&id);
            return Err(Reason::NotFound
                .because(format_args!("you have no session `{id}`; `drpctl ps` lists them")));
        };
        let (cgroup, ended) = (session.cgroup.id, session.ended());
        if let Some(cause) = halt {
            session::halt(daemon, state, cgroup, cause)?;
        }
        Ok(ended)
    };
    Ok(Json(daemon.blocking(find).await?.await))
}

async fn explain(
    State(daemon): Shared,
    peer: Peer,
    query: Result<Query<WhyQuery>, QueryRejection>,
) -> Reply<Why> {
    let WhyQuery { session } = read_query(query)?;
    as_asker(&daemon, peer, session, why::explain).await
}

/// Works on a session that a user names, or on the peer's own.
async fn as_asker<T: Send + 'static>(
    daemon: &Arc<Daemon>,
    peer: Peer,
    session: Option<String>,
    work: impl FnOnce(&Daemon, Asker) -> Result<T, Refused> + Send + 'static,
) -> Reply<T> {
    let turn = peer.turn(Lane::Work).await;
    let (asker, pause) = match peer {
        Peer::Outside(caller) => (Asker::User { uid: caller.uid, session }, Duration::ZERO),
        Peer::Inside(cgroup, _) => (Asker::Session { cgroup, session }, PAUSE),
        Peer::Unknown => return Err(not_from_outside()),
    };
    let work = move |daemon: &Arc<Daemon>| {
        let _turn = turn;
        std::thread::sleep(pause);
        work(daemon, asker)
    };
    Ok(Json(daemon.blocking(work).await?))
}

async fn hash_program(State(daemon): Shared, caller: Caller, body: Body) -> Reply<Digest> {
    let turn = (caller.own_turn(Lane::Hashing).await, caller.turn(Lane::Hashing).await);
    let ShownProgram { descriptor } = read_json(&daemon, body).await?;
    let hash = move |daemon: &Arc<Daemon>| {
        let _turn = turn;
        let digests = daemon.digests.as_ref().context("this kernel hashes programs itself")?;
        digests.record(&daemon.tickets, &caller.process.copy_of(descriptor)?)
    };
    let refuse = |error| {
        Reason::ProgramHashUnavailable
            .because(format_args!("the program was not hashed: {error:#}"))
    };
    Ok(Json(daemon.blocking(hash).await.map_err(refuse)?))
}

async fn receipt_status(
    State(daemon): Shared,
    caller: Caller,
    Path(id): Path<String>,
) -> Reply<ReceiptStatus> {
    let id: Digest = id.parse().map_err(|error| Reason::BadRequest.because(error))?;
    let look_up = move |daemon: &Arc<Daemon>| -> Result<ReceiptStatus, Refused> {
        let state = daemon.lock();
        let shared = daemon.shared.as_ref().map(|shared| shared.revocations(id)).transpose()?;
        let all = state.revocation_of(id)?.into_iter().chain(shared.into_iter().flatten());
        let revocation = all.min_by_key(|one| !one.unverified().cascade);
        if revocation.is_none() {
            fleet::check_current(daemon)?;
        }
        let mut status = ReceiptStatus { receipt: None, anchor: None, revocation };
        if let Some(Record { entry, payload, .. }) = state.find(Event::RECEIPT, id)? {
            status.anchor = Some(state.ledger.anchor(entry).map_err(log_failure)?);
            if let (Event::Receipt { receipt }, true) = (payload.event, caller.may_see(payload.uid))
            {
                status.receipt = Some(receipt);
            }
        }
        Ok(status)
    };
    Ok(Json(daemon.blocking(look_up).await?))
}

async fn revoke_receipt(State(daemon): Shared, caller: Caller, body: Body) -> Reply<Revoked> {
    let turn = caller.turn(Lane::Revocation).await;
    let request = read_json(&daemon, body).await?;
    Ok(Json(revoke::revoke(&daemon, caller.uid, request, turn).await?))
}

fn read_query<T>(query: Result<Query<T>, QueryRejection>) -> Result<T, Refused> {
    Ok(query.map_err(|error| Reason::BadRequest.because(excerpt(&error.body_text())))?.0)
}

async fn read_json<T: DeserializeOwned + Send + 'static>(
    daemon: &Arc<Daemon>,
    body: Body,
) -> Result<T, Refused> {
    read_within(daemon, body, MAX_REQUEST).await
}

async fn read_within<T: DeserializeOwned + Send + 'static>(
    daemon: &Arc<Daemon>,
    body: Body,
    limit: usize,
) -> Result<T, Refused> {
    let bytes = receive(body, limit).await?;
    daemon.blocking(move |_| parse(&bytes)).await
}

async fn receive(body: Body, limit: usize) -> Result<Bytes, Refused> {
    let bytes = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, limit)).await;
    let whole = || bytes?.with_context(|| format!("the limit is {} KiB", limit >> 10));
    whole().map_err(unreadable)
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Refused> {
    let parsed =
        || anyhow::Ok(serde_json::from_value(json::parse_any_length(str::from_utf8(bytes)?)?)?);
    parsed().map_err(unreadable)
}

fn unreadable(error: anyhow::Error) -> Refused {
    Reason::BadRequest
        .because(format_args!("the request cannot be read: {}", excerpt(&format!("{error:#}"))))
}

pub struct Failure(pub Refused);

impl From<Refused> for Failure {
    fn from(refused: Refused) -> Self {
        Self(refused)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.0.reason {
            Reason::BadRequest | Reason::MalformedReceipt => StatusCode::BAD_REQUEST,
            Reason::RequestTooSoon => StatusCode::TOO_MANY_REQUESTS,
            Reason::NotFound => StatusCode::NOT_FOUND,
            Reason::LogUnavailable
            | Reason::RevocationsStale
            | Reason::ResourcesExhausted
            | Reason::QuoteUnavailable => StatusCode::SERVICE_UNAVAILABLE,
            Reason::InternalError | Reason::LogDamaged => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::FORBIDDEN,
        };
        (status, Json(self.0)).into_response()
    }
}
