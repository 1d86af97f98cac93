//! The model state that a receipt can require (section 7). [`crate::model`] re-exports it.

mod changes;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization as _;

pub use self::changes::{Changes, Class, Component};
use crate::digest::Digest;
use crate::keys::PublicKey;

/// The longest id or version, in bytes.
pub const MAX_NAME: usize = 256;

/// NFC, trimmed, in lower case.
pub fn normalize(text: &str) -> String {
    String::from_iter(text.nfc()).trim().to_lowercase()
}

/// The model that an agent runs with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct State {
    /// Its name.
    pub model_id: String,
    /// Its version.
    pub model_version: String,
    /// The digest of the system prompt's bytes.
    pub system_prompt_hash: Digest,
    /// The digest of the configuration's bytes.
    pub runtime_config_hash: Digest,
    /// The digest of its weights, if they are on the host.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weights_hash: Option<Digest>,
}

impl State {
    /// The `modelHash` that goes into an `mrenclave`. A receipt pins that, so it cannot cover the
    /// receipt's own hash.
    pub fn hash(&self) -> Digest {
        Digest::of(self.joined())
    }

    /// The `modelMeasurement` of section 7.1, which holds for one receipt.
    pub fn measurement(&self, receipt: Digest) -> Digest {
        Digest::of(self.joined() + &receipt.hex())
    }

    /// Compares the components one by one. Joined, `ab` and `c` cannot be told from `a` and `bc`.
    pub fn changes(&self, found: &Self) -> Changes {
        let comparisons = [
            (Component::ModelId, normalize(&self.model_id) != normalize(&found.model_id)),
            (
                Component::ModelVersion,
                normalize(&self.model_version) != normalize(&found.model_version),
            ),
            (Component::SystemPrompt, self.system_prompt_hash != found.system_prompt_hash),
            (Component::RuntimeConfig, self.runtime_config_hash != found.runtime_config_hash),
            (Component::Weights, self.weights_hash != found.weights_hash),
        ];
        comparisons
            .into_iter()
            .filter_map(|(component, differs)| differs.then_some(component))
            .collect()
    }

    fn joined(&self) -> String {
        let hashes = [self.system_prompt_hash, self.runtime_config_hash]
            .into_iter()
            .chain(self.weights_hash);
        let names = [&self.model_id, &self.model_version].map(|name| normalize(name));
        names.into_iter().chain(hashes.map(|hash| hash.hex())).collect()
    }
}

/// The `modelState` member of a receipt, with which no session starts before a commitment is made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Requirement {
    /// The key that must sign the commitment.
    pub operator_key: PublicKey,
    /// What it must commit to. Otherwise the operator chooses, once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expected: Option<State>,
}
