//! Model state (section 7). Where a receipt stands is read from the log each time, so a block
//! outlives the daemon.

mod measure;
mod view;
mod watch;

use drp_ledger::{NewEntry, Submitter};
use drp_protocol::api::{Block, CommitRequest, ModelStatus, ReauthorizeRequest};
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::log::Event;
use drp_protocol::model::{Commitment, Committed, Drift, Evidence, Reauthorization};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_tee::binding::Binding;

pub use self::measure::{Admitted, Measuring, admit};
pub use self::watch::{Found, Watch};
use crate::daemon::{Daemon, State, internal, log_failure};
use crate::launch;

/// Where a receipt that has a commitment stands.
pub struct Standing {
    pub status: ModelStatus,
    /// The users who committed, and who met the drift.
    pub owners: Vec<u32>,
}

pub fn standing(
    daemon: &Daemon,
    state: &mut State,
    receipt: Digest,
) -> Result<Option<Standing>, Refused> {
    if state.unlogged_drifts.contains_key(&receipt) {
        log_waiting(daemon, state)?;
    }
    let (mut committed, mut block, mut reauthorization, mut owners) =
        (None, None, None, Vec::new());
    for kind in [Event::COMMITMENT, Event::DRIFT, Event::REAUTHORIZATION] {
        let Some(record) = state.ledger.find_last(kind, receipt).map_err(log_failure)? else {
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
pub fn log_waiting(daemon: &Daemon, state: &mut State) -> Result<(), Refused> {
    if !state.unlogged_drifts.is_empty() {
        daemon.append(state, state.unlogged_drifts.values().cloned().collect())?;
        state.unlogged_drifts.clear();
    }
    Ok(())
}

/// What a launch under the receipt is measured against, unless it or an ancestor is blocked. A
/// delegated receipt must have the model of any ancestor that has one.
pub fn unblocked(
    daemon: &Daemon,
    state: &mut State,
    receipt: &Receipt,
) -> Result<Option<Evidence>, Refused> {
    let mut evidence_of =
        |one: &Receipt| match standing(daemon, state, one.id())?.map(|standing| standing.status) {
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
pub fn block(daemon: &Daemon, state: &mut State, receipt: Digest, uid: u32, drift: Drift) {
    let is_final = |block: &Block| !block.drift.requires_reauthorization;
    let is_covered = match standing(daemon, state, receipt) {
        Ok(standing) => standing
            .and_then(|standing| standing.status.block)
            .is_some_and(|block| is_final(&block) || block.drift == drift),
        Err(_) => drift.requires_reauthorization && state.unlogged_drifts.contains_key(&receipt),
    };
    if !is_covered {
        tracing::warn!(%receipt, "{}", drift.refusal());
        let entry = NewEntry {
            delegation_id: Some(receipt),
            submitter: Submitter::Daemon,
            uid,
            event: Event::Drift(drift),
        };
        if daemon.append(state, vec![entry.clone()]).is_err() {
            state.unlogged_drifts.insert(receipt, entry);
        }
    }
}

/// Quotes and logs the receipt's one commitment. Making the same one again changes nothing.
pub fn commit(daemon: &Daemon, uid: u32, request: CommitRequest) -> Result<ModelStatus, Refused> {
    let (receipt, commitment) = (Receipt::parse(&request.receipt)?, request.commitment);
    launch::authenticate(daemon, uid, &receipt)?;
    let body = Commitment::verify(&commitment, &receipt)?.clone();
    let binding = Binding::Commitment {
        commitment: commitment.digest(),
        daemon_key: daemon.identity.thumbprint,
    };
    let quote = json::value(daemon.identity.platform.quote(&binding.report_data())?);
    let entry = NewEntry {
        delegation_id: Some(receipt.id()),
        submitter: Submitter::User { key: receipt.operator().thumbprint(), stamp: None },
        uid,
        event: Event::Commitment(Box::new(Committed {
            commitment,
            quote,
            quoted_at: daemon.clock.read().now,
        })),
    };
    let state = &mut *daemon.lock();
    daemon.append_once(state, receipt.id(), entry)?;
    let status = standing(daemon, state, receipt.id())?
        .ok_or_else(|| internal("the commitment was not logged"))?
        .status;
    let first = status.evidence.committed.commitment.unverified();
    if !first.model.changes(&body.model).is_empty()
        || first.provider_update_policy != body.provider_update_policy
    {
        return Err(Reason::InvalidCommitment.because(
            "the receipt has another commitment, and takes only one; issue a new receipt",
        ));
    }
    Ok(status)
}

/// Lifts the block that the user has answered.
pub fn reauthorize(
    daemon: &Daemon,
    uid: u32,
    request: ReauthorizeRequest,
) -> Result<ModelStatus, Refused> {
    let (receipt, signed) = (Receipt::parse(&request.receipt)?, request.reauthorization);
    launch::authenticate(daemon, uid, &receipt)?;
    let (state, invalid) =
        (&mut *daemon.lock(), |cause: &str| Reason::InvalidReauthorization.because(cause));
    let Some(ModelStatus { mut evidence, block: Some(block) }) =
        standing(daemon, state, receipt.id())?.map(|standing| standing.status)
    else {
        return Err(invalid("the receipt is not blocked, so there is nothing to reauthorize"));
    };
    if !block.drift.requires_reauthorization {
        return Err(block.drift.refusal());
    }
    let body = Reauthorization::verify(&signed, &evidence.committed.commitment, &receipt)?;
    if (body.drift, &body.model_version) != (block.sequence, &block.drift.model_version) {
        return Err(invalid(
            "it answers another update than the last; run `drpctl model reauthorize` again",
        ));
    }
    let entry = NewEntry {
        delegation_id: Some(receipt.id()),
        submitter: Submitter::User { key: receipt.user().thumbprint(), stamp: None },
        uid,
        event: Event::Reauthorization { reauthorization: signed.clone() },
    };
    daemon.append(state, vec![entry])?;
    evidence.reauthorization = Some(signed);
    Ok(ModelStatus { evidence, block: None })
}
