//! The HTTP API on the Unix socket. Users see and stop only their own sessions; root sees all.

mod approvals;
mod attestation;
mod connections;
mod enrolments;
mod evidence;
mod host;
mod replies;
mod revocations;
mod scope;
mod sessions;
mod shares;
mod tool_calls;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use axum::{Router, middleware};
use drp_enforcer::Origins;
use drp_protocol::reason::Reason;
use tokio::net::UnixListener;

use self::connections::{Connection, Listener};
use self::replies::Failure;
use crate::daemon::Daemon;

pub async fn serve(
    daemon: Arc<Daemon>,
    socket: OwnedFd,
    origins: Arc<dyn Origins>,
) -> io::Result<()> {
    let unknown =
        async || Failure::from(Reason::NotFound.because("there is no such route; see docs/api.md"));
    let router = Router::new()
        .merge(approvals::routes())
        .merge(attestation::routes())
        .merge(enrolments::routes())
        .merge(evidence::routes())
        .merge(host::routes())
        .merge(revocations::routes())
        .merge(scope::routes())
        .merge(sessions::routes())
        .merge(tool_calls::routes())
        .fallback(unknown)
        .layer(middleware::from_fn(connections::admit));
    let listener = Listener { socket: UnixListener::from_std(socket.into())?, daemon, origins };
    axum::serve(listener, router.into_make_service_with_connect_info::<Connection>()).await
}
