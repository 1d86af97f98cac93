//! The services that the core's parts share. Each guards its own state.
//!
//! Two locks matter. The [log's](Log::lock) is held while the disk is written, so it can be held for
//! any length of time. The [registry's](Daemon::sessions) is never held while waiting for a disk, so
//! a session can always be listed, paused and ended. Whoever needs both takes the log's first.

use std::sync::{Arc, Mutex, MutexGuard};

use drp_enforcer::{BootTime, Enforcer};
use drp_fleet::Follower;
use drp_privsep::lock;
use drp_relay::Link;
use tokio::sync::Notify;

use crate::activity::Activity;
use crate::clock::Clock;
use crate::config::Config;
use crate::identity::Identity;
use crate::log::Log;
use crate::measuring::Measuring;
use crate::scopes::Scopes;
use crate::sessions::Registry;

pub struct Daemon {
    pub config: Config,
    pub identity: Arc<Identity>,
    pub clock: Arc<Clock>,
    pub log: Log,
    pub enforcer: Arc<dyn Enforcer>,
    pub kernel_hashes_programs: bool,
    pub relay: Arc<Link>,
    pub scopes: Scopes,
    pub measuring: Measuring,
    /// `None` unless the host shares a log with others.
    pub shared: Option<Follower>,
    pub activity: Activity,
    pub registry: Mutex<Registry>,
    /// Wakes the task that writes sessions' events to the log.
    pub write_now: Notify,
    /// The same, for what can wait until more has gathered.
    pub write_soon: Notify,
}

impl Daemon {
    pub fn sessions(&self) -> MutexGuard<'_, Registry> {
        self.log.not_stalling(|| lock(&self.registry))
    }

    /// In a fleet, until when sessions may run without another sync of revocations.
    pub fn sync_deadline(&self) -> Option<BootTime> {
        self.shared.as_ref().map(|shared| shared.lease_deadline().into())
    }

    /// Runs work that blocks, off the thread that serves the API.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> T + Send + 'static,
    ) -> T {
        let daemon = Arc::clone(self);
        match tokio::task::spawn_blocking(move || work(&daemon)).await {
            Ok(result) => result,
            // The runtime is shutting down, and will drop this task too.
            Err(_) => std::future::pending().await,
        }
    }
}
