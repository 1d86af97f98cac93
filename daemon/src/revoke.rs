//! Revocation (sections 10.2 and 11.1), in three steps: [`begin`], [`anchor`] and [`Begun::finish`].
//!
//! The first and the last stop the receipt's sessions, and never wait for the disk. So an agent stops
//! at once, whatever has become of the log.

use drp_enforcer::SandboxId;
use drp_protocol::api::RevokeRequest;
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::log::{Anchor, Cause, Event, TimestampToken};
use drp_protocol::reason::Refused;
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::{self, Revocation};
use drp_protocol::signed::Signed;

use crate::daemon::Daemon;
use crate::errors::log_failure;
use crate::log::{Unlogged, Writer, is_stronger};
use crate::sessions::{Session, Summary};
use crate::trust;

/// How many abandoned revocations one attempt saves, the relevant ones first.
const SAVED_AT_ONCE: usize = 64;

/// A revocation that holds, and whose sessions run no further.
#[must_use = "the sessions of a cascade are only frozen so far"]
pub struct Begun {
    receipt: Digest,
    sessions: Vec<Summary>,
}

/// The receipt that a request is about, if the request has it or a session runs under it.
pub fn receipt_at_hand(
    daemon: &Daemon,
    request: &RevokeRequest,
) -> Result<Option<Receipt>, Refused> {
    if let Some(text) = &request.receipt {
        return Receipt::parse(text).map(Some);
    }
    let id = request.revocation.unverified().revokes;
    let kept =
        daemon.sessions().listed().find(|one| one.descends_from(id)).map(|one| one.receipt.clone());
    let below = kept.map(|kept| kept.parse()).transpose()?;
    Ok(below.and_then(|below| below.lineage().find(|one| one.id() == id).cloned()))
}

/// Verifies a revocation, makes it hold, and stops its sessions.
pub fn begin(
    daemon: &Daemon,
    uid: u32,
    receipt: &Receipt,
    signed: &Signed<Revocation>,
) -> Result<Begun, Refused> {
    let &Revocation { revokes: id, cascade, .. } = revocation::verify(signed, receipt)?;
    hold(daemon, uid, receipt, signed);
    let mut sessions = daemon.sessions();
    let is_revoked =
        |one: &&Session| one.info.delegation_id == id || (cascade && one.descends_from(id));
    let begun = Begun {
        receipt: id,
        sessions: sessions.listed().filter(is_revoked).map(Session::summary).collect(),
    };
    // Section 10.2 has a cascade anchored before any agent can tell of it. A failure has been
    // reported, and `finish` tries again.
    if cascade {
        begun.sandboxes().into_iter().for_each(|id| drop(sessions.freeze_for_revocation(id)));
    } else {
        drop(sessions.halt_all(&begun.sandboxes(), Cause::Revoked));
    }
    Ok(begun)
}

/// Makes a verified revocation of `receipt` hold, until it is logged.
pub fn hold(daemon: &Daemon, uid: u32, receipt: &Receipt, signed: &Signed<Revocation>) {
    let signer = receipt.lineage().map(Receipt::signer).find(|key| signed.verify(key).is_some());
    let key = signer.unwrap_or(receipt.signer()).thumbprint();
    let is_relevant = daemon.sessions().listed().any(|session| session.descends_from(receipt.id()));
    daemon.log.revocations().hold(Unlogged {
        revocation: signed.clone(),
        uid,
        key,
        is_relevant,
        is_abandoned: false,
    });
}

/// A timestamp of the receipt's revocation, with that one's digest, if one is wanted and can be had.
/// Without one it is anchored all the same, and a later checkpoint's timestamp covers it.
pub fn stamp(daemon: &Daemon, uid: u32, receipt: &Receipt) -> Option<(Digest, TimestampToken)> {
    (daemon.clock.has_authority() && daemon.clock.failure().is_none()).then_some(())?;
    let held =
        daemon.log.revocations().with_unlogged(receipt.id(), |held| held.revocation.clone())?;
    let log = daemon.log.lock();
    let logged = log.logged_revocation(receipt.id()).ok().flatten().map(|(_, logged)| logged);
    (is_stronger(&held, logged.as_ref()) && is_relevant(daemon, &log, uid, receipt))
        .then_some(())?;
    drop(log);
    let value = json::value(&held);
    Some((json::digest(&value), daemon.clock.stamp(&json::canonical(&value)).ok()?))
}

/// Saves and logs the receipt's revocation.
pub fn anchor(
    daemon: &Daemon,
    uid: u32,
    receipt: &Receipt,
    stamp: Option<(Digest, TimestampToken)>,
) -> Result<Anchor, Refused> {
    let mut log = daemon.log.lock();
    let is_relevant = is_relevant(daemon, &log, uid, receipt);
    daemon.log.revocations().with_unlogged(receipt.id(), |held| held.is_relevant |= is_relevant);
    let entry = log.log_revocation(receipt.id(), stamp)?;
    log.ledger().anchor(entry).map_err(log_failure)
}

/// See [`Unlogged::is_relevant`].
fn is_relevant(daemon: &Daemon, log: &Writer<'_>, uid: u32, receipt: &Receipt) -> bool {
    matches!(log.find(Event::RECEIPT, receipt.id()), Ok(Some(_)))
        || trust::keys_for(&daemon.config, uid).is_ok_and(|keys| keys.contains(receipt.user()))
}

impl Begun {
    /// Ends the sessions, and returns them. If the revocation was not anchored, the daemon goes on trying.
    pub fn finish(self, daemon: &Daemon, is_anchored: bool) -> Result<Vec<Summary>, Refused> {
        if !is_anchored {
            abandon(daemon, self.receipt);
        }
        let mut sessions = daemon.sessions();
        sessions.halt_all(&self.sandboxes(), Cause::Revoked)?;
        drop(sessions);
        tracing::info!(receipt = %self.receipt, sessions = self.sessions.len(), "revoked");
        Ok(self.sessions)
    }

    fn sandboxes(&self) -> Vec<SandboxId> {
        self.sessions.iter().map(|session| session.sandbox).collect()
    }
}

/// Leaves a revocation that is held for [`log_abandoned`].
pub fn abandon(daemon: &Daemon, receipt: Digest) {
    daemon.log.revocations().with_unlogged(receipt, |held| held.is_abandoned = true);
    daemon.write_now.notify_one();
}

/// Logs the revocations that could not be logged when they came.
pub fn log_abandoned(daemon: &Daemon, log: &mut Writer<'_>) -> Result<(), Refused> {
    let abandoned = daemon.log.revocations().abandoned();
    // There may be room for these even if the log has none.
    abandoned.iter().take(SAVED_AT_ONCE).for_each(|&id| log.save_revocation(id));
    abandoned.into_iter().try_for_each(|id| log.log_revocation(id, None).map(drop))
}

/// Tells the other hosts, if there are any.
pub fn pass_on(
    daemon: &Daemon,
    receipt: &Receipt,
    revocation: Signed<Revocation>,
) -> Result<(), Refused> {
    let Some(shared) = &daemon.shared else { return Ok(()) };
    shared.revoke(&RevokeRequest { receipt: Some(json::canonical(&receipt.to_json())), revocation })
}
