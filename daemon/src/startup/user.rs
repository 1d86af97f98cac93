//! `drpd --user`: the core and the landlock enforcer in one process, with no privileges.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt as _;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use drp_enforcer_landlock::{LandlockEnforcer, RuntimeDir, close_inherited, is_inside_session};
use drp_privsep::{drop_capabilities, root_owned};
use drp_protocol::log::Cause;
use drp_protocol::scope::Boundary;
use nix::sys::signal::SigSet;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};

use super::serve::{self, Prepared};
use crate::config::Config;
use crate::daemon::Daemon;
use crate::identity;

/// How long a daemon that is stopping may keep the next one waiting, and its sessions may take to end.
const STOP_TIMEOUT: Duration = Duration::from_secs(20);
const IDLE_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Time for a client that has just connected to be accepted.
const SETTLE: Duration = Duration::from_millis(100);

pub fn run(config: Option<&Path>, is_on_demand: bool) -> Result<()> {
    if is_on_demand {
        close_inherited();
        rustix::process::setsid()?;
    }
    ensure!(!is_inside_session(), "this is inside a session; run it outside");
    SigSet::empty().thread_set_mask()?;
    drop_capabilities()?;
    // Sessions cannot trace it anyway. This keeps its keys out of core dumps.
    nix::sys::prctl::set_dumpable(false)?;
    let (mut config, runtime) = (Config::load_for_user(config)?, RuntimeDir::of_user());
    std::env::set_current_dir("/")?;
    config.read_certificates()?;
    runtime.prepare()?;
    let Some(_lock) = lock_state(&config)? else {
        // Another launch has started one at the same moment.
        ensure!(is_on_demand, "a user daemon is running at {}", config.socket.display());
        return Ok(());
    };
    // Two with different state directories would take each other's socket.
    let turn = File::open(runtime.path())?;
    ensure!(
        turn.try_lock().is_ok(),
        "a user daemon with another state directory is using {}; stop it first",
        runtime.path().display()
    );
    let pid_file = runtime.path().join("drpd.pid");
    fs::write(&pid_file, format!("{}\n", std::process::id()))?;

    let (enforcer, reports) = LandlockEnforcer::new(&config.socket)?;
    let (enforcer, socket) = (Arc::new(enforcer), config.socket.clone());
    let prepared = Prepared {
        verifier_hash: identity::measure_executable()?,
        own_boundaries: own_boundaries(&config, &runtime)?,
        scraped: serve::listen_for_scrapes(&config)?,
        decisions: Box::new(reports),
        origins: enforcer.clone(),
        config,
    };
    let outcome = serve::run(prepared, enforcer, until_stopped_or_idle);
    drop((fs::remove_file(socket), fs::remove_file(pid_file)));
    outcome
}

/// While the result is kept, no other daemon uses the state directory. `None` if one is serving.
pub fn lock_state(config: &Config) -> Result<Option<File>> {
    let (path, began) = (&config.state_dir, Instant::now());
    let open = || {
        DirBuilder::new().recursive(true).mode(0o700).create(path).and_then(|()| File::open(path))
    };
    let directory =
        open().with_context(|| format!("cannot make {}; set XDG_STATE_HOME", path.display()))?;
    root_owned::check(path, &directory.metadata()?)?;
    while directory.try_lock().is_err() {
        if UnixStream::connect(&config.socket).is_ok() {
            return Ok(None);
        }
        ensure!(
            began.elapsed() < STOP_TIMEOUT,
            "another drpd is using {}, and does not listen at {}; stop it, or give both the same XDG_RUNTIME_DIR",
            path.display(),
            config.socket.display()
        );
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(Some(directory))
}

/// A session has its user's rights, so only these keep it from the daemon.
fn own_boundaries(config: &Config, runtime: &RuntimeDir) -> Result<Vec<Boundary>> {
    let daemon = std::env::current_exe()?;
    // The next supervisor is a copy of `drpctl`, and the next daemon trusts what `key.pub` leads to.
    let fixed = [
        runtime.path().to_owned(),
        config.trust_dir.clone(),
        config.trust_dir.join("key.pub"),
        config.trust_dir.join("drpd.toml"),
        daemon.with_file_name("drpctl"),
        daemon,
    ];
    let secret = [config.state_dir.clone(), runtime.private()];
    let (mut links, resolved) = (Vec::new(), |path: &PathBuf| real_path(path));
    secret.iter().chain(&fixed).for_each(|path| collect_links(path, &mut links));
    links.extend(fixed.iter().map(resolved));
    Ok(serve::own_boundaries(&secret.each_ref().map(resolved), &links))
}

/// The path without symbolic links, as far as it exists.
fn real_path(path: &Path) -> PathBuf {
    let in_parent = || Some(real_path(path.parent()?).join(path.file_name()?));
    path.canonicalize().ok().or_else(in_parent).unwrap_or_else(|| path.to_owned())
}

/// Adds each symbolic link on the way to `path`. A session that replaced one would lead the next daemon to
/// files of its own.
fn collect_links(path: &Path, links: &mut Vec<PathBuf>) {
    for link in path.ancestors() {
        let (Ok(target), Some(parent), Some(name)) =
            (link.read_link(), link.parent(), link.file_name())
        else {
            continue;
        };
        let parent = real_path(parent);
        if !links.contains(&parent.join(name)) {
            links.push(parent.join(name));
            collect_links(&parent.join(target), links);
        }
    }
}

async fn until_stopped_or_idle(daemon: &Arc<Daemon>, mut terminate: Signal) {
    let interrupted = async {
        match signal(SignalKind::interrupt()) {
            Ok(mut interrupt) => drop(interrupt.recv().await),
            Err(_) => std::future::pending().await,
        }
    };
    tokio::select! {
        () = until_idle(daemon) => return tracing::info!("stopping, since it is idle"),
        _ = terminate.recv() => {}
        () = interrupted => {}
    }
    // No later daemon could adopt them, so their ends are logged now.
    tracing::info!("stopping, and ending every session");
    let end_all = async {
        while quiet_total(daemon).await.is_none() {
            let halt = |daemon: &Arc<Daemon>| {
                let mut sessions = daemon.sessions();
                let running = Vec::from_iter(sessions.running().map(|session| session.sandbox.id));
                drop(sessions.halt_all(&running, Cause::Stopped));
                sessions.all().next().is_none()
            };
            let are_gone = daemon.blocking(halt).await;
            // Their launchers ask how they ended.
            sleep(SETTLE).await;
            if are_gone {
                break;
            }
        }
    };
    drop(timeout(STOP_TIMEOUT, end_all).await);
}

async fn until_idle(daemon: &Arc<Daemon>) {
    let (limit, socket) =
        (Duration::from_secs(daemon.config.idle_seconds.into()), &daemon.config.socket);
    let (mut seen, mut since) = (None, Instant::now());
    loop {
        sleep(IDLE_CHECK_INTERVAL).await;
        let now = quiet_total(daemon).await;
        if now.is_none() || now != seen || limit.is_zero() {
            (seen, since) = (now, Instant::now());
        } else if since.elapsed() >= limit {
            // A client that finds no socket starts another daemon. One that was quicker is still served.
            let hidden = RuntimeDir::of_socket(socket).private().join("api");
            drop(fs::rename(socket, &hidden));
            sleep(SETTLE).await;
            if quiet_total(daemon).await == seen {
                return;
            }
            drop(fs::rename(hidden, socket));
        }
    }
}

/// How many connections there have been, unless there is work under way.
async fn quiet_total(daemon: &Arc<Daemon>) -> Option<u64> {
    let has_work = |daemon: &Arc<Daemon>| {
        let mut sessions = daemon.sessions();
        sessions.all().next().is_some() || !sessions.rehearsals().is_empty()
    };
    if daemon.blocking(has_work).await { None } else { daemon.activity.total_if_quiet() }
}
