//! Entries (`<resource>:<operation>`) and boundaries (`deny:<operation or *>:<resource>`).

use std::fmt;
use std::str::FromStr;

use drp_common::peer::Transport;
use drp_common::verdict::Operation::{self, Connect, Create, Delete, Listen, Read, Run, Write};

use super::{Endpoint, Glob, Host, SyntaxError, syntax};
use crate::digest::Digest;

/// What an entry or boundary is about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Resource {
    /// `file:///PATTERN`.
    File(Glob),
    /// `unix:///PATTERN`.
    Unix(Glob),
    /// `tcp://HOST:PORT` or `udp://HOST:PORT`.
    Network(Endpoint),
    /// `sha256:HEX`: the content of a program.
    Program(Digest),
    /// Something that only an application knows, such as `email` or `mcp://github/create_issue`.
    Application {
        /// The resource as written.
        name: String,
        /// The same as a pattern, with the scheme as its first component.
        pattern: Glob,
    },
}

/// What is done to a [`Resource`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verb {
    /// Something that the kernel sees.
    Kernel(Operation),
    /// Something done to a [`Resource::Application`].
    Application(String),
}

/// A grant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// To what.
    pub resource: Resource,
    /// Of what.
    pub verb: Verb,
}

/// A prohibition. It beats every grant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Boundary {
    /// On what.
    pub resource: Resource,
    /// Of what; `None` for everything.
    pub verb: Option<Verb>,
}

/// An entry with no wildcard: one thing that an agent might do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Action(Entry);

impl Resource {
    /// The operations that the kernel decides for this resource. A socket is a file too, so
    /// `deny:*:file://...` covers connecting to one there.
    pub fn operations(&self) -> &'static [Operation] {
        match self {
            Self::File(_) => &[Read, Write, Delete, Run, Connect, Create],
            Self::Unix(_) => &[Connect],
            Self::Network(_) => &[Connect, Listen],
            Self::Program(_) => &[Run],
            Self::Application { .. } => &[],
        }
    }

    /// The pattern of a file or Unix socket.
    pub fn path_mut(&mut self) -> Option<&mut Glob> {
        match self {
            Self::File(glob) | Self::Unix(glob) => Some(glob),
            _ => None,
        }
    }

    /// Whether this is a network resource given by name.
    pub fn names_a_host(&self) -> bool {
        matches!(self, Self::Network(Endpoint { host: Host::Name(_), .. }))
    }

    fn verb(&self, word: &str) -> Result<Verb, SyntaxError> {
        let choices = match self {
            Self::Application { .. } => return application_verb(word),
            Self::File(_) => &[Read, Write, Delete, Run, Create],
            _ => self.operations(),
        };
        match choices.iter().find(|operation| operation.name() == word) {
            Some(&operation) => Ok(Verb::Kernel(operation)),
            None => {
                let names: Vec<&str> = choices.iter().map(|operation| operation.name()).collect();
                syntax(format!("the operation must be one of: {}", names.join(", ")))
            }
        }
    }

    /// Whether this set holds `one`, which has no wildcard.
    fn contains(&self, one: &Self) -> bool {
        match (self, one) {
            (Self::File(set) | Self::Unix(set), Self::File(one) | Self::Unix(one))
            | (Self::Application { pattern: set, .. }, Self::Application { pattern: one, .. }) => {
                one.as_path().is_some_and(|path| set.matches(&path))
            }
            (Self::Network(set), Self::Network(one)) => set.contains(one),
            (Self::Program(set), Self::Program(one)) => set == one,
            _ => false,
        }
    }
}

impl FromStr for Resource {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        match text.split_once("://") {
            Some(("file", path)) => path.parse().map(Self::File),
            Some(("unix", path)) => path.parse().map(Self::Unix),
            Some(("tcp", peer)) => Endpoint::parse(Transport::Tcp, peer).map(Self::Network),
            Some(("udp", peer)) => Endpoint::parse(Transport::Udp, peer).map(Self::Network),
            _ if text.starts_with("sha256:") => {
                text.parse().map(Self::Program).or_else(|error| syntax(format!("{error}")))
            }
            _ => application(text),
        }
    }
}

/// Whatever looks like a misspelled kernel resource is refused: as a boundary, it would be taken
/// for an application's and protect nothing.
fn application(text: &str) -> Result<Resource, SyntaxError> {
    const RESERVED: [&str; 7] = ["file", "unix", "tcp", "udp", "sha256", "http", "https"];
    let path = text.replacen("://", "/", 1);
    let first = text.split("://").next().unwrap_or_default();
    if !is_word(first) || RESERVED.contains(&first) {
        return syntax(
            "the resource must be `file:///PATH`, `unix:///PATH`, `tcp://HOST:PORT`, \
             `udp://HOST:PORT`, `sha256:HEX`, or an application's, such as `mcp://SERVER/TOOL`",
        );
    }
    Ok(Resource::Application { name: text.to_owned(), pattern: format!("/{path}").parse()? })
}

fn application_verb(word: &str) -> Result<Verb, SyntaxError> {
    if !is_word(word) {
        syntax("the operation must be one word in lower case")
    } else if [Run, Connect, Listen].iter().any(|operation| operation.name() == word) {
        syntax(format!("`{word}` needs a `file://`, `unix://`, `tcp://` or `udp://` resource"))
    } else {
        Ok(Verb::Application(word.to_owned()))
    }
}

fn is_word(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_lowercase())
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-'))
}

impl Entry {
    /// A grant of something that the kernel sees.
    pub fn new(resource: Resource, operation: Operation) -> Self {
        Self { resource, verb: Verb::Kernel(operation) }
    }

    /// The member of `scope` that holds this entry. An application's may be in any but `executes`.
    pub fn class(&self) -> Option<&'static str> {
        match (&self.resource, &self.verb) {
            (_, Verb::Application(_)) => None,
            (Resource::Program(_), _) => Some("executes"),
            (_, Verb::Kernel(Read)) => Some("reads"),
            (_, Verb::Kernel(Delete)) => Some("deletes"),
            (_, Verb::Kernel(_)) => Some("writes"),
        }
    }

    /// Whether this entry names a host for what the relay does not carry, and so grants nothing.
    pub fn is_beyond_the_relay(&self) -> bool {
        let is_tcp =
            matches!(&self.resource, Resource::Network(peer) if peer.transport == Transport::Tcp);
        self.resource.names_a_host() && !(is_tcp && self.verb == Verb::Kernel(Connect))
    }

    /// Whether this entry grants `action`.
    pub fn grants(&self, action: &Action) -> bool {
        self.verb == action.0.verb && self.resource.contains(&action.0.resource)
    }
}

impl FromStr for Entry {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        if text.starts_with("sha256:") {
            return Ok(Self::new(text.parse()?, Run));
        }
        let Some((resource, word)) = text.rsplit_once(':').filter(|(_, word)| !word.contains('/'))
        else {
            return syntax("an entry is `<resource>:<operation>`, as in `file:///srv/app/**:read`");
        };
        let resource: Resource = resource.parse()?;
        Ok(Self { verb: resource.verb(word)?, resource })
    }
}

impl Boundary {
    /// One on `localhost` covers every loopback address.
    pub fn new(mut resource: Resource, verb: Option<Verb>) -> Self {
        if let Resource::Network(Endpoint { host: host @ Host::Localhost, .. }) = &mut resource {
            *host = Host::Loopback;
        }
        Self { resource, verb }
    }

    /// Whether this boundary denies `action`.
    pub fn denies(&self, action: &Action) -> bool {
        let verb = match (&self.verb, &action.0.verb) {
            (Some(verb), done) => verb == done,
            (None, Verb::Kernel(operation)) => self.resource.operations().contains(operation),
            (None, Verb::Application(_)) => true,
        };
        verb && self.resource.contains(&action.0.resource)
    }
}

impl FromStr for Boundary {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let Some((word, resource)) =
            text.strip_prefix("deny:").and_then(|rest| rest.split_once(':'))
        else {
            return syntax(
                "a boundary is `deny:<operation or *>:<resource>`, as in `deny:read:file:///**/.env`",
            );
        };
        let resource: Resource = resource.parse()?;
        let verb = if word == "*" { None } else { Some(resource.verb(word)?) };
        Ok(Self::new(resource, verb))
    }
}

impl Action {
    /// The action as an entry.
    pub fn entry(&self) -> &Entry {
        &self.0
    }
}

impl TryFrom<Entry> for Action {
    type Error = SyntaxError;

    fn try_from(mut entry: Entry) -> Result<Self, SyntaxError> {
        let is_single = match &mut entry.resource {
            Resource::File(glob)
            | Resource::Unix(glob)
            | Resource::Application { pattern: glob, .. } => glob.as_path().is_some(),
            Resource::Network(peer) => match peer.key(entry.verb == Verb::Kernel(Connect)) {
                // Through the key, `0.0.0.0` becomes the address that a connection would reach.
                Some(key) => Endpoint::from_key(&key).map(|reached| *peer = reached).is_some(),
                None => {
                    matches!(&peer.host, Host::Name(name) if !name.starts_with('*'))
                        && peer.as_port().is_some()
                }
            },
            Resource::Program(_) => true,
        };
        if is_single {
            Ok(Self(entry))
        } else {
            syntax("it stands for many things; name one file or peer, with a literal `*` as `%2A`")
        }
    }
}

impl FromStr for Action {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        text.parse::<Entry>()?.try_into()
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(glob) => write!(formatter, "file://{glob}"),
            Self::Unix(glob) => write!(formatter, "unix://{glob}"),
            Self::Network(endpoint) => endpoint.fmt(formatter),
            Self::Program(digest) => digest.fmt(formatter),
            Self::Application { name, .. } => formatter.write_str(name),
        }
    }
}

impl fmt::Display for Verb {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Kernel(operation) => operation.name(),
            Self::Application(word) => word,
        })
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.resource {
            Resource::Program(digest) => digest.fmt(formatter),
            resource => write!(formatter, "{resource}:{}", self.verb),
        }
    }
}

impl fmt::Display for Boundary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.verb {
            Some(verb) => write!(formatter, "deny:{verb}:{}", self.resource),
            None => write!(formatter, "deny:*:{}", self.resource),
        }
    }
}
