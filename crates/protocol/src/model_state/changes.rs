//! How two model states differ, and how that is classed (section 7.2).

use std::fmt;

use serde::{Deserialize, Serialize};

/// Something that can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Component {
    /// The model's name.
    ModelId,
    /// Its version.
    ModelVersion,
    /// Its system prompt.
    SystemPrompt,
    /// Its configuration.
    RuntimeConfig,
    /// Its weights.
    Weights,
    /// The file that names those can no longer be read. Only during a session.
    Description,
    /// The file of the operator's instructions. Likewise.
    Instructions,
}

impl Component {
    const ALL: [Self; 7] = [
        Self::ModelId,
        Self::ModelVersion,
        Self::SystemPrompt,
        Self::RuntimeConfig,
        Self::Weights,
        Self::Description,
        Self::Instructions,
    ];
}

impl fmt::Display for Component {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::ModelId => "model id",
            Self::ModelVersion => "model version",
            Self::SystemPrompt => "system prompt",
            Self::RuntimeConfig => "configuration",
            Self::Weights => "weights",
            Self::Description => "model description",
            Self::Instructions => "instructions",
        })
    }
}

/// A set of components. In JSON it is a list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Component>", into = "Vec<Component>")]
pub struct Changes(u8);

impl Changes {
    /// Whether nothing has changed.
    pub const fn is_empty(&self) -> bool {
        self.0 == 0
    }

    /// Its members.
    pub fn iter(self) -> impl Iterator<Item = Component> {
        Component::ALL.into_iter().filter(move |&component| self.0 & 1 << component as u8 != 0)
    }

    /// A provider can change the version, and nothing else.
    pub fn class(self) -> Class {
        if self.iter().eq([Component::ModelVersion]) {
            Class::ProviderUpdate
        } else {
            Class::MaliciousSubstitution
        }
    }
}

impl FromIterator<Component> for Changes {
    fn from_iter<I: IntoIterator<Item = Component>>(components: I) -> Self {
        Self(components.into_iter().fold(0, |bits, component| bits | 1 << component as u8))
    }
}

impl From<Vec<Component>> for Changes {
    fn from(components: Vec<Component>) -> Self {
        Self::from_iter(components)
    }
}

impl From<Changes> for Vec<Component> {
    fn from(changes: Changes) -> Self {
        changes.iter().collect()
    }
}

impl fmt::Display for Changes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(
            &Vec::from_iter(self.iter().map(|component| component.to_string())).join(" and "),
        )
    }
}

/// The draft's two kinds of drift.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Class {
    /// Anything but the version has changed.
    MaliciousSubstitution,
    /// Only the version has.
    ProviderUpdate,
}
