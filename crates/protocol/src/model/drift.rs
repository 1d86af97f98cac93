//! What has changed, how that is classed (section 7.2), and what is watched for changes.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::UpdatePolicy;
use crate::digest::Digest;
use crate::reason::{Reason, Refused};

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

/// A model state that was found not to be the committed one. It blocks the receipt.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Drift {
    /// What differs.
    pub changed: Changes,
    /// [`Changes::class`].
    pub class: Class,
    /// The version that was found.
    pub model_version: String,
    /// Whether the user can lift the block.
    pub requires_reauthorization: bool,
}

impl Drift {
    /// `None` if nothing has changed.
    pub fn of(changed: Changes, model_version: &str, policy: UpdatePolicy) -> Option<Self> {
        let class = changed.class();
        (!changed.is_empty()).then(|| Self {
            changed,
            class,
            model_version: model_version.to_owned(),
            requires_reauthorization: (class, policy)
                == (Class::ProviderUpdate, UpdatePolicy::Reauthorize),
        })
    }

    /// What a launch is answered with.
    pub fn refusal(&self) -> Refused {
        let Self { changed, class, model_version, .. } = self;
        let (reason, rest) = match (self.requires_reauthorization, class) {
            (true, _) => (
                Reason::ProviderUpdateDetected,
                format!(
                    " to {model_version:?}; the receipt's signer can accept that with `drpctl model reauthorize`"
                ),
            ),
            (false, Class::ProviderUpdate) => (
                Reason::MaliciousModelSubstitution,
                format!(" to {model_version:?}, and the policy is `block`; issue a new receipt"),
            ),
            (false, Class::MaliciousSubstitution) => (
                Reason::MaliciousModelSubstitution,
                " after the commitment, so this receipt is blocked for good; issue a new one"
                    .to_owned(),
            ),
        };
        reason.because(format_args!("model drift ({class:?}): the {changed} changed{rest}"))
    }
}

/// The files that a session is watched through, as they were at its launch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watched {
    /// The model's description.
    pub description: Option<String>,
    /// What that names, and the instructions.
    pub sources: Vec<Source>,
}

/// The file or directory of one component.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    /// Which.
    pub component: Component,
    /// Where.
    pub path: String,
    /// The digest of the name, inode, size and times of each file.
    pub fingerprint: Digest,
}
