//! Signed JSON objects: a body, and a `signature` member over the body's canonical form.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::digest::Digest;
use crate::json;
use crate::keys::{KeyError, PublicKey, SigningKey};

/// A body with its signature. The body's type refuses unknown members, so all that was signed is
/// in it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Value", bound(deserialize = "T: serde::de::DeserializeOwned + Serialize"))]
#[serde(into = "Value", bound(serialize = "T: Clone + Serialize"))]
pub struct Signed<T> {
    body: T,
    /// The body as it was signed: a timestamp, for one, can be spelled in several ways.
    received: Value,
    signature: String,
}

impl<T: Serialize> Signed<T> {
    /// Signs `body`.
    pub fn new(body: T, key: &SigningKey) -> Result<Self, KeyError> {
        Self::with(body, |body| key.sign(json::canonical(body).as_bytes()))
    }

    /// The same with a signature that `sign` makes over the body's canonical form.
    pub fn with<E>(body: T, sign: impl FnOnce(&Value) -> Result<String, E>) -> Result<Self, E> {
        let received = json::value(&body);
        Ok(Self { signature: sign(&received)?, body, received })
    }

    /// The body, if `key` signed it.
    pub fn verify(&self, key: &PublicKey) -> Option<&T> {
        let message = json::canonical(&self.received);
        key.verifies(message.as_bytes(), &self.signature).then_some(&self.body)
    }

    /// The body, whoever signed it.
    pub fn unverified(&self) -> &T {
        &self.body
    }

    /// The digest of the canonical form of the whole object.
    pub fn digest(&self) -> Digest
    where
        T: Clone,
    {
        json::digest(&json::value(self))
    }
}

impl<T: serde::de::DeserializeOwned> TryFrom<Value> for Signed<T> {
    type Error = serde_json::Error;

    fn try_from(mut received: Value) -> Result<Self, Self::Error> {
        let signature = received.as_object_mut().and_then(|object| object.remove("signature"));
        let signature = signature.ok_or_else(|| serde::de::Error::missing_field("signature"))?;
        let signature = String::deserialize(signature)?;
        Ok(Self { body: T::deserialize(&received)?, received, signature })
    }
}

impl<T> From<Signed<T>> for Value {
    fn from(mut signed: Signed<T>) -> Self {
        signed.received["signature"] = signed.signature.into();
        signed.received
    }
}
