//! Accepting connections: TLS, timeouts, and limits for each address.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use axum::Router;
use axum::response::{IntoResponse as _, Response};
use drp_protocol::reason::Reason;
use hyper::body::Incoming;
use hyper::header::HeaderValue;
use hyper::server::conn::http1;
use hyper::service::{Service as _, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject as _;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use super::app::App;
use super::body::Budget;
use super::reply::Reply;
use super::service::{self, Service};
use crate::config::{self, Tls};
use crate::limits::Rates;
use crate::lock;
use crate::metrics::Metrics;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// A connection this old is closed with its next response.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(3600);
/// This much later it is closed even in the middle of a request.
const CLOSE_GRACE: Duration = Duration::from_secs(60);
const MAX_CONNECTIONS: usize = 20_000;
const MAX_HEADER_BYTES: usize = 16 << 10;
const BACKLOG: u32 = 4096;

/// A listening socket.
pub struct Server {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    per_address: NonZeroU32,
    rates: Rates<IpAddr>,
    connections: Mutex<HashMap<IpAddr, u32>>,
    budget: Budget,
}

impl Server {
    /// Listens at `address`, with no TLS and the default limits. Call it in a Tokio runtime.
    pub fn plain(address: SocketAddr) -> Result<Self> {
        Self::bind(address, None, config::PER_ADDRESS)
    }

    /// Like [`Self::plain`], on a socket that is already listening.
    pub fn from_listener(listener: std::net::TcpListener) -> Result<Self> {
        listener.set_nonblocking(true)?;
        Ok(Self::new(TcpListener::from_std(listener)?, None, config::PER_ADDRESS))
    }

    fn bind(address: SocketAddr, tls: Option<&Tls>, per_address: NonZeroU32) -> Result<Self> {
        let listen = || {
            let socket =
                if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(BACKLOG)
        };
        let tls = tls.map(acceptor).transpose()?;
        let listener = listen().with_context(|| format!("cannot listen at {address}"))?;
        Ok(Self::new(listener, tls, per_address))
    }

    fn new(listener: TcpListener, tls: Option<TlsAcceptor>, per_address: NonZeroU32) -> Self {
        let (rates, budget) = (Rates::new(per_address), Budget::new());
        Self { listener, tls, per_address, rates, connections: Mutex::default(), budget }
    }

    /// Serves `router` for ever, with bodies of up to 16 KiB. Responses are counted in `metrics`.
    pub async fn serve(self, router: Router, metrics: Arc<Metrics>) -> Infallible {
        self.accept(App::new(router, metrics)).await
    }

    /// Serves a [`Service`] for ever.
    pub async fn run(self, service: Arc<impl Service>) -> Infallible {
        self.accept(service::into_app(service)).await
    }

    async fn accept(self, app: App) -> Infallible {
        let app = Arc::new(app);
        if let Ok(address) = self.listener.local_addr() {
            tracing::info!(
                "listening at http{}://{address}",
                if self.tls.is_some() { "s" } else { "" }
            );
        }
        let (server, slots) = (Arc::new(self), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        loop {
            let slot = Arc::clone(&slots).acquire_owned().await;
            let Ok((stream, peer)) = server.listener.accept().await else {
                // Most likely there are no descriptors left.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (server, app, peer) =
                (Arc::clone(&server), Arc::clone(&app), network_of(peer.ip()));
            tokio::spawn(async move {
                let _slot = slot;
                if server.count(peer, 1) <= server.per_address.get()
                    && server.rates.take(peer, Instant::now())
                {
                    drop(stream.set_nodelay(true));
                    match &server.tls {
                        None => server.serve_connection(stream, peer, &app).await,
                        Some(tls) => {
                            if let Ok(Ok(stream)) =
                                tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await
                            {
                                server.serve_connection(stream, peer, &app).await;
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

    async fn serve_connection(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        peer: IpAddr,
        app: &App,
    ) {
        let began = Instant::now();
        let respond = service_fn(|request| async move {
            let mut response = self.respond(request, peer, app).await.into_response();
            (app.on_response)(response.status());
            if began.elapsed() > MAX_CONNECTION_AGE {
                response.headers_mut().insert("connection", HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response)
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(MAX_HEADER_BYTES)
            .serve_connection(TokioIo::new(stream), respond);
        drop(tokio::time::timeout(MAX_CONNECTION_AGE + CLOSE_GRACE, connection).await);
    }

    async fn respond(
        &self,
        request: hyper::Request<Incoming>,
        peer: IpAddr,
        app: &App,
    ) -> Result<Response, Reply> {
        if !self.rates.take(peer, Instant::now()) {
            let limit = format!("an address may make {} requests a second", self.per_address);
            return Err(Reason::RateLimitExceeded.because(limit).into());
        }
        let limit = (app.max_body)(request.uri().path());
        let request = self.budget.buffer(request, limit).await?;
        let routed = TowerToHyperService::new(app.router.clone()).call(request);
        let Ok(response) = routed.await;
        Ok(response)
    }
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

/// Serves in the foreground. A signal may end the process at any moment: all that was acknowledged
/// is on the disk.
pub(crate) fn serve_forever(
    address: SocketAddr,
    tls: Option<&Tls>,
    per_address: NonZeroU32,
    app: App,
) -> Result<Infallible> {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let server = runtime.block_on(async { Server::bind(address, tls, per_address) })?;
    runtime.block_on(async { Ok(server.accept(app).await) })
}
