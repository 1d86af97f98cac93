//! An approver's signature on the hash of a context (section 5.3).

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Class, Enrolment, Key, profile};
use crate::digest::Digest;
use crate::webauthn::{self, Assertion, Audience};

/// What a key gives for a digest.
pub enum Proof {
    /// Class A.
    Passkey(Assertion),
    /// Class B.
    Software(String),
}

/// A signoff.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signoff {
    /// What is signed.
    #[serde(deserialize_with = "profile::digest")]
    pub context_hash: Digest,
    /// In base64url.
    #[serde(default)]
    pub signature: String,
    /// What the presenter says. The enrolled class decides how it is checked.
    #[serde(default)]
    pub key_class: Class,
    /// Which key.
    pub approver_key_id: String,
    /// When the orchestrator took it. No signature covers that.
    pub signed_at: Timestamp,
    /// For class A.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub webauthn: Option<Assertion>,
}

impl Signoff {
    /// Wraps a proof for `context_hash`.
    pub fn new(
        context_hash: Digest,
        proof: Proof,
        approver_key_id: String,
        now: Timestamp,
    ) -> Self {
        let (key_class, signature, webauthn) = match proof {
            Proof::Passkey(assertion) => (Class::A, assertion.signature.clone(), Some(assertion)),
            Proof::Software(signature) => (Class::B, signature, None),
        };
        Self { context_hash, signature, key_class, approver_key_id, signed_at: now, webauthn }
    }

    /// Checks that `key` made it for its `context_hash`.
    pub fn verify(&self, key: &Enrolment, audience: &Audience) -> Result<(), &'static str> {
        let verifies =
            |message: &[u8], signature: &[u8]| key.public_key.verifies(message, signature);
        match (key.key_class, &key.public_key, self.webauthn.clone()) {
            (Class::A, _, None) => Err("its key is of class A, and it has no WebAuthn assertion"),
            (Class::A, _, Some(mut assertion)) => {
                if assertion.signature.is_empty() {
                    assertion.signature.clone_from(&self.signature);
                }
                assertion.verify(self.context_hash, audience, verifies)
            }
            (_, Key::P256(_), _) => Err("its key is not of class A, and so must be Ed25519"),
            _ => verifies(&self.context_hash.0, &webauthn::decode(&self.signature)?)
                .then_some(())
                .ok_or("its signature does not hold"),
        }
    }
}
