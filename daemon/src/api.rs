//! The HTTP API on the Unix socket. A caller is known by the socket's credentials, never by its
//! word. Users see and stop only their own sessions; root sees all.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::connect_info::{ConnectInfo, Connected};
use axum::extract::rejection::QueryRejection;
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::serve::IncomingStream;
use axum::{Json, Router};
use drp_ledger::Ledger;
use drp_protocol::api::{
    Ended, LaunchRequest, Launched, LogQuery, ReceiptStatus, Revoked, SessionInfo, Status,
};
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::log::{Cause, Event, Head, Record, TimeStatus};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::text::excerpt;
use drp_tee::NO_MODEL;
use serde::de::DeserializeOwned;
use tokio::net::UnixListener;
use tokio::sync::Semaphore;

use crate::daemon::{Daemon, log_failure};
use crate::process::Process;
use crate::session::{self, Session};
use crate::{launch, revoke};

/// Room for the largest receipt and its instructions, both escaped.
const MAX_REQUEST: usize = 4 * json::MAX_BYTES;

/// Launches compile scopes and audits read the whole log. A few at a time bounds their memory, and
/// leaves threads for revocation.
static HEAVY_WORK: Semaphore = Semaphore::const_new(4);

type Shared = State<Arc<Daemon>>;
type Reply<T> = Result<Json<T>, Failure>;

pub fn router(daemon: Arc<Daemon>) -> Router {
    Router::new()
        .route("/v1/status", get(status))
        .route("/v1/sessions", get(list_sessions).post(start_session))
        .route("/v1/sessions/{id}/stop", post(stop_session))
        .route("/v1/sessions/{id}/end", get(await_session))
        .route("/v1/receipts/{id}", get(receipt_status))
        .route("/v1/revocations", post(revoke_receipt))
        .route("/v1/log", get(read_log))
        .route("/v1/log/verify", get(verify_log))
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
        time_status: TimeStatus::UnverifiedTimestamp,
        verifier_hash: identity.verifier_hash.clone(),
        mrenclave: identity.mrenclave(NO_MODEL),
        public_key: identity.key.public(),
    })
}

async fn start_session(State(daemon): Shared, caller: Caller, body: Body) -> Reply<Launched> {
    let request: LaunchRequest = read_json(body).await?;
    let turn = HEAVY_WORK.acquire().await;
    let launch = move |daemon: &Arc<Daemon>| {
        let _turn = turn;
        launch::launch(daemon, caller.uid, &caller.process, &request)
    };
    Ok(Json(daemon.blocking(launch).await?))
}

async fn list_sessions(State(daemon): Shared, caller: Caller) -> Json<Vec<SessionInfo>> {
    let list = move |daemon: &Arc<Daemon>| {
        let state = daemon.lock();
        let visible = state.sessions.values().filter(|session| caller.may_see(session.info.uid));
        visible.map(|session| session.info.clone()).collect()
    };
    Json(daemon.blocking(list).await)
}

async fn stop_session(
    State(daemon): Shared,
    caller: Caller,
    Path(id): Path<String>,
) -> Reply<Ended> {
    end_of(&daemon, caller, id, Some(Cause::Stopped)).await
}

async fn await_session(
    State(daemon): Shared,
    caller: Caller,
    Path(id): Path<String>,
) -> Reply<Ended> {
    end_of(&daemon, caller, id, None).await
}

async fn end_of(
    daemon: &Arc<Daemon>,
    caller: Caller,
    id: String,
    halt: Option<Cause>,
) -> Reply<Ended> {
    let find = move |daemon: &Arc<Daemon>| {
        let state = &mut *daemon.lock();
        let is_wanted =
            |session: &&Session| session.info.session_id == id && caller.may_see(session.info.uid);
        let Some(session) = state.sessions.values().chain(&state.ended).find(is_wanted) else {
            let id = excerpt(&id);
            return Err(Reason::NotFound
                .because(format_args!("you have no session `{id}`; `drpctl ps` lists them")));
        };
        let (cgroup, ended) = (session.cgroup.id, session.ended());
        if let Some(cause) = halt {
            session::halt(state, cgroup, cause);
        }
        Ok(ended)
    };
    Ok(Json(daemon.blocking(find).await?.await))
}

async fn receipt_status(
    State(daemon): Shared,
    caller: Caller,
    Path(id): Path<String>,
) -> Reply<ReceiptStatus> {
    let id: Digest = id.parse().map_err(|error| Reason::BadRequest.because(error))?;
    let look_up = move |daemon: &Arc<Daemon>| -> Result<ReceiptStatus, Refused> {
        let state = daemon.lock();
        let mut status =
            ReceiptStatus { receipt: None, anchor: None, revocation: state.revocation_of(id)? };
        if let Some(Record { entry, payload }) = state.find(Event::RECEIPT, id)? {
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
    Ok(Json(revoke::revoke(&daemon, caller.uid, read_json(body).await?).await?))
}

async fn read_log(
    State(daemon): Shared,
    caller: Caller,
    query: Result<Query<LogQuery>, QueryRejection>,
) -> Reply<Vec<Record>> {
    let Query(query) =
        query.map_err(|error| Reason::BadRequest.because(excerpt(&error.body_text())))?;
    let only_user = Some(caller.uid).filter(|&uid| uid != 0);
    with_reader(&daemon, move |log| log.read(&query, only_user)).await
}

async fn verify_log(State(daemon): Shared, _: Caller) -> Reply<Head> {
    with_reader(&daemon, Ledger::verify).await
}

/// Reads the log through a connection of its own, so that writers are not held up.
async fn with_reader<T: Send + 'static>(
    daemon: &Arc<Daemon>,
    read: impl FnOnce(&Ledger) -> Result<T, drp_ledger::Error> + Send + 'static,
) -> Reply<T> {
    let turn = HEAVY_WORK.acquire().await;
    let open_and_read = move |daemon: &Arc<Daemon>| {
        let _turn = turn;
        read(&Ledger::open_reader(&daemon.config.log_path())?)
    };
    Ok(Json(daemon.blocking(open_and_read).await.map_err(log_failure)?))
}

async fn read_json<T: DeserializeOwned>(body: Body) -> Result<T, Refused> {
    let bad = |cause: &str| {
        Reason::BadRequest.because(format_args!("the request cannot be read: {}", excerpt(cause)))
    };
    let bytes = axum::body::to_bytes(body, MAX_REQUEST).await;
    let bytes =
        bytes.map_err(|error| bad(&format!("{error} (the limit is {} MiB)", MAX_REQUEST >> 20)))?;
    serde_json::from_slice(&bytes).map_err(|error| bad(&error.to_string()))
}

/// The process that connected, unless it has gone or is out of the daemon's sight.
#[derive(Clone)]
pub struct Peer(Option<Caller>);

impl Connected<IncomingStream<'_, UnixListener>> for Peer {
    fn connect_info(stream: IncomingStream<'_, UnixListener>) -> Self {
        Self(stream.io().peer_cred().ok().and_then(|credentials| {
            let process = Process::open(credentials.pid()?.try_into().ok()?).ok()?;
            Some(Caller { uid: credentials.uid(), process: Arc::new(process) })
        }))
    }
}

/// A process that is in no session. An agent may not launch, stop or read, even where its receipt
/// lets it reach the socket.
#[derive(Clone)]
struct Caller {
    uid: u32,
    process: Arc<Process>,
}

impl Caller {
    fn may_see(&self, owner: u32) -> bool {
        self.uid == 0 || self.uid == owner
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        match parts.extensions.get::<ConnectInfo<Peer>>() {
            Some(ConnectInfo(Peer(Some(caller)))) if matches!(caller.process.session(), Ok(None)) => Ok(caller.clone()),
            _ => Err(Failure(Reason::ActionNeverGranted.because(
                "the process that connected is inside a session, or has ended; run this outside the session",
            ))),
        }
    }
}

struct Failure(Refused);

impl From<Refused> for Failure {
    fn from(refused: Refused) -> Self {
        Self(refused)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.0.reason {
            Reason::BadRequest | Reason::MalformedReceipt => StatusCode::BAD_REQUEST,
            Reason::NotFound => StatusCode::NOT_FOUND,
            Reason::LogUnavailable | Reason::ResourcesExhausted => StatusCode::SERVICE_UNAVAILABLE,
            Reason::InternalError | Reason::LogDamaged => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::FORBIDDEN,
        };
        (status, Json(self.0)).into_response()
    }
}
