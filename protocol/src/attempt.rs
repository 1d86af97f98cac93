//! What a session attempted, as the `action` of a denial spells it.

use std::fmt;

use crate::scope::{Action, is_host_name};

/// Something that was denied.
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
        }
    }
}
