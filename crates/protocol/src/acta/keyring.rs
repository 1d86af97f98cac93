//! An issuer's keys over time: the one that signs now, and the public halves of those before.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::LINK;
use super::keys::{Algorithm, Jwk, KeySet, SecretKey, Window};
use crate::digest::Digest;
use crate::keys::{KeyError, random};
use crate::version::V1;

/// A keyring as it is stored. It holds a secret.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Stored {
    version: V1,
    alg: Algorithm,
    #[serde(with = "hex")]
    seed: [u8; 32],
    /// The first key has no start, so that a clock that was wrong when it was made does no harm.
    valid_from: Option<Timestamp>,
    retired: Vec<Jwk>,
}

/// Signs receipts.
pub struct Keyring {
    stored: Stored,
    key: SecretKey,
    kid: String,
}

impl Keyring {
    /// A keyring with one new key.
    pub fn generate(alg: Algorithm) -> Result<Self, KeyError> {
        Self::open(Stored { version: V1, alg, seed: random()?, valid_from: None, retired: vec![] })
    }

    /// The keyring that was stored.
    pub fn open(stored: Stored) -> Result<Self, KeyError> {
        let key = SecretKey::from_seed(stored.alg, &stored.seed)?;
        Ok(Self { kid: key.public().id("issuer"), key, stored })
    }

    /// What to store.
    pub fn stored(&self) -> &Stored {
        &self.stored
    }

    /// The private key that signs now.
    pub fn secret(&self) -> &SecretKey {
        &self.key
    }

    /// Its public half.
    pub fn current(&self) -> Jwk {
        let window = Window { valid_from: self.stored.valid_from, ..Window::default() };
        Jwk { kid: self.kid.clone(), key: self.key.public(), window }
    }

    /// Every key, the oldest first.
    pub fn public(&self) -> KeySet {
        KeySet { keys: self.stored.retired.iter().cloned().chain([self.current()]).collect() }
    }

    /// This keyring with a new key, whose window begins just after `last_used`. That must be no
    /// earlier than any time that was given to [`Self::issue`].
    pub fn rotated(&self, alg: Algorithm, last_used: Timestamp) -> Result<Self, KeyError> {
        let last_used = self.issuing_time(last_used);
        let change = last_used.checked_add(SignedDuration::from_millis(1)).unwrap_or(last_used);
        let mut retired = self.stored.retired.clone();
        let mut last = self.current();
        last.window.valid_until = Some(change);
        retired.push(last);
        Self::open(Stored { version: V1, alg, seed: random()?, valid_from: Some(change), retired })
    }

    /// Adds the issuer, the time and the link to a payload, and signs it.
    pub fn issue(
        &self,
        mut payload: Value,
        previous: Option<Digest>,
        now: Timestamp,
    ) -> Result<Value, KeyError> {
        payload["issuer_id"] = json!(self.kid);
        payload["issued_at"] = json!(format!("{:.3}", self.issuing_time(now)));
        if let Some(previous) = previous {
            payload[LINK] = json!(previous);
        }
        super::sign(payload, &self.key, &self.kid)
    }

    /// Whole milliseconds, and inside the key's window even if the clock has been set back.
    fn issuing_time(&self, now: Timestamp) -> Timestamp {
        let now = Timestamp::from_millisecond(now.as_millisecond()).unwrap_or(now);
        self.stored.valid_from.map_or(now, |start| now.max(start))
    }
}
