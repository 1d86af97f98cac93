//! Where sessions are in the cgroup hierarchy. The daemon and the launcher both read that from
//! `/proc/PID/cgroup`.

/// Where the hierarchy is mounted.
pub const HIERARCHY: &str = "/sys/fs/cgroup";

/// The top-level cgroup that systemd delegates to drp, through the unit of this name.
pub const DELEGATED_ROOT: &str = "drp-sessions.service";

/// The top-level cgroup that the daemon makes where that unit does not run. The first release put
/// every session here.
pub const UNMANAGED_ROOT: &str = "drp";

/// A process's cgroup, relative to [`HIERARCHY`], from the text of its `/proc/PID/cgroup`.
pub fn path_in(membership: &str) -> Option<&str> {
    membership.lines().find_map(|line| line.strip_prefix("0::/"))
}

/// The name of the session that has the cgroup at this path. Groups that carry limits may lie
/// between the root and the session.
pub fn session_at(path: &str) -> Option<&str> {
    let (root, below) = path.split_once('/')?;
    below.rsplit('/').next().filter(|_| [DELEGATED_ROOT, UNMANAGED_ROOT].contains(&root))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_cgroup_below_a_root_is_a_session() {
        for (membership, session) in [
            ("1:name=systemd:/drp/no\n0::/drp/a1\n", Some("a1")),
            ("0::/drp-sessions.service/limits-1/limits-2/b2\n", Some("b2")),
            ("0::/user.slice/drp/c3\n", None),
            ("0::/drp-other/d4\n", None),
            ("0::/drp\n", None),
            ("0::/\n", None),
        ] {
            assert_eq!(path_in(membership).and_then(session_at), session, "{membership}");
        }
    }
}
