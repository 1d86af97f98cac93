//! What a user is told of a launch that goes ahead.

use crate::admission::Approved;
use crate::daemon::Daemon;
use crate::evidence::degraded;
use crate::process::Process;

pub fn warnings(daemon: &Daemon, approved: &Approved<'_>, caller: &Process) -> Vec<String> {
    let mut warnings = Vec::from_iter(approved.stamping.warning.clone());
    if let Some(given) = degraded::in_force(daemon) {
        warnings.push(format!(
            "this host is in degraded operation ({:?}), and its evidence says so",
            given.reason
        ));
    }
    if caller.handle().and_then(|caller| daemon.enforcer.sees_writable_nfs4(caller)) == Ok(true) {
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
    warnings
}
