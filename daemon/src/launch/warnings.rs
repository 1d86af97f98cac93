//! What a user is told of a launch that goes ahead.

use drp_tee::NO_MODEL;

use super::checks::Approved;
use crate::daemon::Daemon;
use crate::degraded;
use crate::process::Process;

pub fn warnings(daemon: &Daemon, approved: &Approved<'_>, caller: &Process) -> Vec<String> {
    let mut warnings = Vec::from_iter(approved.stamping.warning.clone());
    if let Some(given) = degraded::in_force(daemon) {
        warnings.push(format!(
            "this host is in degraded operation ({:?}), and its evidence says so",
            given.reason
        ));
    }
    if caller.sees_writable_nfs4() {
        let gap = "NFSv4 truncates a file before the kernel asks drp";
        warnings.push(format!("{gap}, so the agent can empty your files there"));
    }
    if let Some(entry) =
        approved.scope.rules().grants.iter().find(|entry| entry.is_beyond_the_relay())
    {
        warnings.push(format!(
            "a name serves only for connecting over TCP, so `{entry}` lets nothing through; grant the address"
        ));
    }
    let pinned = approved.authorization.receipt().tee_measurement();
    if pinned.and_then(|pinned| pinned.model_hash.as_ref()).is_some_and(|model| model != NO_MODEL) {
        warnings.push(
            "the receipt's modelHash is taken as stated; no model state is measured".to_owned(),
        );
    }
    warnings
}
