//! Measuring the model again at a launch (section 7.1, phase 2).

use std::collections::HashMap;
use std::fmt::Display;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use drp_protocol::api::{LaunchRequest, Progress};
use drp_protocol::model::{Drift, Evidence, Watched};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_tee::binding::NO_MODEL;
use drp_tee::model::{self, View};

use super::view::{self, CallersView};
use crate::daemon::{Daemon, lock};
use crate::process::Process;

/// The measurements that are under way.
#[derive(Default)]
pub struct Measuring {
    /// By the parent of the process that is waiting, which is the launcher.
    progress: Mutex<HashMap<u32, Progress>>,
    is_called_off: AtomicBool,
}

impl Measuring {
    pub fn progress_for(&self, launcher: u32) -> Option<Progress> {
        lock(&self.progress).get(&launcher).copied()
    }

    /// The daemon is stopping.
    pub fn call_off(&self) {
        self.is_called_off.store(true, Ordering::Relaxed);
    }
}

/// A launch whose model, if it has one, is the one that was committed to.
pub struct Admitted {
    pub evidence: Option<Evidence>,
    pub watched: Option<Watched>,
}

pub fn admit(
    daemon: &Daemon,
    uid: u32,
    caller: &Process,
    receipt: &Receipt,
    request: &LaunchRequest,
) -> Result<Admitted, Refused> {
    let evidence = super::unblocked(daemon, &mut daemon.lock(), receipt)?;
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
            return Ok(Admitted { evidence, watched: None });
        }
        _ => {}
    }

    let (measured, instructions) = as_caller(daemon, uid, caller, |view| {
        let measured =
            request.model.as_deref().map(|path| measure(daemon, caller, view, path)).transpose()?;
        let watch = |path| {
            model::instructions(view, path, &receipt.terms().instructions).map_err(|error| {
                unavailable(format_args!(
                    "{error}; leave out --instructions to use the signed text"
                ))
            })
        };
        Ok((measured, request.instructions_file.as_deref().map(watch).transpose()?))
    })?;
    // The user may have accepted an update meanwhile.
    let mut state = daemon.lock();
    let evidence = super::unblocked(daemon, &mut state, receipt)?.filter(|_| measured.is_some());
    if let Some((evidence, measured)) = evidence.as_ref().zip(measured.as_ref()) {
        let (expected, found) = (evidence.verify(receipt)?, &measured.state);
        let policy = evidence.committed.commitment.unverified().provider_update_policy;
        if let Some(drift) = Drift::of(expected.changes(found), &found.model_version, policy) {
            super::block(daemon, &mut state, receipt.id(), uid, drift.clone());
            return Err(drift.refusal());
        }
        // Section 7.3 asks for this too, in case the comparison above has a fault.
        if expected.measurement(receipt.id()) != found.measurement(receipt.id()) {
            return Err(Reason::MaliciousModelSubstitution
                .because("the model's measurement is not the committed one"));
        }
    }
    let sources =
        measured.into_iter().flat_map(|measured| measured.sources).chain(instructions).collect();
    Ok(Admitted {
        evidence,
        watched: Some(Watched { description: request.model.clone(), sources }),
    })
}

fn measure(
    daemon: &Daemon,
    caller: &Process,
    view: &dyn View,
    path: &str,
) -> Result<model::Measured, Refused> {
    let (launcher, under_way) = (caller.parent().map_or(0, |parent| parent.pid), &daemon.measuring);
    let measured = model::measure(view, Path::new(path), |progress| {
        lock(&under_way.progress).insert(launcher, progress);
        !under_way.is_called_off.load(Ordering::Relaxed) && matches!(caller.has_ended(), Ok(false))
    });
    lock(&under_way.progress).remove(&launcher);
    measured.map_err(unavailable)
}

fn as_caller<T: Send>(
    daemon: &Daemon,
    uid: u32,
    caller: &Process,
    work: impl FnOnce(&dyn View) -> Result<T, Refused> + Send,
) -> Result<T, Refused> {
    let unseen = |error| unavailable(format_args!("the daemon cannot see your files: {error}"));
    let mut view = CallersView::of(daemon, caller, uid).map_err(unseen)?;
    view.refuses_writers = true;
    thread::scope(|scope| {
        let work = || work(&view.enter().map_err(unseen)?);
        let thread = view::thread().spawn_scoped(scope, work).map_err(unseen)?;
        thread.join().expect("a panic ends the process")
    })
}

fn unavailable(why: impl Display) -> Refused {
    Reason::ModelUnavailable.because(why)
}
