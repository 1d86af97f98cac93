//! Where a receipt stands with its model. That is read from the log each time, so a block outlives
//! the daemon.

use drp_ledger::{NewEntry, Submitter};
use drp_protocol::api::{Block, ModelStatus};
use drp_protocol::digest::Digest;
use drp_protocol::log::Event;
use drp_protocol::model::{Drift, Evidence};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;

use crate::errors::log_failure;
use crate::log::Writer;

/// Where a receipt that has a commitment stands.
pub struct Standing {
    pub status: ModelStatus,
    /// The users who committed, and who met the drift.
    pub owners: Vec<u32>,
}

pub fn standing(log: &mut Writer<'_>, receipt: Digest) -> Result<Option<Standing>, Refused> {
    if log.unlogged_drifts().contains_key(&receipt) {
        log_waiting(log)?;
    }
    let (mut committed, mut block, mut reauthorization, mut owners) =
        (None, None, None, Vec::new());
    for kind in [Event::COMMITMENT, Event::DRIFT, Event::REAUTHORIZATION] {
        let Some(record) = log.ledger().find_last(kind, receipt).map_err(log_failure)? else {
            break;
        };
        owners.push(record.payload.uid);
        match record.payload.event {
            event if event.kind() != kind => {
                return Err(Reason::LogDamaged
                    .because(format_args!("a {kind} in the log has another payload")));
            }
            Event::Commitment(found) => committed = Some(*found),
            Event::Drift(drift) => block = Some(Block { sequence: record.entry.sequence, drift }),
            Event::Reauthorization { reauthorization: signed } => {
                block.take_if(|block| block.sequence == signed.unverified().drift);
                reauthorization = Some(signed);
            }
            _ => {}
        }
    }
    let evidence = committed.map(|committed| Evidence { committed, reauthorization });
    Ok(evidence.map(|evidence| Standing { status: ModelStatus { evidence, block }, owners }))
}

/// Logs the drift that the log would not take when it was found.
pub fn log_waiting(log: &mut Writer<'_>) -> Result<(), Refused> {
    if !log.unlogged_drifts().is_empty() {
        let waiting = log.unlogged_drifts().values().cloned().collect();
        log.append(waiting)?;
        log.unlogged_drifts().clear();
    }
    Ok(())
}

/// What a launch under the receipt is measured against, unless it or an ancestor is blocked. A
/// delegated receipt must have the model of any ancestor that has one.
pub fn unblocked(log: &mut Writer<'_>, receipt: &Receipt) -> Result<Option<Evidence>, Refused> {
    let mut evidence_of =
        |one: &Receipt| match standing(log, one.id())?.map(|standing| standing.status) {
            Some(ModelStatus { block: Some(block), .. }) => Err(block.drift.refusal()),
            status => Ok(status.map(|status| status.evidence)),
        };
    let own = evidence_of(receipt)?;
    for ancestor in receipt.lineage().skip(1) {
        let Some(above) = evidence_of(ancestor)? else { continue };
        let (above, own) =
            (above.verify(ancestor)?, own.as_ref().map(|own| own.verify(receipt)).transpose()?);
        if own.is_none_or(|own| !above.changes(&own).is_empty()) {
            return Err(Reason::ModelNotCommitted.because(
                "its parent is bound to a model; commit to the same under this receipt, with `drpctl model commit FILE`",
            ));
        }
    }
    Ok(own)
}

/// Blocks the receipt. A block that the user can lift never takes the place of one that they cannot.
pub fn block(log: &mut Writer<'_>, receipt: Digest, uid: u32, drift: Drift) {
    let is_final = |block: &Block| !block.drift.requires_reauthorization;
    let is_covered = match standing(log, receipt) {
        Ok(standing) => standing
            .and_then(|standing| standing.status.block)
            .is_some_and(|block| is_final(&block) || block.drift == drift),
        Err(_) => drift.requires_reauthorization && log.unlogged_drifts().contains_key(&receipt),
    };
    if !is_covered {
        tracing::warn!(%receipt, "{}", drift.refusal());
        let entry = NewEntry {
            delegation_id: Some(receipt),
            submitter: Submitter::Daemon,
            uid,
            event: Event::Drift(drift),
        };
        if log.append(vec![entry.clone()]).is_err() {
            log.unlogged_drifts().insert(receipt, entry);
        }
    }
}
