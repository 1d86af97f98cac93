//! Serving Streamable HTTP. Each MCP session has a server of its own.

mod admission;
mod streams;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use drp_protocol::api::Behalf;
use drp_protocol::gate::dpop::Proof;
use drp_protocol::gate::identity::{Credentials, Identity};
use drp_protocol::keys::random;
use serde_json::Value;
use tokio::task::spawn_blocking;

use self::admission::{Door, unauthorized};
use self::streams::Streams;
use super::gateway::MAX_CLIENTS;
use super::link::Link;
use super::message::{Fault, INTERNAL_ERROR, INVALID_REQUEST, MAX_FROM_CLIENT, Message};
use super::{Proxy, lock};
use crate::output;

pub const SESSION: &str = "mcp-session-id";
pub const DPOP: &str = "dpop";
pub const MANIFESTS: &str = "agent-credentials";
const PATH: &str = "/mcp";
/// How long a client may take to send a message.
const PATIENCE: Duration = Duration::from_secs(30);
/// Many clients leave without a word. A session with no stream open is ended after this long, or
/// sooner to make way for a new one.
const IDLE: Duration = Duration::from_secs(1800);

struct Front {
    proxy: Arc<Proxy>,
    door: Door,
    sessions: Mutex<HashMap<String, Arc<Session>>>,
}

/// Who it is for is settled when it begins.
struct Session {
    link: Arc<Link>,
    streams: Arc<Streams>,
    credentials: Credentials,
    identity: Option<Identity>,
    last_used: Mutex<Instant>,
}

struct Rejection(StatusCode, Fault);

impl Rejection {
    fn new(status: StatusCode, why: impl ToString) -> Self {
        let code = if status.is_server_error() { INTERNAL_ERROR } else { INVALID_REQUEST };
        Self(status, Fault::new(&Value::Null, code, why))
    }
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        let challenge = (self.0 == StatusCode::UNAUTHORIZED)
            .then_some([("www-authenticate", r#"DPoP error="invalid_dpop_proof", algs="ES256""#)]);
        (self.0, challenge, Json(self.1.to_json())).into_response()
    }
}

pub fn serve(proxy: Arc<Proxy>, address: SocketAddr, public_url: Option<&str>) -> Result<ExitCode> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let listener = tokio::net::TcpListener::bind(address).await;
        let listener = listener.with_context(|| {
            format!("cannot listen at {address}; the receipt must grant that with --listen")
        })?;
        let door = Door::new(listener.local_addr()?, public_url)?;
        let front = Arc::new(Front { proxy, door, sessions: Mutex::default() });
        tokio::spawn(Arc::clone(&front).sweep());
        output::note(format_args!("listening at http://{}{PATH}", listener.local_addr()?));
        let listener =
            axum::serve::ListenerExt::tap_io(listener, |stream| drop(stream.set_nodelay(true)));
        axum::serve(
            listener,
            Router::new().route(PATH, axum::routing::any(handle)).with_state(front),
        )
        .await?;
        Ok(ExitCode::SUCCESS)
    })
}

async fn handle(
    State(front): State<Arc<Front>>,
    method: Method,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Rejection> {
    let proof = front.door.admit(&method, &headers)?;
    let bytes = tokio::time::timeout(PATIENCE, axum::body::to_bytes(body, MAX_FROM_CLIENT)).await;
    let bytes = bytes
        .map_err(|_| Rejection::new(StatusCode::REQUEST_TIMEOUT, "the message took too long"))?
        .map_err(|_| {
            Rejection(StatusCode::PAYLOAD_TOO_LARGE, Fault::too_long(&[], MAX_FROM_CLIENT))
        })?;
    let work = move || {
        let message = (method == Method::POST).then(|| Message::parse(bytes.into())).transpose();
        let message = message.map_err(|fault| Rejection(StatusCode::BAD_REQUEST, fault))?;
        let (id, session) = match headers.get(SESSION).and_then(|id| id.to_str().ok()) {
            None if message.as_ref().and_then(Message::method) == Some("initialize") => {
                front.begin(&headers, proof.as_ref())?
            }
            None => {
                return Err(Rejection::new(
                    StatusCode::BAD_REQUEST,
                    "begin with `initialize`, and then send its Mcp-Session-Id",
                ));
            }
            Some(id) => (id.to_owned(), front.find(id, proof.as_ref())?),
        };
        let response = match (method, message) {
            (_, Some(message)) => session.take(message, proof)?,
            (Method::GET, _) => session.streams.general(),
            (Method::DELETE, _) => {
                lock(&front.sessions).remove(&id);
                StatusCode::NO_CONTENT.into_response()
            }
            _ => {
                return Err(Rejection::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "use POST, GET or DELETE",
                ));
            }
        };
        Ok(([(SESSION, id)], response).into_response())
    };
    spawn_blocking(work)
        .await
        .map_err(|error| Rejection::new(StatusCode::INTERNAL_SERVER_ERROR, error))?
}

impl Front {
    async fn sweep(self: Arc<Self>) {
        loop {
            tokio::time::sleep(IDLE / 30).await;
            let front = Arc::clone(&self);
            drop(
                spawn_blocking(move || {
                    lock(&front.sessions)
                        .retain(|_, session| session.idle_for().is_none_or(|idle| idle < IDLE))
                })
                .await,
            );
        }
    }

    fn begin(
        &self,
        headers: &HeaderMap,
        proof: Option<&Proof>,
    ) -> Result<(String, Arc<Session>), Rejection> {
        let shown =
            headers.get(MANIFESTS).map(|header| Credentials::from_header(header.as_bytes()));
        let credentials = shown.transpose().map_err(unauthorized)?.unwrap_or_default();
        let identity = credentials.identity().map_err(unauthorized)?;
        self.door.authenticate(identity.as_ref(), proof)?;

        let sessions = &mut *lock(&self.sessions);
        let idle =
            sessions.iter().filter_map(|(id, session)| Some((session.idle_for()?, id.clone())));
        if let Some((_, longest)) = idle.max().filter(|_| sessions.len() >= MAX_CLIENTS) {
            sessions.remove(&longest);
        }
        if sessions.len() >= MAX_CLIENTS {
            return Err(Rejection::new(
                StatusCode::SERVICE_UNAVAILABLE,
                format_args!("{MAX_CLIENTS} sessions are open; end one with DELETE"),
            ));
        }
        let streams = Arc::new(Streams::default());
        let own = Arc::clone(&streams);
        let open = || {
            anyhow::Ok((
                hex::encode(random::<16>()?),
                Link::open(&self.proxy, move |outgoing| own.send(outgoing))?,
            ))
        };
        let (id, link) = open()
            .map_err(|error| Rejection::new(StatusCode::BAD_GATEWAY, format_args!("{error:#}")))?;
        let session = Arc::new(Session {
            link,
            streams,
            credentials,
            identity,
            last_used: Mutex::new(Instant::now()),
        });
        sessions.insert(id.clone(), Arc::clone(&session));
        Ok((id, session))
    }

    fn find(&self, id: &str, proof: Option<&Proof>) -> Result<Arc<Session>, Rejection> {
        let session =
            lock(&self.sessions).get(id).filter(|session| !session.streams.has_ended()).cloned();
        let session = session.ok_or_else(|| {
            Rejection::new(StatusCode::NOT_FOUND, "the session has ended; begin another")
        })?;
        self.door.authenticate(session.identity.as_ref(), proof)?;
        *lock(&session.last_used) = Instant::now();
        Ok(session)
    }
}

impl Session {
    fn idle_for(&self) -> Option<Duration> {
        (!self.streams.is_open()).then(|| lock(&self.last_used).elapsed())
    }

    fn take(&self, message: Message, proof: Option<Proof>) -> Result<Response, Rejection> {
        let response = match message.request_id() {
            Some(id) => self
                .streams
                .for_request(id, &message.value["params"]["_meta"]["progressToken"])
                .ok_or_else(|| {
                    Rejection(
                        StatusCode::BAD_REQUEST,
                        Fault::new(id, INVALID_REQUEST, "its id is in use"),
                    )
                })?,
            None => StatusCode::ACCEPTED.into_response(),
        };
        message.cancels().into_iter().for_each(|id| self.streams.close(id));
        let credentials = Some(Credentials { proof, ..self.credentials.clone() });
        self.link.hear_client(message, &Behalf { credentials, ..Behalf::default() });
        Ok(response)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let link = Arc::clone(&self.link);
        drop(std::thread::Builder::new().spawn(move || link.close()));
    }
}
