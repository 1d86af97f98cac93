//! Taking decisions in as they come.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::daemon::Daemon;
use crate::readiness;

/// The pause after an intake that was not busy, which lets one write to the disk carry many entries.
pub const GATHER: Duration = Duration::from_millis(20);
const BUSY: usize = 500;

pub async fn follow(daemon: Arc<Daemon>) -> io::Result<()> {
    let [denials, allowed] = daemon.sessions().decision_signals()?;
    let (denials, allowed) = (readiness::watch(denials)?, readiness::watch(allowed)?);
    loop {
        if daemon.blocking(|daemon| take_in(daemon)).await < BUSY {
            tokio::time::sleep(GATHER).await;
            tokio::select! {
                ready = denials.readable() => ready?.clear_ready(),
                ready = allowed.readable() => ready?.clear_ready(),
                () = daemon.relay.decided() => {}
            }
        }
    }
}

/// Files what has been decided so far, and says how much that was.
pub fn take_in(daemon: &Daemon) -> usize {
    let taken = daemon.sessions().take_in();
    daemon.write_now.notify_one();
    taken
}
