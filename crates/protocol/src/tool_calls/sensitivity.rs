//! How sensitive a payload is.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The levels of section 9, the least first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Sensitivity {
    /// Everything else.
    #[default]
    Public,
    /// The user's domains and projects, and user ids.
    Internal,
    /// Addresses in those domains, system prompts, database schemas and configuration.
    Confidential,
    /// Social security, card and medical numbers, and API keys.
    Restricted,
}

impl fmt::Display for Sensitivity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}
