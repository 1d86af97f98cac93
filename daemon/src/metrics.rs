//! The host's health, and its numbers for Prometheus.

use std::convert::Infallible;
use std::net::TcpListener;
use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use axum::extract::State;
use axum::routing::any;
use drp_enforcer::boot_clock;
use drp_logd::http::{Reply, Server};
use drp_logd::metrics::{Metric, Metrics};
use drp_protocol::reason::Reason;
use tokio::sync::Semaphore;

use crate::daemon::Daemon;

/// Why sessions cannot run as they should, if they cannot.
pub fn health(daemon: &Daemon) -> Result<(), String> {
    daemon.log.trouble().map_or(Ok(()), Err)?;
    let refusal = daemon.shared.as_ref().and_then(|shared| shared.status().refusal);
    match refusal {
        Some(refused) => Err(refused.to_string()),
        None if !daemon.relay.is_running() => Err("the relay is not running".to_owned()),
        None => Ok(()),
    }
}

pub fn gather(daemon: &Daemon) -> Metrics {
    let metrics = Metrics::default();
    let set = |metric: Metric, value: u64| metrics.set(metric, &[], value as f64);
    set(("drp_host_healthy", "Whether /healthz passes."), health(daemon).is_ok().into());
    let denials = Vec::from_iter(daemon.sessions().listed().map(|session| session.info.denials));
    set(("drp_host_sessions", "Sessions that are running."), denials.len() as u64);
    set(("drp_host_denials", "Denials to those sessions."), denials.iter().sum());
    set(("drp_host_log_entries", "Entries in the host's own log."), daemon.log.entries());
    if let Some((status, deadline)) =
        daemon.shared.as_ref().map(|shared| (shared.status(), shared.lease_deadline()))
    {
        let is_forked = status.refusal.is_some_and(|refused| refused.reason == Reason::LogForked);
        let left = deadline.saturating_sub(boot_clock()).as_secs();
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
        let page = in_turn(&daemon, |daemon| gather(daemon).render()).await;
        Reply::text(200, page + &requests.render())
    };
    let healthz = |State(daemon): State<Arc<Daemon>>| async move {
        let checked = daemon.log.unless_stalled(async { Ok(in_turn(&daemon, health).await) }).await;
        match checked.unwrap_or_else(|stalled| Err(stalled.message)) {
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

/// Whoever calls over TCP is not known, so all such callers have one share.
async fn in_turn<T: Send + 'static>(daemon: &Arc<Daemon>, work: fn(&Daemon) -> T) -> T {
    static TURNS: Semaphore = Semaphore::const_new(2);
    let turn = TURNS.acquire().await;
    let work = move |daemon: &Arc<Daemon>| {
        let _turn = turn;
        work(daemon)
    };
    daemon.blocking(work).await
}

/// Serves both over TCP, if the configuration says where.
pub fn serve(
    daemon: &Arc<Daemon>,
    listener: Option<TcpListener>,
) -> Result<impl Future<Output = Infallible> + use<>> {
    let server = listener.map(Server::from_listener).transpose()?;
    let requests = Arc::<Metrics>::default();
    let router = router(Arc::clone(daemon), Arc::clone(&requests));
    Ok(async move {
        match server {
            Some(server) => server.serve(router, requests).await,
            None => std::future::pending().await,
        }
    })
}
