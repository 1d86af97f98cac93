//! Watching a session until something ends it, and seeing that end through to the log.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use drp_enforcer::SandboxId;
use drp_protocol::digest::Digest;
use drp_protocol::log::Cause;
use drp_protocol::model::Changes;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::sync::Semaphore;
use tokio::time::sleep;

use crate::daemon::Daemon;
use crate::evidence::writer;
use crate::model::{self, Found, Watch};
use crate::readiness;
use crate::sessions::Session;

/// What ends a session, besides being halted.
pub struct EndsWith {
    /// The pidfds of its first process and of its launcher. It ends when either does, or at once if
    /// there are none.
    pub exits: Vec<OwnedFd>,
    /// On the boot clock.
    pub deadline: Duration,
    /// It ends when this sees its model or instructions change.
    pub watch: Option<Watch>,
}

/// Puts a session in the registry, and supervises it. The future says whether the relay serves it,
/// or need not.
pub fn begin(
    daemon: &Arc<Daemon>,
    session: Session,
    ends_with: EndsWith,
) -> impl Future<Output = bool> + use<> {
    let supervised = Supervised {
        daemon: Arc::clone(daemon),
        id: session.sandbox.id,
        receipt: session.info.delegation_id,
        lineage: Arc::clone(&session.receipt.lineage),
        uid: session.info.uid,
        is_sub_agent: session.info.parent_session.is_some(),
    };
    let is_relayed = daemon.sessions().add(session);
    tokio::spawn(supervised.run(ends_with));
    is_relayed
}

struct Supervised {
    daemon: Arc<Daemon>,
    id: SandboxId,
    receipt: Digest,
    lineage: Arc<[Digest]>,
    uid: u32,
    is_sub_agent: bool,
}

impl Supervised {
    async fn run(self, EndsWith { exits, deadline, watch }: EndsWith) {
        let (daemon, id, mut found) = (&self.daemon, self.id, None);
        let drift = async {
            let Some(watch) = &watch else { return std::future::pending().await };
            found = Some(watch.change().await?);
            Ok(Cause::Drifted)
        };
        let cause = tokio::select! {
            biased;
            cause = self.exit_or_expiry(&exits, deadline) => cause,
            cause = drift => cause,
        };
        let cause = cause.unwrap_or_else(|error| {
            tracing::error!("cannot watch a session, so it is ended: {error}");
            Cause::Failed
        });
        while daemon.blocking(move |daemon| daemon.sessions().halt(id, cause)).await.is_err() {
            sleep(Duration::from_secs(1)).await;
        }
        self.block_receipt(found.as_ref()).await;
        // `halt` has told the relay. This waits until it has been heard.
        daemon.relay.close(id, true).await;
        dissolve(daemon, id).await;
        // A session can be shorter than the time between two looks.
        if let (Some(watch), None) = (&watch, &found) {
            found = watch.look().await.ok();
            self.block_receipt(found.as_ref()).await;
        }
        self.finish(found.map(|found| found.changed).or(watch.is_none().then(Changes::default)))
            .await;
    }

    async fn exit_or_expiry(&self, exits: &[OwnedFd], deadline: Duration) -> io::Result<Cause> {
        let (cause, lineage) = (wait_for_end(exits, deadline).await?, Arc::clone(&self.lineage));
        if self.is_sub_agent
            && self.daemon.blocking(move |daemon| outlives_launcher(daemon, &lineage)).await
        {
            return wait_for_end(&exits[..exits.len().min(1)], deadline).await;
        }
        Ok(cause)
    }

    async fn block_receipt(&self, found: Option<&Found>) {
        if let Some(drift) = found.and_then(|found| found.drift.clone()) {
            let (receipt, uid) = (self.receipt, self.uid);
            self.with_log(move |daemon| model::block(&mut daemon.log.lock(), receipt, uid, drift))
                .await;
        }
    }

    /// Logs the last decisions and the end, and then tells those who wait. They are not kept waiting
    /// for a disk that does not answer.
    async fn finish(&self, changed: Option<Changes>) {
        let id = self.id;
        let closed = self.daemon.blocking(move |daemon| daemon.sessions().close(id, changed)).await;
        let Ok((session, ending)) = closed else {
            return self.with_log(move |daemon| writer::forget(daemon, id)).await;
        };
        let catch_up = async {
            self.with_log(move |daemon| writer::catch_up(daemon, id)).await;
            Ok(())
        };
        drop(self.daemon.log.unless_stalled(catch_up).await);
        self.daemon.write_now.notify_one();
        tracing::info!(session = session.session_id, ?ending, "ended");
        session.announce(ending);
    }

    /// Sessions take turns at this, so that however many end, few threads wait for the disk.
    async fn with_log(&self, work: impl FnOnce(&Daemon) + Send + 'static) {
        static TURNS: Semaphore = Semaphore::const_new(2);
        let turn = TURNS.acquire().await;
        self.daemon
            .blocking(move |daemon| {
                let _turn = turn;
                work(daemon);
            })
            .await;
    }
}

/// Whether a sub-agent's launcher was ended by a revocation. If that cascades, it ends the sub-agent itself.
pub fn outlives_launcher(daemon: &Daemon, lineage: &[Digest]) -> bool {
    lineage.iter().any(|&id| matches!(daemon.log.revocations().of(id), Ok(Some(_))))
}

/// Waits until a sandbox that has been killed is empty, and dissolves it.
pub async fn dissolve(daemon: &Arc<Daemon>, id: SandboxId) {
    let attempt = move |daemon: &Arc<Daemon>| daemon.enforcer.dissolve(id) == Ok(true);
    if daemon.blocking(attempt).await {
        return;
    }
    // A socket maker may have joined since the others were killed.
    drop(daemon.blocking(move |daemon| daemon.enforcer.kill(id)).await);
    let mut pause = Duration::from_millis(1);
    while !daemon.blocking(attempt).await {
        sleep(pause).await;
        pause = (2 * pause).min(Duration::from_millis(250));
    }
}

pub async fn wait_for_end(exits: &[OwnedFd], deadline: Duration) -> io::Result<Cause> {
    let exits: Vec<_> =
        exits.iter().map(|exit| readiness::watch(exit.try_clone()?)).collect::<io::Result<_>>()?;
    let (Some(leader), Some(launcher)) = (exits.first(), exits.last()) else {
        return Ok(Cause::Exited);
    };
    // Tokio's timers stand still while the machine is suspended. The boot clock does not.
    let timer =
        timerfd_create(TimerfdClockId::Boottime, TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK)?;
    let it_value = deadline.max(Duration::from_nanos(1)).try_into().map_err(io::Error::other)?;
    timerfd_settime(
        &timer,
        TimerfdTimerFlags::ABSTIME,
        &Itimerspec { it_interval: Timespec::default(), it_value },
    )?;
    let timer = readiness::watch(timer)?;
    tokio::select! {
        biased;
        expired = timer.readable() => expired.map(|_| Cause::Expired),
        exited = leader.readable() => exited.map(|_| Cause::Exited),
        exited = launcher.readable() => exited.map(|_| Cause::Exited),
    }
}
