//! This host among others (sections 11.1 and 11.4): it anchors receipts in the shared log, ends the
//! sessions that are revoked there, and runs nothing while it cannot tell.
//!
//! The shared log is never asked under a lock. A revocation is in the follower's cache before its
//! sessions are looked for, and a launch reads that cache after its session is in the registry, so
//! one of the two always sees the other.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use drp_enforcer::boot_clock;
use drp_fleet::{Boot, Client, Follower};
use drp_protocol::digest::Digest;
use drp_protocol::log::{Cause, Event};
use drp_protocol::reason::Refused;
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::{self, Known, Revocation};
use drp_protocol::signed::Signed;
use jiff::Timestamp;

use crate::config::Config;
use crate::daemon::Daemon;
use crate::errors::log_failure;
use crate::log::{Writer, anchored_receipt};
use crate::{approvals, revoke};

/// The longest pause after a failure. The first is a hundredth of that.
const RETRY: Duration = Duration::from_secs(5);

pub fn follower(config: &Config) -> Result<Option<Follower>> {
    let Some(log) = &config.log else { return Ok(None) };
    let roots = log.roots.as_ref().map(|file| {
        drp_web::Roots::from_pem(&file.text)
            .with_context(|| format!("{} holds no certificate in PEM", file.path.display()))
    });
    let roots = roots.transpose()?;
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
        renew(daemon);
        return Ok(());
    };
    let running = Vec::from_iter(
        daemon.sessions().running().flat_map(|one| one.receipt.lineage.iter().copied()),
    );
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
    // The kernel refuses a session at its sync deadline. This ends it.
    repeat(daemon, |daemon| {
        renew(daemon);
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
    renew(daemon);
    match &outcome {
        Err(refused) if before.failure.as_ref() != Some(&refused.message) => {
            tracing::error!("{refused}")
        }
        Ok(()) if before.failure.is_some() => tracing::info!("the shared log answers again"),
        _ => {}
    }
    outcome.is_ok()
}

/// Extends each session's deadline after a verified revocation sync, and ends them all if it has passed.
fn renew(daemon: &Daemon) {
    let deadline = daemon.sync_deadline();
    let has_passed = deadline.is_some_and(|deadline| Duration::from(deadline) <= boot_clock());
    let running = Vec::from_iter(daemon.sessions().running().map(|session| session.sandbox.id));
    for id in running {
        if daemon.enforcer.set_sync_deadline(id, deadline).is_err() || has_passed {
            // A failure has been reported.
            drop(daemon.sessions().halt(id, Cause::Unconfirmed));
        }
    }
}

/// Takes over the revocations of these receipts, as far as they concern this host.
fn end_revoked(daemon: &Daemon, receipts: &[Digest]) {
    for &id in BTreeSet::from_iter(receipts) {
        let Err(refused) = take_over(daemon, id) else { continue };
        tracing::error!(receipt = %id, "a revocation from the shared log was not taken over: {refused}");
        // It is not fetched again, so whatever it may have been meant for must not run on.
        let mut sessions = daemon.sessions();
        let meant = Vec::from_iter(
            sessions.running().filter(|one| one.descends_from(id)).map(|one| one.sandbox.id),
        );
        drop(sessions.halt_all(&meant, Cause::Unconfirmed));
    }
}

fn take_over(daemon: &Daemon, id: Digest) -> Result<(), Refused> {
    let find_running = || {
        daemon
            .sessions()
            .listed()
            .find(|one| one.descends_from(id))
            .map(|one| (one.receipt.clone(), one.info.uid))
    };
    let (known, uid) = match find_running() {
        Some((kept, uid)) => (kept.parse()?, uid),
        None => {
            // A launch that is under way holds this until its session is in the registry.
            let log = daemon.log.lock();
            match (find_running(), log.find(Event::RECEIPT, id)?) {
                (Some((kept, uid)), _) => (kept.parse()?, uid),
                (None, Some(anchored)) => {
                    (anchored_receipt(log.ledger(), id)?, anchored.payload.uid)
                }
                (None, None) => return Ok(()),
            }
        }
    };
    let (Some(shared), Some(named)) = (&daemon.shared, known.lineage().find(|one| one.id() == id))
    else {
        return Ok(());
    };
    // One that does not verify is refused below.
    let found = shared.revocation_of(named)?.or(shared.revocations(id)?.pop());
    let Some(revocation) = found else { return Ok(()) };
    let begun = revoke::begin(daemon, uid, named, &revocation)?;
    // With no timestamp of its own, so that the next revocation does not wait for the authority.
    let anchored = revoke::anchor(daemon, uid, named, None);
    begun.finish(daemon, anchored.is_ok()).and(anchored).map(drop)
}

/// The revocation that holds for a receipt, on this host or in the fleet.
pub fn revocation_for(
    daemon: &Daemon,
    log: &Writer<'_>,
    receipt: &Receipt,
) -> Result<Option<Signed<Revocation>>, Refused> {
    let own = log.revocation_for(receipt)?;
    let (None, Some(shared)) = (&own, &daemon.shared) else { return Ok(own) };
    let look_up = |id: Digest| {
        let named = receipt.lineage().find(|one| one.id() == id);
        let revocation = named.map(|one| shared.revocation_of(one)).transpose()?.flatten();
        Ok(Known { is_anchored: log.find(Event::RECEIPT, id)?.is_some(), revocation })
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
        let own = daemon.log.reader()?;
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
