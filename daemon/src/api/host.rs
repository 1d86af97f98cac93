//! The routes for the host's status and health.

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use axum::{Json, Router};
use drp_fleet::Follower;
use drp_protocol::api::{Hashing, Status};
use drp_tee::binding::NO_MODEL;

use super::connections::{Caller, Peer};
use super::shares::Lane;
use crate::daemon::Daemon;
use crate::evidence::degraded;
use crate::metrics;

const OPENAPI: &str = include_str!("../../../docs/openapi.json");

pub fn routes() -> Router {
    Router::new()
        .route(
            "/v1/status",
            get(async |peer: Peer| {
                Json(peer.turn(Lane::Status).await.run(|daemon| status(daemon)).await)
            }),
        )
        .route("/v1/openapi.json", get(async || ([(CONTENT_TYPE, "application/json")], OPENAPI)))
        .route("/healthz", get(health))
        .route("/metrics", get(scrape))
}

fn status(daemon: &Daemon) -> Status {
    let identity = &daemon.identity;
    Status {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        platform: identity.platform().to_owned(),
        enforcer: identity.enforcer,
        time_status: daemon.clock.read().status,
        verifier_hash: identity.verifier_hash.clone(),
        mrenclave: identity.mrenclave(NO_MODEL),
        public_key: identity.key.public(),
        program_hashing: if daemon.kernel_hashes_programs { Hashing::Ima } else { Hashing::Daemon },
        relay: daemon.relay.is_running(),
        timestamp_failure: daemon.clock.failure().map(|(_, why)| why),
        degraded: degraded::in_force(daemon),
        shared_log: daemon.shared.as_ref().map(Follower::status),
        guards_ipc_and_namespaces: true,
    }
}

async fn health(caller: Caller) -> (StatusCode, String) {
    let check =
        async { Ok(caller.turn(Lane::Status).await.run(|daemon| metrics::health(daemon)).await) };
    match caller.unless_stalled(check).await.unwrap_or_else(|stalled| Err(stalled.message)) {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
    }
}

async fn scrape(caller: Caller) -> String {
    caller.turn(Lane::Status).await.run(|daemon| metrics::gather(daemon).render()).await
}
