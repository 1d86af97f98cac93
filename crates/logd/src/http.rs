//! An HTTP server for strangers: TLS, and a limit on all that a client can make it hold.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use drp_protocol::reason::{Reason, Refused};
use http_body_util::{BodyExt as _, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject as _;
use serde::Serialize;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_rustls::TlsAcceptor;

use crate::config::{self, Tls};
use crate::limits::Rates;
use crate::lock;
use crate::metrics::{Metric, Metrics};

/// For a handshake, for the head of a request, and for its body.
const PATIENCE: Duration = Duration::from_secs(30);
/// After this long a connection is closed with its next answer, and a minute later in any case.
const LIFETIME: Duration = Duration::from_secs(3600);
const MAX_CONNECTIONS: usize = 20_000;
/// Bodies of up to this many bytes need no share of [`ROOM`], so large ones cannot hold them up.
const SMALL: usize = 16 << 10;
const ROOM: usize = 256 << 20;
const REQUESTS: Metric = ("drp_http_requests_total", "Requests, by the status of their answers.");

/// A whole request.
pub struct Request {
    /// Such as `GET`.
    pub method: String,
    /// Without the query.
    pub path: String,
    /// Without its `?`.
    pub query: String,
    /// Perhaps empty.
    pub body: Vec<u8>,
    pub(crate) share: Share,
}

/// A request's part of the memory that large ones may take together.
pub(crate) type Share = Option<OwnedSemaphorePermit>;

/// A whole answer.
pub struct Reply(Response<Full<Bytes>>);

impl Reply {
    /// One that is not to be cached.
    pub fn new(status: u16, kind: &'static str, body: impl Into<Bytes>) -> Self {
        let mut response = Response::new(Full::new(body.into()));
        *response.status_mut() =
            StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let headers = [
            (CONTENT_TYPE, kind),
            (CACHE_CONTROL, "no-store"),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        response
            .headers_mut()
            .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        Self(response)
    }

    /// Plain text.
    pub fn text(status: u16, text: impl Into<Bytes>) -> Self {
        Self::new(status, "text/plain; charset=utf-8", text)
    }

    pub(crate) fn json(value: impl Serialize) -> Self {
        Self::new(200, "application/json", serde_json::to_vec(&value).unwrap_or_default())
    }

    pub(crate) fn immutable(mut self) -> Self {
        self.0
            .headers_mut()
            .insert(CACHE_CONTROL, HeaderValue::from_static("max-age=31536000, immutable"));
        self
    }
}

impl From<Refused> for Reply {
    fn from(refused: Refused) -> Self {
        let status = match refused.reason {
            Reason::BadRequest | Reason::MalformedReceipt => 400,
            Reason::NotFound => 404,
            Reason::ApprovalReplayed | Reason::LogForked => 409,
            Reason::RateLimitExceeded => 429,
            Reason::LogUnavailable | Reason::ResourcesExhausted => 503,
            _ => 403,
        };
        Self::new(status, "application/json", serde_json::to_vec(&refused).unwrap_or_default())
    }
}

/// What answers requests.
pub trait Service: Send + Sync + 'static {
    /// The longest body, in bytes.
    fn max_body(&self, _path: &str) -> usize {
        SMALL
    }

    /// Where the server counts its requests.
    fn metrics(&self) -> &Metrics;

    /// The answer.
    fn respond(self: Arc<Self>, request: Request) -> impl Future<Output = Reply> + Send;
}

/// A listening socket.
pub struct Server {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    per_address: NonZeroU32,
    rates: Rates<IpAddr>,
    connections: Mutex<HashMap<IpAddr, u32>>,
    room: Arc<Semaphore>,
}

impl Server {
    /// One with no TLS, and the usual limits.
    pub fn plain(address: SocketAddr) -> Result<Self> {
        Self::bind(address, None, config::PER_ADDRESS)
    }

    pub(crate) fn bind(
        address: SocketAddr,
        tls: Option<&Tls>,
        per_address: NonZeroU32,
    ) -> Result<Self> {
        let listen = || {
            let socket =
                if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(4096)
        };
        Ok(Self {
            tls: tls.map(acceptor).transpose()?,
            listener: listen().with_context(|| format!("cannot listen at {address}"))?,
            per_address,
            rates: Rates::new(per_address),
            connections: Mutex::default(),
            room: Semaphore::new(ROOM).into(),
        })
    }

    /// Serves for ever.
    pub async fn run(self, service: Arc<impl Service>) -> Infallible {
        if let Ok(address) = self.listener.local_addr() {
            tracing::info!(
                "listening at http{}://{address}",
                if self.tls.is_some() { "s" } else { "" }
            );
        }
        let (server, places) = (Arc::new(self), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        loop {
            let place = Arc::clone(&places).acquire_owned().await;
            let Ok((stream, peer)) = server.listener.accept().await else {
                // Most likely there are no descriptors left.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (server, service, peer) =
                (Arc::clone(&server), Arc::clone(&service), network_of(peer.ip()));
            tokio::spawn(async move {
                let _place = place;
                if server.count(peer, 1) <= server.per_address.get()
                    && server.rates.take(peer, Instant::now())
                {
                    drop(stream.set_nodelay(true));
                    match &server.tls {
                        None => server.converse(stream, peer, &service).await,
                        Some(tls) => {
                            if let Ok(Ok(stream)) =
                                tokio::time::timeout(PATIENCE, tls.accept(stream)).await
                            {
                                server.converse(stream, peer, &service).await;
                            }
                        }
                    }
                }
                server.count(peer, -1);
            });
        }
    }

    fn count(&self, peer: IpAddr, change: i32) -> u32 {
        let connections = &mut *lock(&self.connections);
        let count = connections.remove(&peer).unwrap_or(0).saturating_add_signed(change);
        connections.extend((count > 0).then_some((peer, count)));
        count
    }

    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        peer: IpAddr,
        service: &Arc<impl Service>,
    ) {
        let began = Instant::now();
        let respond = service_fn(|request| async move {
            let Reply(mut response) =
                self.respond(request, peer, service).await.unwrap_or_else(Reply::from);
            service.metrics().add(REQUESTS, &[("status", &response.status().as_u16())], 1.0);
            if began.elapsed() > LIFETIME {
                response.headers_mut().insert("connection", HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response)
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(PATIENCE)
            .max_buf_size(SMALL)
            .serve_connection(TokioIo::new(stream), respond);
        drop(tokio::time::timeout(LIFETIME + 2 * PATIENCE, connection).await);
    }

    async fn respond(
        &self,
        request: hyper::Request<Incoming>,
        peer: IpAddr,
        service: &Arc<impl Service>,
    ) -> Result<Reply, Refused> {
        if !self.rates.take(peer, Instant::now()) {
            return Err(Reason::RateLimitExceeded.because(format_args!(
                "an address may make {} requests a second",
                self.per_address
            )));
        }
        let (head, body) = request.into_parts();
        let body =
            tokio::time::timeout(PATIENCE, self.receive(body, service.max_body(head.uri.path())));
        let (body, share) = body.await.map_err(|_| cut_off())??;
        let (path, query) =
            (head.uri.path().to_owned(), head.uri.query().unwrap_or_default().to_owned());
        Ok(Arc::clone(service)
            .respond(Request { method: head.method.to_string(), path, query, body, share })
            .await)
    }

    /// Room is taken as the bytes arrive, so a mere promise of them holds none.
    async fn receive(&self, mut body: Incoming, limit: usize) -> Result<(Vec<u8>, Share), Refused> {
        let (mut bytes, mut share) = (Vec::new(), Share::None);
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|_| cut_off())?.into_data().unwrap_or_default();
            bytes.extend_from_slice(&data);
            if bytes.len() > limit {
                return Err(Reason::BadRequest
                    .because(format_args!("this request may have {} KiB", limit >> 10)));
            } else if bytes.len() > SMALL {
                let more = Arc::clone(&self.room).try_acquire_many_owned(data.len() as u32);
                let mut more = more.map_err(|_| {
                    Reason::ResourcesExhausted.because("too many large requests are arriving")
                })?;
                share.take().into_iter().for_each(|held| more.merge(held));
                share = Some(more);
            }
        }
        Ok((bytes, share))
    }
}

fn cut_off() -> Refused {
    Reason::BadRequest.because("the request did not arrive whole")
}

/// One IPv6 client has a whole /64.
fn network_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}

fn acceptor(Tls { certificate, key }: &Tls) -> Result<TlsAcceptor> {
    let unfit = || format!("{} is not the certificate's private key, in PEM", key.display());
    let private =
        PrivateKeyDer::from_pem_slice(config::read_text(key)?.as_bytes()).with_context(unfit)?;
    let config = rustls::ServerConfig::builder_with_provider(drp_web::cryptography())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(config::read_roots(certificate)?.0, private);
    Ok(Arc::new(config.with_context(unfit)?).into())
}

/// Some threads for work that blocks, each of which may hold a connection to the database. Work
/// whose client has gone does not wait for one.
#[derive(Clone)]
pub(crate) struct Lane(Arc<Semaphore>);

impl Lane {
    pub fn new(threads: usize) -> Self {
        Self(Semaphore::new(threads).into())
    }

    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let turn = Arc::clone(&self.0).acquire_owned().await;
        let work = move || {
            let _turn = turn;
            work()
        };
        match tokio::task::spawn_blocking(work).await {
            Ok(outcome) => outcome,
            Err(_) => std::future::pending().await,
        }
    }
}

/// Serves in the foreground. A signal may end the process at any moment: all that was acknowledged
/// is on the disk.
pub(crate) fn serve(
    address: SocketAddr,
    tls: Option<&Tls>,
    per_address: NonZeroU32,
    service: Arc<impl Service>,
) -> Result<Infallible> {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let server = runtime.block_on(async { Server::bind(address, tls, per_address) })?;
    runtime.block_on(async { Ok(server.run(service).await) })
}
