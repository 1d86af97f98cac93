//! An operator's commitment to a model, and a user's acceptance of an update.

use drp_ledger::{NewEntry, Submitter};
use drp_protocol::api::{CommitRequest, ModelStatus, ReauthorizeRequest};
use drp_protocol::json;
use drp_protocol::log::Event;
use drp_protocol::model::{Commitment, Committed, Reauthorization};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_tee::binding::Binding;

use super::standing::standing;
use crate::admission;
use crate::daemon::Daemon;
use crate::errors::internal;

/// Quotes and logs the receipt's one commitment. Making the same one again changes nothing.
pub fn commit(daemon: &Daemon, uid: u32, request: CommitRequest) -> Result<ModelStatus, Refused> {
    let (receipt, commitment) = (Receipt::parse(&request.receipt)?, request.commitment);
    admission::authenticate(daemon, uid, &receipt)?;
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
    let log = &mut daemon.log.lock();
    log.append_once(receipt.id(), entry)?;
    let status = standing(log, receipt.id())?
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
    admission::authenticate(daemon, uid, &receipt)?;
    let (log, invalid) =
        (&mut daemon.log.lock(), |cause: &str| Reason::InvalidReauthorization.because(cause));
    let Some(ModelStatus { mut evidence, block: Some(block) }) =
        standing(log, receipt.id())?.map(|standing| standing.status)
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
    log.append(vec![entry])?;
    evidence.reauthorization = Some(signed);
    Ok(ModelStatus { evidence, block: None })
}
