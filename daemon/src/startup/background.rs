//! The core's work that no request starts: writing the log, and noticing when that has stopped.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use drp_protocol::reason::Refused;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::approvals::syscalls;
use crate::daemon::Daemon;
use crate::evidence::intake::GATHER;
use crate::evidence::{degraded, writer};
use crate::{model, revoke};

const RETRY_DELAY: Duration = Duration::from_secs(1);
/// How often repeats are logged, and reserved space is refilled.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(30);
const STALL_CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub async fn write_log(daemon: Arc<Daemon>) -> Infallible {
    let mut upkeep = interval(UPKEEP_INTERVAL);
    upkeep.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let is_upkeep_due = tokio::select! {
            biased;
            _ = upkeep.tick() => true,
            () = daemon.write_now.notified() => false,
            () = daemon.write_soon.notified() => {
                sleep(GATHER).await;
                false
            }
        };
        match daemon.blocking(move |daemon| write_once(daemon, is_upkeep_due)).await {
            Ok(0) => continue,
            Ok(_) => {}
            Err(_) => sleep(RETRY_DELAY).await,
        }
        daemon.write_now.notify_one();
    }
}

fn write_once(daemon: &Daemon, is_upkeep_due: bool) -> Result<usize, Refused> {
    let log = &mut daemon.log.lock();
    // These are kept if they fail. A revocation goes before the ends that it has caused.
    drop(revoke::log_abandoned(daemon, log));
    if is_upkeep_due {
        writer::gather_repeats(daemon, false);
        drop(model::log_waiting(log));
        log.refill_reserves();
    }
    let written = writer::write_batch(daemon, log);
    syscalls::advance(daemon, log);
    degraded::enforce(daemon);
    written
}

/// While the writer is stuck, this pauses and ends sessions in its place.
pub async fn watch_for_stalls(daemon: Arc<Daemon>) -> Infallible {
    let mut was_stalled = false;
    loop {
        sleep(STALL_CHECK_INTERVAL).await;
        let is_stalled = daemon.log.is_stalled();
        if is_stalled && !was_stalled {
            tracing::error!("{}", crate::log::stalled().message);
        }
        if is_stalled || was_stalled {
            daemon.blocking(|daemon| degraded::enforce(daemon)).await;
            daemon.write_now.notify_one();
        }
        was_stalled = is_stalled;
    }
}
