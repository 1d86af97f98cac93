//! Serving Streamable HTTP. Each MCP session has a server of its own.

mod admission;
mod rejection;
mod streams;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use drp_protocol::api::Behalf;
use drp_protocol::keys::random;
use drp_protocol::tool_calls::dpop::Proof;
use drp_protocol::tool_calls::identity::{Credentials, Identity};
use tokio::task::spawn_blocking;

use self::admission::{Admission, PATH, unauthorized};
use self::rejection::Rejection;
use self::streams::Streams;
use crate::headers::{MANIFESTS, SESSION};
use crate::link::{Link, MAX_CLIENTS, Shared};
use crate::message::{INVALID_REQUEST, MAX_FROM_CLIENT, Message, RpcError};
use crate::sync::lock;

/// How long a client may take to send a message.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// Many clients never send DELETE. A session with no open stream is ended after this long, or
/// sooner to make room for a new one.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1800);

struct Endpoint {
    proxy: Arc<Shared>,
    admission: Admission,
    sessions: Mutex<HashMap<String, Arc<Session>>>,
}

/// One MCP session. The client's identity is fixed at `initialize`.
struct Session {
    link: Arc<Link>,
    streams: Arc<Streams>,
    credentials: Credentials,
    identity: Option<Identity>,
    last_used: Mutex<Instant>,
}

pub fn serve(proxy: Arc<Shared>, address: SocketAddr, public_url: Option<&str>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let listener = tokio::net::TcpListener::bind(address).await;
        let listener = listener.with_context(|| {
            format!("cannot listen at {address}; the receipt must grant that with --listen")
        })?;
        let admission = Admission::new(listener.local_addr()?, public_url)?;
        let endpoint = Arc::new(Endpoint { proxy, admission, sessions: Mutex::default() });
        tokio::spawn(Arc::clone(&endpoint).sweep());
        endpoint
            .proxy
            .diagnostics
            .note(format_args!("listening at http://{}{PATH}", listener.local_addr()?));
        let listener =
            axum::serve::ListenerExt::tap_io(listener, |stream| drop(stream.set_nodelay(true)));
        axum::serve(
            listener,
            Router::new().route(PATH, axum::routing::any(handle)).with_state(endpoint),
        )
        .await?;
        Ok(())
    })
}

async fn handle(
    State(endpoint): State<Arc<Endpoint>>,
    method: Method,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Rejection> {
    let proof = endpoint.admission.admit(&method, &headers)?;
    let bytes =
        tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, MAX_FROM_CLIENT)).await;
    let bytes = bytes
        .map_err(|_| Rejection::new(StatusCode::REQUEST_TIMEOUT, "the message took too long"))?
        .map_err(|_| {
            Rejection(StatusCode::PAYLOAD_TOO_LARGE, RpcError::too_long(&[], MAX_FROM_CLIENT))
        })?;
    let work = move || {
        let message = (method == Method::POST).then(|| Message::parse(bytes.into())).transpose();
        let message = message.map_err(|error| Rejection(StatusCode::BAD_REQUEST, error))?;
        let (id, session) = match headers.get(SESSION).and_then(|id| id.to_str().ok()) {
            None if message.as_ref().and_then(Message::method) == Some("initialize") => {
                endpoint.begin(&headers, proof.as_ref())?
            }
            None => {
                return Err(Rejection::new(
                    StatusCode::BAD_REQUEST,
                    "begin with `initialize`, and then send its Mcp-Session-Id",
                ));
            }
            Some(id) => (id.to_owned(), endpoint.find(id, proof.as_ref())?),
        };
        let response = match (method, message) {
            (_, Some(message)) => session.take(message, proof)?,
            (Method::GET, _) => session.streams.general(),
            (Method::DELETE, _) => {
                lock(&endpoint.sessions).remove(&id);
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

impl Endpoint {
    async fn sweep(self: Arc<Self>) {
        loop {
            tokio::time::sleep(IDLE_TIMEOUT / 30).await;
            let endpoint = Arc::clone(&self);
            drop(
                spawn_blocking(move || {
                    lock(&endpoint.sessions).retain(|_, session| {
                        session.idle_for().is_none_or(|idle| idle < IDLE_TIMEOUT)
                    })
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
        self.admission.authenticate(identity.as_ref(), proof)?;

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
        self.admission.authenticate(session.identity.as_ref(), proof)?;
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
                        RpcError::new(id, INVALID_REQUEST, "its id is in use"),
                    )
                })?,
            None => StatusCode::ACCEPTED.into_response(),
        };
        message.cancels().into_iter().for_each(|id| self.streams.close(id));
        let credentials = Some(Credentials { proof, ..self.credentials.clone() });
        self.link.on_client_message(message, &Behalf { credentials, ..Behalf::default() });
        Ok(response)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let link = Arc::clone(&self.link);
        drop(std::thread::Builder::new().spawn(move || link.close()));
    }
}
