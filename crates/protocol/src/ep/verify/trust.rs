//! What a verifier trusts, and which keys that vouches for.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::ep::{Enrolment, Inclusion, Key, Mandate};
use crate::keys::PublicKey;
use crate::version::V1;
use crate::webauthn::Audience;

/// A trust file. None of it comes from the receipt.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Trust {
    /// The format.
    pub version: V1,
    /// Keys that are pinned by their ids. They outrank a receipt's proofs.
    pub approver_keys: BTreeMap<String, Enrolment>,
    /// Signs checkpoints.
    pub log_public_key: Option<Key>,
    /// The organization's key, for its directory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub directory_key: Option<PublicKey>,
    /// No earlier state of the directory is believed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub directory_sequence: Option<u64>,
    /// The key of an operator who keeps the directory for it. An entry under this key is of class C
    /// unless the organization attests it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operator_directory_key: Option<PublicKey>,
    /// Where passkeys must have signed.
    #[serde(flatten)]
    pub audience: Audience,
}

/// An item of `approver_key_proofs`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyProof {
    /// For a key.
    DirectoryInclusion(Inclusion),
    /// For a delegate.
    Delegation(Mandate),
}

impl Trust {
    /// For a gate: the keys of one directory, with passkeys that signed on `drpctl`'s page.
    pub fn of_directory(key: &PublicKey) -> Self {
        Self {
            directory_key: Some(key.clone()),
            audience: Audience::localhost(),
            ..Self::default()
        }
    }

    /// The keys that are pinned or proved, the ids of those that only the operator vouches for, and
    /// the mandates. A proof of another form is passed over.
    pub(super) fn resolve(
        &self,
        proofs: &[Value],
    ) -> (BTreeMap<String, Enrolment>, Vec<String>, Vec<Mandate>) {
        let (mut keys, mut on_operators_word, mut mandates) =
            (self.approver_keys.clone(), Vec::new(), Vec::new());
        for proof in proofs.iter().filter_map(|proof| KeyProof::deserialize(proof).ok()) {
            match proof {
                KeyProof::Delegation(mandate) => mandates.push(mandate),
                KeyProof::DirectoryInclusion(proof)
                    if !keys.contains_key(&proof.approver_key_id)
                        && Some(proof.head.unverified().directory_sequence)
                            >= self.directory_sequence =>
                {
                    let is_under =
                        |key: &Option<PublicKey>| key.iter().any(|key| proof.is_under(key));
                    if !is_under(&self.directory_key) {
                        if !is_under(&self.operator_directory_key) {
                            continue;
                        } else if !self.directory_key.iter().any(|key| proof.is_attested_by(key)) {
                            on_operators_word.push(proof.approver_key_id.clone());
                        }
                    }
                    keys.insert(proof.approver_key_id, proof.entry);
                }
                KeyProof::DirectoryInclusion(_) => {}
            }
        }
        (keys, on_operators_word, mandates)
    }
}
