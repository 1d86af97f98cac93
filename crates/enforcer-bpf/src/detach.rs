//! Taking drp out of the kernel.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use drp_common::cgroups::HIERARCHY;

use crate::cgroup::{Cgroup, roots};
use crate::kernel::pins;
use crate::startup::HostLock;

/// How long killed processes may take to go.
const KILL_TIMEOUT: Duration = Duration::from_secs(60);

/// Kills every session, and then detaches the programs. Returns the sessions' names, or `None` if
/// nothing was attached. `socket` is where a daemon would listen.
pub fn detach(socket: &Path) -> Result<Option<Vec<String>>> {
    let is_attached =
        Path::new(pins::DIRECTORY).try_exists().context("this needs root; run it with sudo")?;
    if !is_attached && roots::existing().next().is_none() {
        return Ok(None);
    }
    // Only the host's own root cgroup has no type.
    ensure!(
        roots::existing().next().is_some() || !Path::new(HIERARCHY).join("cgroup.type").exists(),
        "the sessions cannot be seen from this cgroup namespace; run this on the host"
    );
    let _no_daemon = HostLock::take(socket)?;
    let (sessions, began) = (Cgroup::existing()?, Instant::now());
    for (name, session) in &sessions {
        session.kill().with_context(|| format!("cannot end session {name}"))?;
        while !session.try_remove() {
            ensure!(began.elapsed() < KILL_TIMEOUT, "session {name} has not ended; try again");
            std::thread::sleep(Duration::from_millis(10));
        }
    }
    fs::remove_dir_all(pins::DIRECTORY)
        .with_context(|| format!("cannot remove {}", pins::DIRECTORY))?;
    roots::release().context("cannot remove the cgroup for sessions")?;
    Ok(Some(sessions.into_iter().map(|(name, _)| name).collect()))
}
