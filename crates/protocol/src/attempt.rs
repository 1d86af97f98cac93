//! What a session attempted, as the `action` of a log entry spells it.

use std::fmt;

use drp_common::verdict::Operation;

use crate::scope::{Action, is_host_name};

/// Something that was allowed or denied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Attempt {
    /// What one entry would grant.
    Action(Action),
    /// A DNS question.
    Resolve(String),
    /// A DNS question whose answer was an address that the session may not be given.
    ResolveTo {
        /// The name.
        name: String,
        /// Connecting to the address.
        address: Action,
    },
    /// Going past the limit on memory.
    Memory,
    /// Going past the limit on processes.
    Processes,
    /// Anything else, in words.
    Other(String),
}

/// The words for making or joining a user namespace, as a sandbox or a container does.
pub const USER_NAMESPACE: &str = "make or use another user namespace";
const MEMORY: &str = "use more memory";
const PROCESSES: &str = "start more processes";

impl From<&str> for Attempt {
    fn from(text: &str) -> Self {
        let known = match text.split(' ').collect::<Vec<_>>()[..] {
            _ if text == MEMORY => Some(Self::Memory),
            _ if text == PROCESSES => Some(Self::Processes),
            [action] => action.parse().ok().map(Self::Action),
            ["resolve", name] if is_host_name(name) => Some(Self::Resolve(name.to_owned())),
            ["resolve", name, "to", address] => address
                .parse()
                .ok()
                .map(|address| Self::ResolveTo { name: name.to_owned(), address }),
            _ => None,
        };
        known.unwrap_or_else(|| Self::Other(text.to_owned()))
    }
}

impl fmt::Display for Attempt {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Action(action) => action.entry().fmt(formatter),
            Self::Resolve(name) => write!(formatter, "resolve {name}"),
            Self::ResolveTo { name, address } => {
                write!(formatter, "resolve {name} to {}", address.entry())
            }
            Self::Memory => formatter.write_str(MEMORY),
            Self::Processes => formatter.write_str(PROCESSES),
            Self::Other(words) => formatter.write_str(words),
        }
    }
}

/// An attempt in two parts: what anyone may be told, and what may be private.
#[derive(Debug, PartialEq, Eq)]
pub struct Tool<'a> {
    /// Such as `file.write`. It is one of a fixed few, and holds nothing that an agent chose.
    pub name: String,
    /// Such as `file:///etc/hosts`.
    pub resource: &'a str,
}

impl<'a> Tool<'a> {
    /// Splits the text of an [`Attempt`].
    pub fn of(attempt: &'a str) -> Self {
        let as_entry = || {
            let (resource, verb) = attempt.rsplit_once(':')?;
            let (scheme @ ("file" | "unix" | "tcp" | "udp"), _) = resource.split_once("://")?
            else {
                return None;
            };
            Operation::ALL.iter().find(|operation| operation.name() == verb)?;
            Some(Self { name: format!("{scheme}.{verb}"), resource })
        };
        let (name, resource) = match attempt {
            MEMORY => ("limit.memory", attempt),
            PROCESSES => ("limit.processes", attempt),
            _ => attempt
                .strip_prefix("resolve ")
                .map_or(("other", attempt), |name| ("dns.resolve", name)),
        };
        as_entry().unwrap_or(Self { name: name.to_owned(), resource })
    }

    /// The attempt that was split.
    pub fn attempt(&self) -> Attempt {
        match self.name.split_once('.') {
            Some(("dns", _)) => format!("resolve {}", self.resource).as_str().into(),
            Some(("limit", _)) | None => self.resource.into(),
            Some((_, verb)) => format!("{}:{verb}", self.resource).as_str().into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_is_read_back_as_it_was_written() {
        let action = |text: &str| text.parse().unwrap();
        for attempt in [
            Attempt::Action(action("file:///a%20b:read")),
            Attempt::Resolve("a.test".into()),
            Attempt::ResolveTo { name: "a.test".into(), address: action("tcp://[::1]:1:connect") },
            Attempt::Memory,
            Attempt::Processes,
            Attempt::Other("call bpf()".into()),
            Attempt::Other("resolve $(reboot)".into()),
            Attempt::Other("file://.../b:read".into()),
        ] {
            assert_eq!(Attempt::from(attempt.to_string().as_str()), attempt);
            assert_eq!(Tool::of(&attempt.to_string()).attempt(), attempt);
        }
    }

    #[test]
    fn the_name_of_a_tool_holds_nothing_private() {
        for (attempt, name) in [
            ("file:///secret:write", "file.write"),
            ("tcp://secret.test:443:connect", "tcp.connect"),
            ("resolve secret.test to tcp://10.0.0.1:1:connect", "dns.resolve"),
            ("make /secret set-uid or set-gid", "other"),
            ("send a greeting to tcp://secret.test:443", "other"),
            ("file:///a:secret", "other"),
            ("secret://a:read", "other"),
            ("use more memory", "limit.memory"),
        ] {
            assert_eq!(Tool::of(attempt).name, name);
        }
    }
}
