//! An HTTP server for untrusted clients. It serves an axum router, with TLS and with limits on the
//! time, memory and connections that a client can take.
//!
//! ```no_run
//! # async fn example(listener: std::net::TcpListener) -> anyhow::Result<()> {
//! use drp_logd::http::{Reply, Server};
//!
//! let health = axum::routing::get(async || Reply::text(200, "ok\n"));
//! let router = axum::Router::new().route("/healthz", health);
//! match Server::from_listener(listener)?.serve(router, Default::default()).await {}
//! # }
//! ```

mod app;
mod body;
mod reply;
mod server;
mod service;

pub(crate) use self::app::{App, or_not_found};
pub(crate) use self::body::{Payload, SMALL_BODY, Share};
pub use self::reply::Reply;
pub use self::server::Server;
pub(crate) use self::server::serve_forever;
pub use self::service::{Request, Service};
