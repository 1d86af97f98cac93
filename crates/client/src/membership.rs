//! Whether this process is in a session, judged by its cgroup or by the landlock enforcer's tag.

use std::io;

use drp_common::cgroups;

/// Whether this process is confined. This is only a hint for choosing what to request: the daemon
/// checks for itself.
pub fn is_inside_session() -> bool {
    #[cfg(target_os = "linux")]
    if drp_enforcer_landlock::is_inside_session() {
        return true;
    }
    is_in_cgroup("").unwrap_or_else(|error| error.kind() == io::ErrorKind::PermissionDenied)
}

#[cfg(target_os = "linux")]
pub(crate) fn is_rehearsal() -> bool {
    is_in_cgroup("rehearsal-").unwrap_or(false)
}

fn is_in_cgroup(start: &str) -> io::Result<bool> {
    let membership = std::fs::read_to_string("/proc/self/cgroup")?;
    let session = cgroups::path_in(&membership).and_then(cgroups::session_at);
    Ok(session.is_some_and(|name| name.starts_with(start)))
}
