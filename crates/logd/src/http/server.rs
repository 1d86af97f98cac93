//! Accepting connections: TLS, timeouts, and limits for each address.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use drp_protocol::reason::{Reason, Refused};
use hyper::body::Incoming;
use hyper::header::HeaderValue;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject as _;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use super::body::{ROOM, SMALL, cut_off, receive};
use super::reply::Reply;
use super::service::{Request, Service};
use crate::config::{self, Tls};
use crate::limits::Rates;
use crate::lock;
use crate::metrics::{Metric, Metrics};

/// For a handshake, for the head of a request, and for its body.
const PATIENCE: Duration = Duration::from_secs(30);
/// After this long a connection is closed with its next answer, and a minute later in any case.
const LIFETIME: Duration = Duration::from_secs(3600);
const MAX_CONNECTIONS: usize = 20_000;
const REQUESTS: Metric = ("drp_http_requests_total", "Requests, by the status of their answers.");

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
        let body = tokio::time::timeout(
            PATIENCE,
            receive(&self.room, body, service.max_body(head.uri.path())),
        );
        let (body, share) = body.await.map_err(|_| cut_off())??;
        let (path, query) =
            (head.uri.path().to_owned(), head.uri.query().unwrap_or_default().to_owned());
        Ok(Arc::clone(service)
            .respond(Request { method: head.method.to_string(), path, query, body, share })
            .await)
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
