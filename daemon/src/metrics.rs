//! The host's health, and its numbers for Prometheus.

use std::convert::Infallible;
use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use axum::extract::State;
use axum::routing::any;
use drp_logd::http::{Reply, Server};
use drp_logd::metrics::{Metric, Metrics};
use drp_protocol::reason::Reason;

use crate::daemon::Daemon;
use crate::kernel::boot_clock;

/// Why sessions cannot run as they should, if they cannot.
pub fn health(daemon: &Daemon) -> Result<(), String> {
    let refusal = daemon.shared.as_ref().and_then(|shared| shared.status().refusal);
    match refusal {
        Some(refused) => Err(refused.to_string()),
        None if daemon.evidence.desk().is_log_failing => {
            Err("the log cannot be written".to_owned())
        }
        None if !daemon.relay.is_running() => Err("the relay is not running".to_owned()),
        None => Ok(()),
    }
}

pub fn gather(daemon: &Daemon) -> Metrics {
    let metrics = Metrics::default();
    let set = |metric: Metric, value: u64| metrics.set(metric, &[], value as f64);
    set(("drp_host_healthy", "Whether /healthz passes."), health(daemon).is_ok().into());
    {
        let state = daemon.lock();
        set(("drp_host_sessions", "Sessions that are running."), state.sessions.len() as u64);
        let denials = state.sessions.values().map(|session| session.info.denials).sum();
        set(("drp_host_denials", "Denials to those sessions."), denials);
        if let Ok(size) = state.ledger.size() {
            set(("drp_host_log_entries", "Entries in the host's own log."), size);
        }
    }
    if let Some((status, horizon)) =
        daemon.shared.as_ref().map(|shared| (shared.status(), shared.horizon()))
    {
        let is_forked = status.refusal.is_some_and(|refused| refused.reason == Reason::LogForked);
        let left = horizon.saturating_sub(boot_clock()).as_secs();
        set(
            (
                "drp_host_lease_seconds",
                "How long sessions may run with no word from the shared log.",
            ),
            left,
        );
        set(
            ("drp_host_shared_entries", "Entries of the shared log that have been verified."),
            status.tree_size,
        );
        set(("drp_host_shared_revocations", "Revocations among them."), status.revocations);
        set(("drp_host_shared_forked", "Whether it has contradicted itself."), is_forked.into());
        set(
            ("drp_host_anchoring_failed", "Whether the host's own log could not be anchored."),
            status.anchoring_failure.is_some().into(),
        );
    }
    metrics
}

/// The routes that are served over TCP. `requests` holds the server's own counts.
fn router(daemon: Arc<Daemon>, requests: Arc<Metrics>) -> Router {
    let metrics = |State(daemon): State<Arc<Daemon>>| async move {
        let page = daemon.blocking(|daemon| gather(daemon).render()).await;
        Reply::text(200, page + &requests.render())
    };
    let healthz = |State(daemon): State<Arc<Daemon>>| async move {
        match daemon.blocking(|daemon| health(daemon)).await {
            Ok(()) => Reply::text(200, "ok\n"),
            Err(cause) => Reply::text(503, cause + "\n"),
        }
    };
    Router::new()
        .route("/metrics", any(metrics))
        .route("/healthz", any(healthz))
        .fallback(async || Reply::text(404, "There is no such route.\n"))
        .with_state(daemon)
}

/// Serves both over TCP, if the configuration says where.
pub fn serve(daemon: &Arc<Daemon>) -> Result<impl Future<Output = Infallible> + use<>> {
    let server = daemon.config.metrics.map(Server::plain).transpose()?;
    let requests = Arc::<Metrics>::default();
    let router = router(Arc::clone(daemon), Arc::clone(&requests));
    Ok(async move {
        match server {
            Some(server) => server.serve(router, requests).await,
            None => std::future::pending().await,
        }
    })
}
