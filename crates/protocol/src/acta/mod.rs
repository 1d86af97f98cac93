//! Signed decision receipts (draft-farley-acta-signed-receipts-02).
//!
//! | Draft | Module |
//! |---|---|
//! | Keys, algorithms and rotation | [`keys`], [`keyring`] |
//! | Receipt types, and verification | [`verify`] |
//! | Committed fields | [`commitment`] |
//! | Agent manifests | [`manifest`] |
//! | The receipts that drp writes | [`crate::statement`] |
//!
//! The signature is over the canonical payload itself, as section 4.1 says. Another section has it
//! hashed first, which no verifier accepts.

pub mod commitment;
pub mod keyring;
pub mod keys;
pub mod manifest;
mod manifest_rules;
mod schema;
pub mod verify;

use std::fmt;

use serde::Serialize;
use serde_json::{Value, json};

use self::keys::SecretKey;
use crate::digest::Digest;
use crate::json;
use crate::keys::KeyError;
#[doc(hidden)]
pub use crate::statement;

/// The member of a payload that links it to the receipt before.
pub const LINK: &str = "previousReceiptHash";

/// Signs a payload, and returns the whole receipt.
pub fn sign(payload: Value, key: &SecretKey, kid: &str) -> Result<Value, KeyError> {
    let sig = hex::encode(key.sign(json::canonical(&payload).as_bytes())?);
    let mut receipt = json!({"signature": {"alg": key.algorithm(), "kid": kid, "sig": sig}});
    receipt["payload"] = payload;
    Ok(receipt)
}

/// The digest of the last receipt, if each links to the one before. It then stands for them all.
pub fn last_hash(receipts: &[Value]) -> Option<Digest> {
    let is_linked =
        |[first, second]: &[Value; 2]| second["payload"][LINK] == json::digest(first).to_string();
    receipts.last().filter(|_| receipts.array_windows().all(is_linked)).map(json::digest)
}

/// Why a receipt is not accepted. The names in snake case are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    /// It is not `{payload, signature: {alg, kid, sig}}`.
    NotEnvelopeShape,
    /// The only key for it is one that it carries itself.
    EmbeddedKeyRejected,
    /// No key that was given has its `kid`.
    UnknownKid,
    /// It is signed with none of the three algorithms.
    UnsupportedAlgorithm,
    /// Its link is by another hash than SHA-256.
    UnsupportedChainHashAlgorithm,
    /// The payload has a member called `signature`.
    SignatureInSigningInput,
    /// The key did not sign this payload.
    SignatureInvalid,
    /// A member is missing, or is not what the receipt's type allows.
    InvalidField,
    /// The payload names another issuer than the signature.
    IssuerMismatch,
    /// It was issued before or after the key's window.
    KeyOutsideValidityWindow,
    /// It was issued after the key was revoked.
    KeyRevoked,
    /// It is older than the limit that was asked for.
    ReceiptTooOld,
    /// Its link is not a digest.
    MalformedChainLink,
    /// Its link is not to the receipt before it.
    ChainLinkMismatch,
    /// A manifest does not succeed the one before it.
    VersionChainBroken,
    /// A disclosed field is not one that the receipt commits to.
    DisclosureInvalid,
}

impl Code {
    /// Whether the receipt may be good, and only cannot be shown to be.
    pub const fn is_undecidable(self) -> bool {
        matches!(
            self,
            Self::NotEnvelopeShape
                | Self::EmbeddedKeyRejected
                | Self::UnknownKid
                | Self::UnsupportedAlgorithm
                | Self::UnsupportedChainHashAlgorithm
        )
    }

    pub(crate) fn because(self, message: impl fmt::Display) -> Rejected {
        Rejected { code: self, message: message.to_string() }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// A receipt that is not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{code}: {message}")]
pub struct Rejected {
    /// For programs.
    pub code: Code,
    /// For people.
    pub message: String,
}
