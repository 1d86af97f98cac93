//! Having the log's checkpoint stamped, which stamps every entry below it.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use drp_privsep::lock;
use drp_protocol::reason::Refused;

use super::degraded;
use crate::daemon::Daemon;
use crate::errors::log_failure;

/// How soon an authority that has failed is asked again.
const RETRY: Duration = Duration::from_secs(10);

pub async fn follow(daemon: Arc<Daemon>) -> Infallible {
    let Some(interval) = daemon.config.timestamps.as_ref().map(|config| config.interval()) else {
        return std::future::pending().await;
    };
    loop {
        // A failure has been reported.
        drop(daemon.blocking(|daemon| stamp(daemon)).await);
        let is_failing = daemon.clock.failure().is_some();
        tokio::time::sleep(if is_failing { interval.min(RETRY) } else { interval }).await;
    }
}

/// Has the log stamped as it is now, if that can be done and has not been. Returns its size.
pub fn stamp(daemon: &Daemon) -> Result<u64, Refused> {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = lock(&ONE_AT_A_TIME);
    let (size, checkpoint) = {
        let log = daemon.log.lock();
        let ledger = log.ledger();
        let size = ledger.size().map_err(log_failure)?;
        (size, ledger.checkpoint(size, &daemon.identity.log_key).map_err(log_failure)?)
    };
    let is_wanted = checkpoint.timestamp_token.is_none()
        || daemon.clock.failure().is_some()
        || !daemon.clock.is_carried();
    if is_wanted
        && daemon.clock.has_authority()
        && let Ok(token) = daemon.clock.stamp(&checkpoint.note)
    {
        // If the log cannot keep it, it is asked for again.
        drop(
            daemon
                .log
                .lock()
                .ledger()
                .keep_stamp(size, &checkpoint.note, &token)
                .map_err(log_failure),
        );
    }
    degraded::enforce(daemon);
    Ok(size)
}
