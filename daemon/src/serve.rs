//! Starting the daemon, and running it until it is told to stop.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::AsFd as _;
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::fs::{FileTypeExt as _, PermissionsExt as _};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use drp_common::verdict::Operation::{Delete, Write};
use drp_ledger::Ledger;
use drp_protocol::api::Hashing;
use drp_protocol::scope::{Boundary, Glob, Resource, Verb};
use rustix::process::{Resource as Limit, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::net::UnixSocket;
use tokio::signal::unix::{SignalKind, signal};

use crate::clock::Clock;
use crate::config::Config;
use crate::daemon::{Daemon, State};
use crate::evidence::{self, Evidence, writer};
use crate::hashing::{Digests, Tickets};
use crate::identity::{self, Identity};
use crate::kernel::Rings;
use crate::launch::Scopes;
use crate::model::Measuring;
use crate::relay::link::Link;
use crate::startup::{self, Diagnostics, Enforcing, HostLock};
use crate::tool_calls::clients::Clients;
use crate::{api, caller, checkpoints, files, fleet, metrics, model, readiness, recovery};

pub fn run(config: Option<&Path>) -> Result<()> {
    let config = Config::load(config)?;
    ensure!(
        rustix::process::geteuid().is_root(),
        "the daemon needs root; start it with sudo or systemd"
    );
    prepare_process()?;

    let _lock = HostLock::take(&config.socket)?;
    files::own_directory(&config.state_dir, 0o700)?;
    files::own_directory(config.socket.parent().unwrap_or(&config.socket), 0o755)?;
    let identity = Identity::load(&config)?;
    let ledger = Ledger::open(&config.log_path())
        .with_context(|| format!("cannot open the log {}", config.log_path().display()))?;
    let (clock, keyring) = (Clock::new(&config)?, identity::load_keyring(&config.state_dir)?);
    // A damaged entry is for `drpctl log --verify` to find, and must not keep the daemon down.
    let latest_time = ledger.last().ok().flatten().map(|last| last.timestamp).unwrap_or_default();
    let acknowledgement = ledger.acknowledgement().ok().flatten();
    let shared = fleet::follower(&config)?;
    let Enforcing { kernel, hashing, diagnostics } = startup::enforce(&config)?;
    let digests =
        (hashing == Hashing::Daemon || config.hash_in_daemon).then(Digests::open).transpose()?;

    let state = Mutex::new(State {
        ledger,
        keyring,
        latest_time,
        kernel,
        sessions: Default::default(),
        ended: Default::default(),
        unlogged_revocations: Default::default(),
        unlogged_drifts: Default::default(),
    });
    let daemon = Daemon {
        scopes: Scopes::new(own_boundaries(&config)?),
        config,
        identity,
        digests,
        tickets: Arc::new(Tickets::open()?),
        clients: Arc::new(Clients::open()?),
        measuring: Measuring::default(),
        rehearsals: Default::default(),
        relay: Link::default(),
        clock,
        shared,
        evidence: Evidence::new(Rings::open()?),
        acknowledgement: Mutex::new(acknowledgement),
        state,
    };
    let (daemon, runtime) =
        (Arc::new(daemon), tokio::runtime::Builder::new_current_thread().enable_all().build()?);
    let adopt = async { recovery::adopt_sessions(&daemon) };
    // If this fails, what is in the rings must stay there.
    runtime.block_on(adopt).context("cannot adopt the sessions that are running")?;
    let outcome = runtime.block_on(serve(Arc::clone(&daemon), diagnostics));
    daemon.relay.hang_up();
    daemon.measuring.call_off();
    // This waits for the work that is under way, so nothing is taken in after the flush. What takes
    // longer is stuck, as on a user's filesystem, and must not cost everyone their evidence.
    runtime.shutdown_timeout(Duration::from_secs(60));
    evidence::take_in(&daemon);
    let blocked = model::log_waiting(&daemon, &mut daemon.lock());
    writer::flush(&daemon, &mut daemon.lock()).and(blocked)?;
    recovery::note_orderly_stop(&daemon.config);
    checkpoints::stamp(&daemon)?;
    fleet::anchor_own_log(&daemon, None);
    outcome
}

pub fn prepare_process() -> Result<()> {
    tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).init();
    // After a panic the state cannot be trusted. Sessions stay confined, and a restart adopts them.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    rustix::process::umask(0o022.into());
    // Each session takes three descriptors, and each connection in the relay two.
    let Rlimit { maximum, .. } = getrlimit(Limit::Nofile);
    Ok(setrlimit(Limit::Nofile, Rlimit { current: maximum, maximum })?)
}

async fn serve(daemon: Arc<Daemon>, diagnostics: Diagnostics) -> Result<()> {
    let (started, is_started) = tokio::sync::oneshot::channel();
    let mut relay =
        std::pin::pin!(daemon.relay.supervise(daemon.config.relay_user.as_deref(), started));
    tokio::select! {
        failure = &mut relay => return Err(failure),
        Ok(()) = is_started => {}
    }
    daemon.blocking(fleet::begin).await?;
    let scraped = metrics::serve(&daemon)?;
    let socket = daemon.config.socket.clone();
    let listener = listen(&socket, &daemon.clients)
        .with_context(|| format!("cannot listen at {}", socket.display()))?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let service = api::router(Arc::clone(&daemon))
        .into_make_service_with_connect_info::<caller::Connection>();

    let time =
        if daemon.clock.has_authority() { "with timestamps" } else { "UNVERIFIED_TIMESTAMP" };
    let status = format!("enforcing; platform {}, {time}", daemon.identity.platform());
    tracing::info!(socket = %socket.display(), "{status}");
    sd_notify::notify(&[NotifyState::Ready, NotifyState::Status(&status)])?;
    tokio::select! {
        failed = axum::serve(listener, service) => failed?,
        failed = evidence::follow(Arc::clone(&daemon)) => failed?,
        never = writer::follow(Arc::clone(&daemon)) => match never {},
        never = checkpoints::follow(Arc::clone(&daemon)) => match never {},
        never = scraped => match never {},
        failure = relay => return Err(failure),
        failed = forward(diagnostics) => failed?,
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping; running sessions stay confined");
    Ok(fs::remove_file(socket)?)
}

/// Anyone may connect: what a caller may do depends on its credentials.
fn listen(path: &Path, clients: &Arc<Clients>) -> Result<caller::Listener> {
    if fs::symlink_metadata(path).is_ok_and(|stale| stale.file_type().is_socket()) {
        fs::remove_file(path)?;
    }
    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    caller::Listener::new(socket, Arc::clone(clients))
}

async fn forward(mut diagnostics: Diagnostics) -> io::Result<()> {
    let signal = readiness::watch(diagnostics.as_fd().try_clone_to_owned()?)?;
    loop {
        signal.readable().await?.clear_ready();
        diagnostics.flush();
    }
}

/// Boundaries on the daemon's files, wherever the configuration and symbolic links put them.
fn own_boundaries(config: &Config) -> Result<Vec<Boundary>> {
    files::own_directory(&config.trust_dir, 0o755)?;
    let tree = |path: &Path| {
        let glob = Glob::literal(fs::canonicalize(path)?.as_os_str().as_bytes());
        io::Result::Ok(Resource::File(glob.and_below()))
    };
    let mut boundaries = vec![Boundary { resource: tree(&config.state_dir)?, verb: None }];
    for resource in [tree(&config.trust_dir)?, tree(&std::env::current_exe()?)?] {
        let deny = |operation| Boundary {
            resource: resource.clone(),
            verb: Some(Verb::Kernel(operation)),
        };
        boundaries.extend([Write, Delete].map(deny));
    }
    Ok(boundaries)
}
