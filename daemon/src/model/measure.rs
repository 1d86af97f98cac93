//! Measuring the model again at a launch (section 7.1, phase 2).

use std::fmt::Display;

use drp_protocol::api::LaunchRequest;
use drp_protocol::model::{Drift, Evidence, Source, State, Watched};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_tee::binding::NO_MODEL;

use super::reader::Reader;
use super::standing::{block, unblocked};
use crate::daemon::Daemon;
use crate::process::Process;

/// A launch whose model, if it has one, is the one that was committed to.
pub struct Admitted {
    pub evidence: Option<Evidence>,
    pub watched: Option<Watched>,
    /// There is one if anything is watched.
    pub reader: Option<Reader>,
}

pub fn admit(
    daemon: &Daemon,
    uid: u32,
    caller: &Process,
    receipt: &Receipt,
    request: &LaunchRequest,
) -> Result<Admitted, Refused> {
    let evidence = unblocked(&mut daemon.log.lock(), receipt)?;
    let pinned = receipt.tee_measurement().and_then(|pinned| pinned.model_hash.as_deref());
    let is_required =
        receipt.terms().model.is_some() || pinned.is_some_and(|hash| hash != NO_MODEL);
    match (&evidence, &request.model) {
        (None, given) if is_required || given.is_some() => {
            return Err(Reason::ModelNotCommitted.because(
                "no model has been committed to under this receipt; its operator does that with \
                 `drpctl model commit FILE`",
            ));
        }
        (Some(_), None) => {
            return Err(unavailable(
                "the receipt is bound to a model; name its description with --model",
            ));
        }
        (None, _) if request.instructions_file.is_none() => {
            return Ok(Admitted { evidence, watched: None, reader: None });
        }
        _ => {}
    }

    let reader = Reader::start(daemon, caller).map_err(|error| {
        unavailable(format_args!("the daemon cannot see your files: {error:#}"))
    })?;
    let measured =
        request.model.as_deref().map(|path| measure(daemon, caller, &reader, path)).transpose()?;
    let instructions = request
        .instructions_file
        .as_deref()
        .map(|path| reader.instructions(path, &receipt.terms().instructions));
    let instructions = instructions.transpose().map_err(|error| {
        unavailable(format_args!("{error:#}; leave out --instructions to use the signed text"))
    })?;
    // The user may have accepted an update meanwhile.
    let log = &mut daemon.log.lock();
    let evidence = unblocked(log, receipt)?.filter(|_| measured.is_some());
    if let Some((evidence, (found, _))) = evidence.as_ref().zip(measured.as_ref()) {
        let expected = evidence.verify(receipt)?;
        let policy = evidence.committed.commitment.unverified().provider_update_policy;
        if let Some(drift) = Drift::of(expected.changes(found), &found.model_version, policy) {
            block(log, receipt.id(), uid, drift.clone());
            return Err(drift.refusal());
        }
        // Section 7.3 asks for this too, in case the comparison above has a fault.
        if expected.measurement(receipt.id()) != found.measurement(receipt.id()) {
            return Err(Reason::MaliciousModelSubstitution
                .because("the model's measurement is not the committed one"));
        }
    }
    let sources =
        measured.into_iter().flat_map(|(_, sources)| sources).chain(instructions).collect();
    Ok(Admitted {
        evidence,
        watched: Some(Watched { description: request.model.clone(), sources }),
        reader: Some(reader),
    })
}

/// It is given up if the caller ends, or the daemon stops.
fn measure(
    daemon: &Daemon,
    caller: &Process,
    reader: &Reader,
    path: &str,
) -> Result<(State, Vec<Source>), Refused> {
    let (launcher, under_way) = (caller.parent().map_or(0, |parent| parent.pid), &daemon.measuring);
    let measured = reader.measure(path, |progress| {
        progress.inspect(|_| under_way.set_progress(launcher, progress));
        !under_way.is_cancelled() && caller.sandbox().is_ok()
    });
    under_way.set_progress(launcher, None);
    measured.map_err(|error| unavailable(format_args!("{error:#}")))
}

fn unavailable(why: impl Display) -> Refused {
    Reason::ModelUnavailable.because(why)
}
