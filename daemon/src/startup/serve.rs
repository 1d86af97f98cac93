//! What the core does under either enforcer: adopting the sessions that run, serving, and stopping in order.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context as _, Result};
use drp_common::verdict::Operation::{Delete, Write};
use drp_enforcer::{Decisions, Enforcer, Origins};
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::scope::{Boundary, Glob, Resource, Verb};
use drp_relay::Link;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::{background, diagnostics};
use crate::clock::Clock;
use crate::config::Config;
use crate::daemon::Daemon;
use crate::evidence::{checkpoints, intake, writer};
use crate::identity::{self, Identity};
use crate::lifecycle::adoption;
use crate::log::Log;
use crate::scopes::Scopes;
use crate::sessions::Registry;
use crate::{api, enrolment, fleet, metrics, model, revoke};

/// How long work that is under way may delay a stop. What takes longer is stuck, as on a user's
/// filesystem, and must not cost everyone their evidence.
const STOP_TIMEOUT: Duration = Duration::from_secs(60);

/// Each session can have a few requests waiting for the disk, and those must not take every thread.
const MAX_THREADS: usize = 4 * drp_common::maps::MAX_SESSIONS as usize;

/// What the core gets before it gives up its privileges, if it has any.
pub struct Prepared {
    pub config: Config,
    pub verifier_hash: String,
    pub own_boundaries: Vec<Boundary>,
    pub scraped: Option<TcpListener>,
    pub decisions: Box<dyn Decisions>,
    pub origins: Arc<dyn Origins>,
}

/// Where `/metrics` is served too, if anywhere.
pub fn listen_for_scrapes(config: &Config) -> Result<Option<TcpListener>> {
    let bind = |address: SocketAddr| {
        TcpListener::bind(address).with_context(|| format!("cannot listen at {address}"))
    };
    config.metrics.map(bind).transpose()
}

/// Serves until `until` is done. That is given the signal to terminate.
pub fn run(
    mut prepared: Prepared,
    enforcer: Arc<dyn Enforcer>,
    until: impl AsyncFnOnce(&Arc<Daemon>, Signal),
) -> Result<()> {
    let (scraped, origins) = (prepared.scraped.take(), Arc::clone(&prepared.origins));
    let _diagnostics = diagnostics::stop_blocking()?;
    let daemon =
        assemble(prepared, Arc::clone(&enforcer)).inspect_err(|_| adoption::end_all(&*enforcer));
    let daemon = Arc::new(daemon?);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(MAX_THREADS)
        .enable_all()
        .build()?;
    // If this fails, what is in the rings must stay there.
    runtime
        .block_on(async { adoption::adopt_sessions(&daemon) })
        .context("cannot adopt the sessions that are running")?;
    let outcome = runtime.block_on(async {
        let outcome = serve(Arc::clone(&daemon), scraped, origins, until).await;
        daemon.measuring.cancel_all();
        daemon.relay.hand_over().await;
        outcome
    });
    // This waits for the work that is under way, so nothing is taken in after the flush.
    runtime.shutdown_timeout(STOP_TIMEOUT);
    write_all_that_waits(&daemon)?;
    outcome
}

fn assemble(prepared: Prepared, enforcer: Arc<dyn Enforcer>) -> Result<Daemon> {
    let Prepared { config, verifier_hash, own_boundaries, decisions, .. } = prepared;
    let kind = if config.is_users { EnforcerKind::Landlock } else { EnforcerKind::Bpf };
    enrolment::prepare(&config)?;
    let identity = Arc::new(Identity::load(&config, verifier_hash, &enforcer, kind)?);
    let (clock, keyring) =
        (Arc::new(Clock::new(&config)?), identity::load_keyring(&config.state_dir)?);
    let log = Log::open(&config, Arc::clone(&identity), Arc::clone(&clock), keyring)?;
    let relay = Link::new(Arc::clone(&enforcer));
    Ok(Daemon {
        identity,
        clock,
        log,
        kernel_hashes_programs: enforcer.features()?.kernel_hashes_programs,
        registry: Mutex::new(Registry::new(Arc::clone(&enforcer), Arc::clone(&relay), decisions)),
        enforcer,
        relay,
        scopes: Scopes::new(own_boundaries),
        measuring: Default::default(),
        shared: fleet::follower(&config)?,
        activity: Default::default(),
        write_now: Default::default(),
        write_soon: Default::default(),
        config,
    })
}

async fn serve(
    daemon: Arc<Daemon>,
    scraped: Option<TcpListener>,
    origins: Arc<dyn Origins>,
    until: impl AsyncFnOnce(&Arc<Daemon>, Signal),
) -> Result<()> {
    let terminate = signal(SignalKind::terminate())?;
    let relay = daemon.relay.start().await.context("cannot start the relay")?;
    daemon.blocking(fleet::begin).await?;
    let scraped = metrics::serve(&daemon, scraped)?;
    let socket = daemon.config.socket.display();
    let listener =
        daemon.enforcer.listen().with_context(|| format!("cannot listen at {socket}"))?;

    let time =
        if daemon.clock.has_authority() { "with timestamps" } else { "UNVERIFIED_TIMESTAMP" };
    let status = format!("enforcing; platform {}, {time}", daemon.identity.platform());
    tracing::info!(%socket, "{status}");
    daemon.enforcer.announce_ready(status)?;
    let outcome: io::Result<()> = tokio::select! {
        failed = api::serve(Arc::clone(&daemon), listener.0, origins) => failed,
        failed = intake::follow(Arc::clone(&daemon)) => failed,
        never = background::write_log(Arc::clone(&daemon)) => match never {},
        never = background::watch_for_stalls(Arc::clone(&daemon)) => match never {},
        never = checkpoints::follow(Arc::clone(&daemon)) => match never {},
        never = scraped => match never {},
        never = relay => match never {},
        () = until(&daemon, terminate) => Ok(()),
    };
    Ok(outcome?)
}

fn write_all_that_waits(daemon: &Daemon) -> Result<()> {
    intake::take_in(daemon);
    daemon.log.revocations().abandon_all();
    daemon.log.with_reserve(|| {
        let log = &mut daemon.log.lock();
        let (revoked, blocked) = (revoke::log_abandoned(daemon, log), model::log_waiting(log));
        writer::flush(daemon, log).and(revoked).and(blocked)
    })?;
    adoption::note_orderly_stop(&daemon.config);
    checkpoints::stamp(daemon)?;
    fleet::anchor_own_log(daemon, None);
    Ok(())
}

/// Boundaries on the daemon's files. The paths must be free of symbolic links.
pub fn own_boundaries(secret: &[PathBuf], fixed: &[PathBuf]) -> Vec<Boundary> {
    let deny = |path: &Path, verb: Option<Verb>| Boundary {
        resource: Resource::File(Glob::literal(path.as_os_str().as_bytes()).and_below()),
        verb,
    };
    let unchanged =
        |path: &PathBuf| [Write, Delete].map(|change| deny(path, Some(Verb::Kernel(change))));
    secret.iter().map(|path| deny(path, None)).chain(fixed.iter().flat_map(unchanged)).collect()
}
