//! The host's health, and its numbers for Prometheus.

use std::convert::Infallible;
use std::sync::Arc;

use anyhow::Result;
use drp_logd::http::{Reply, Request, Server, Service};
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

struct Scraped {
    daemon: Arc<Daemon>,
    requests: Metrics,
}

impl Service for Scraped {
    fn metrics(&self) -> &Metrics {
        &self.requests
    }

    async fn respond(self: Arc<Self>, request: Request) -> Reply {
        let own = self.requests.render();
        let answer = move |daemon: &Arc<Daemon>| match request.path.as_str() {
            "/metrics" => Reply::text(200, gather(daemon).render() + &own),
            "/healthz" => health(daemon)
                .map_or_else(|cause| Reply::text(503, cause + "\n"), |()| Reply::text(200, "ok\n")),
            _ => Reply::text(404, "There is no such route.\n"),
        };
        self.daemon.blocking(answer).await
    }
}

/// Serves both over TCP, if the configuration says where.
pub fn serve(daemon: &Arc<Daemon>) -> Result<impl Future<Output = Infallible> + use<>> {
    let server = daemon.config.metrics.map(Server::plain).transpose()?;
    let service = Arc::new(Scraped { daemon: Arc::clone(daemon), requests: Metrics::default() });
    Ok(async move {
        match server {
            Some(server) => server.run(service).await,
            None => std::future::pending().await,
        }
    })
}
