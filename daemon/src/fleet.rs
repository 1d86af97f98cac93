//! This host among others (sections 11.1 and 11.4): it anchors receipts in the shared log, ends the
//! sessions that are revoked there, and runs nothing while it cannot tell.
//!
//! The log is never asked under the daemon's lock. A revocation is in the follower's cache before
//! the lock is taken to end its sessions, and a launch reads that cache under the lock, so neither
//! can pass the other.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use drp_fleet::{Boot, Client, Follower};
use drp_ledger::Ledger;
use drp_protocol::api::RevokeRequest;
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::log::{Cause, Event};
use drp_protocol::reason::Refused;
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::{self, Known, Revocation};
use drp_protocol::signed::Signed;
use jiff::Timestamp;

use crate::config::Config;
use crate::daemon::{Daemon, State, anchored_receipt, log_failure};
use crate::kernel::boot_clock;
use crate::{approvals, revoke, session};

/// The longest pause after a failure. The first is a hundredth of that.
const RETRY: Duration = Duration::from_secs(5);

pub fn follower(config: &Config) -> Result<Option<Follower>> {
    let Some(log) = &config.log else { return Ok(None) };
    let roots = log.roots.as_deref().map(drp_logd::config::read_roots).transpose()?;
    let client = Client::new(&log.urls, roots.as_ref(), log.signers()?)?;
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id")
        .context("cannot read the boot's id")?;
    Ok(Some(Follower::open(
        &config.state_dir,
        client,
        log.max_age(),
        Boot { id, clock: boot_clock },
    )?))
}

/// Brings the adopted sessions up to date, and goes on doing so. The threads may wait on the network
/// for long, so the daemon stops without them.
pub fn begin(daemon: &Arc<Daemon>) -> Result<()> {
    let Some(config) = &daemon.config.log else {
        renew(daemon, &mut daemon.lock());
        return Ok(());
    };
    let running =
        Vec::from_iter(daemon.lock().sessions.values().flat_map(|one| one.lineage.clone()));
    end_revoked(daemon, &running);
    update(daemon, false);

    let (mut pause, mut anchored, interval) = (Duration::ZERO, None, config.interval());
    repeat(daemon, move |daemon| {
        pause = if update(daemon, true) {
            Duration::ZERO
        } else {
            (pause * 2).clamp(RETRY / 100, RETRY)
        };
        pause
    })?;
    // The kernel refuses a session at its horizon. This ends it.
    repeat(daemon, |daemon| {
        renew(daemon, &mut daemon.lock());
        Duration::from_secs(1)
    })?;
    repeat(daemon, |daemon| {
        approvals::consume_in_fleet(daemon);
        Duration::from_secs(1)
    })?;
    repeat(daemon, move |daemon| {
        anchored = anchor_own_log(daemon, anchored);
        interval
    })
}

/// Runs `work` for ever, with the pauses that it returns.
fn repeat(
    daemon: &Arc<Daemon>,
    mut work: impl FnMut(&Daemon) -> Duration + Send + 'static,
) -> Result<()> {
    let (daemon, runtime) = (Arc::clone(daemon), tokio::runtime::Handle::current());
    let run = move || {
        let _context = runtime.enter();
        loop {
            std::thread::sleep(work(&daemon));
        }
    };
    Ok(std::thread::Builder::new().spawn(run).map(drop)?)
}

/// Says whether the log answered, and was believed.
fn update(daemon: &Daemon, waits: bool) -> bool {
    let Some(shared) = &daemon.shared else { return false };
    let before = shared.status();
    // After a failure, the lease is renewed as soon as it can be.
    let wait =
        if waits && before.failure.is_none() { shared.longest_wait() } else { Duration::ZERO };
    let outcome = shared.update(wait, |receipts| end_revoked(daemon, receipts));
    renew(daemon, &mut daemon.lock());
    match &outcome {
        Err(refused) if before.failure.as_ref() != Some(&refused.message) => {
            tracing::error!("{refused}")
        }
        Ok(()) if before.failure.is_some() => tracing::info!("the shared log answers again"),
        _ => {}
    }
    outcome.is_ok()
}

/// Moves each session's horizon to where the log has earned it, and ends them all if that is past.
fn renew(daemon: &Daemon, state: &mut State) {
    let horizon = daemon.shared.as_ref().map(Follower::horizon);
    let running = state.sessions.iter().filter(|(_, session)| !session.is_halted());
    for cgroup in Vec::from_iter(running.map(|(&cgroup, _)| cgroup)) {
        let is_set = state.kernel.set_horizon(cgroup, horizon).is_ok();
        if !is_set || horizon.is_some_and(|horizon| horizon <= boot_clock()) {
            // A failure has been reported.
            drop(session::halt(daemon, state, cgroup, Cause::Unconfirmed));
        }
    }
}

/// Takes over the revocations of these receipts, as far as they concern this host.
fn end_revoked(daemon: &Daemon, receipts: &[Digest]) {
    for &id in BTreeSet::from_iter(receipts) {
        let Err(refused) = take_over(daemon, id) else { continue };
        tracing::error!(receipt = %id, "a revocation from the shared log was not taken over: {refused}");
        // It is not fetched again, so whatever it may have been meant for must not run on.
        let state = &mut *daemon.lock();
        let meant = state.sessions.iter().filter(|(_, session)| session.lineage.contains(&id));
        for cgroup in Vec::from_iter(meant.map(|(&cgroup, _)| cgroup)) {
            drop(session::halt(daemon, state, cgroup, Cause::Unconfirmed));
        }
    }
}

fn take_over(daemon: &Daemon, id: Digest) -> Result<(), Refused> {
    let (known, uid) = {
        let state = &*daemon.lock();
        let running = state.sessions.values().find(|session| session.lineage.contains(&id));
        let (known, uid) = match running {
            Some(session) => (session.info.delegation_id, session.info.uid),
            None => match state.find(Event::RECEIPT, id)? {
                Some(anchored) => (id, anchored.payload.uid),
                None => return Ok(()),
            },
        };
        (anchored_receipt(&state.ledger, known)?, uid)
    };
    let (Some(shared), Some(named)) = (&daemon.shared, known.lineage().find(|one| one.id() == id))
    else {
        return Ok(());
    };
    // One that does not verify is refused below.
    let found = shared.revocation_of(named)?.or(shared.revocations(id)?.pop());
    let Some(revocation) = found else { return Ok(()) };
    let request = RevokeRequest { revocation, receipt: Some(json::canonical(&named.to_json())) };
    revoke::halt_and_anchor(daemon, uid, &request, revoke::Stamp::Later)?.0.map(drop)
}

/// The revocation that holds for a receipt, on this host or in the fleet.
pub fn revocation_for(
    daemon: &Daemon,
    state: &State,
    receipt: &Receipt,
) -> Result<Option<Signed<Revocation>>, Refused> {
    let own = state.revocation_for(receipt)?;
    let (None, Some(shared)) = (&own, &daemon.shared) else { return Ok(own) };
    let look_up = |id: Digest| {
        let named = receipt.lineage().find(|one| one.id() == id);
        let revocation = named.map(|one| shared.revocation_of(one)).transpose()?.flatten();
        Ok(Known { is_anchored: state.find(Event::RECEIPT, id)?.is_some(), revocation })
    };
    revocation::holding(receipt, look_up)
}

/// Anchors an authentic receipt in the shared log, unless this host has before.
pub fn anchor(daemon: &Daemon, receipt: &Receipt) -> Result<(), Refused> {
    match &daemon.shared {
        Some(shared) if !shared.has_anchored(receipt.id())? => {
            shared.anchor(receipt, |receipts| end_revoked(daemon, receipts))
        }
        _ => Ok(()),
    }
}

/// When the revocations were last fetched, unless that is too long ago for anything to run.
pub fn check_current(daemon: &Daemon) -> Result<Option<Timestamp>, Refused> {
    let Some(status) = daemon.shared.as_ref().map(Follower::status) else { return Ok(None) };
    status.refusal.map_or(Ok(status.updated_at), Err)
}

/// Anchors the checkpoint of this host's own log, unless it still has the size that was `anchored`.
pub fn anchor_own_log(daemon: &Daemon, anchored: Option<u64>) -> Option<u64> {
    let anchor = |shared: &Follower| {
        let own = Ledger::open_reader(&daemon.config.log_path()).map_err(log_failure)?;
        match own.size().map_err(log_failure)? {
            size if Some(size) == anchored => Ok(size),
            _ => shared.anchor_checkpoint(&own, &daemon.identity.log_key),
        }
    };
    let outcome = anchor(daemon.shared.as_ref()?);
    outcome
        .inspect_err(|refused| tracing::error!("this host's log was not anchored: {refused}"))
        .ok()
}
