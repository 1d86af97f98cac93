//! A change of the model (section 7.2), and what is watched for changes.

use serde::{Deserialize, Serialize};

use super::{Changes, Class, Component, UpdatePolicy};
use crate::digest::Digest;
use crate::reason::{Reason, Refused};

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
