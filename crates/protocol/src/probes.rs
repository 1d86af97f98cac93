//! Telling routine probes from attempts that matter. Programs look around as they start, and go on
//! whatever they find. This only shortens explanations: a probe is refused and logged like anything else.

use drp_common::relay::DNS_PORT;
use drp_common::verdict::Operation::{Connect, Read, Write};

use crate::attempt::Attempt;
use crate::scope::{Resource, Verb};

const RESOLVERS: [&str; 3] = ["/nscd/socket", "/io.systemd.Resolve", "/avahi-daemon/socket"];
/// Sockets of services that libc does without.
const OPTIONAL_SERVICES: [&str; 3] = ["/dev/log", "/run/systemd/journal/", "/run/systemd/userdb/"];
/// Descriptions of the machine.
const LOOKED_AT: [&str; 7] = [
    "/proc/",
    "/sys/",
    "/dev/dri",
    "/etc/machine-id",
    "/run/systemd/",
    "/run/udev/",
    "/var/lib/dbus/machine-id",
];
/// Some runtimes list each directory above a file that they are given.
const ABOVE_GENERATED_FILES: &str = "/drp/projects";
/// These parts of `/proc` have a process's secrets, or the kernel's memory.
const NOT_HARMLESS: [&str; 3] = ["/environ", "/mem", "/kcore"];
/// Written if possible, to tune a process or to save time later.
const OPTIONAL_WRITES: [&str; 7] = [
    "/.aider/",
    "/.local/state/claude/",
    "/__pycache__/",
    "/coredump_filter/",
    "/dconf/",
    "/go/telemetry/",
    "/oom_score_adj/",
];
const IN_WORDS: [&str; 2] =
    ["inspect a process outside the session", "make an ioctl that drp does not allow"];

impl Attempt {
    /// Whether programs try this routinely, and do as well without it.
    pub fn is_probe(&self) -> bool {
        let action = match self {
            Self::Action(action) => action.entry(),
            Self::Other(words) => return IN_WORDS.iter().any(|start| words.starts_with(start)),
            _ => return false,
        };
        match (&action.resource, &action.verb) {
            (Resource::File(glob), Verb::Kernel(Read)) => {
                let path = glob.to_string();
                path.ends_with(ABOVE_GENERATED_FILES)
                    || (LOOKED_AT.iter().any(|start| path.starts_with(start))
                        && !NOT_HARMLESS.iter().any(|end| path.ends_with(end)))
            }
            (Resource::File(glob), Verb::Kernel(Write)) => {
                OPTIONAL_WRITES.iter().any(|part| format!("{glob}/").contains(part))
            }
            (Resource::Unix(glob), _) => {
                self.is_another_resolver()
                    || OPTIONAL_SERVICES.iter().any(|start| glob.to_string().starts_with(start))
            }
            _ => false,
        }
    }

    /// Whether this asks a resolver other than the relay. A grant for it would let any question out.
    pub fn is_another_resolver(&self) -> bool {
        let Self::Action(action) = self else { return false };
        match (&action.entry().resource, &action.entry().verb) {
            (Resource::Unix(socket), _) => {
                RESOLVERS.iter().any(|end| socket.to_string().ends_with(end))
            }
            (Resource::Network(peer), Verb::Kernel(Connect)) => peer.as_port() == Some(DNS_PORT),
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn looking_around_is_a_probe_and_reaching_for_a_secret_is_not() {
        for (attempt, expected) in [
            ("file:///proc/12/stat:read", true),
            ("file:///sys/class/net:read", true),
            ("unix:///run/nscd/socket:connect", true),
            ("file:///usr/lib/python3/__pycache__/a.pyc:write", true),
            ("file:///proc/12/environ:read", false),
            ("file:///proc/sys/kernel/core_pattern:write", false),
            ("file:///process/a:read", false),
            ("unix:///run/docker.sock:connect", false),
            ("udp://192.0.2.1:53:connect", false),
            ("resolve a.test", false),
        ] {
            assert_eq!(Attempt::from(attempt).is_probe(), expected, "{attempt}");
        }
    }
}
