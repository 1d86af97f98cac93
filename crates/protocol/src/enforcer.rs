//! Which enforcer confines a session, and which ones a receipt accepts.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::text::excerpt;

/// What confines a session. Signed formats leave out the default, [`Self::Bpf`].
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase", try_from = "String")]
pub enum EnforcerKind {
    /// eBPF LSM programs, loaded by the system daemon.
    #[default]
    Bpf,
    /// Landlock and a seccomp supervisor, run by the user's own daemon without root.
    Landlock,
}

impl EnforcerKind {
    /// Every enforcer, the strongest first.
    pub const ALL: [Self; 2] = [Self::Bpf, Self::Landlock];

    /// Its name in formats and flags.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Bpf => "bpf",
            Self::Landlock => "landlock",
        }
    }

    /// Whether this is [`Self::Bpf`]. It takes a reference for `skip_serializing_if`.
    pub const fn is_bpf(&self) -> bool {
        matches!(self, Self::Bpf)
    }
}

impl fmt::Display for EnforcerKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl FromStr for EnforcerKind {
    type Err = EnforcerError;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|kind| kind.name() == name);
        found.ok_or_else(|| EnforcerError::Unknown(excerpt(name)))
    }
}

impl TryFrom<String> for EnforcerKind {
    type Error = EnforcerError;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        name.parse()
    }
}

/// The `scope.enforcers` member: at least one enforcer, and none twice. The order has no meaning,
/// but is kept because `scopeHash` covers it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<EnforcerKind>")]
pub struct Enforcers(Vec<EnforcerKind>);

impl Enforcers {
    /// Each of `kinds` once, the strongest first. `None` if `kinds` is empty.
    pub fn of(kinds: &[EnforcerKind]) -> Option<Self> {
        let known = EnforcerKind::ALL.into_iter().filter(|kind| kinds.contains(kind));
        Self::try_from(Vec::from_iter(known)).ok()
    }

    /// The enforcers, as written.
    pub fn as_slice(&self) -> &[EnforcerKind] {
        &self.0
    }
}

impl TryFrom<Vec<EnforcerKind>> for Enforcers {
    type Error = EnforcerError;

    fn try_from(kinds: Vec<EnforcerKind>) -> Result<Self, Self::Error> {
        match kinds.iter().enumerate().find(|&(index, kind)| kinds[..index].contains(kind)) {
            Some((_, &kind)) => Err(EnforcerError::Duplicate(kind)),
            None if kinds.is_empty() => Err(EnforcerError::Empty),
            None => Ok(Self(kinds)),
        }
    }
}

/// Why a name or a list of enforcers is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EnforcerError {
    /// No enforcer has this name.
    #[error("unknown enforcer `{0}`; choose bpf or landlock")]
    Unknown(String),
    /// The list is empty.
    #[error("`enforcers` is empty; name at least one, or leave it out for bpf")]
    Empty,
    /// The list has this one twice.
    #[error("`enforcers` names {0} twice; name each once")]
    Duplicate(EnforcerKind),
}
