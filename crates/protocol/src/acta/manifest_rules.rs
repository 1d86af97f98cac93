//! What verification requires of a manifest beyond what it requires of any receipt.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::keys::{Algorithm, PublicKey};
use super::{Code, Rejected};
use crate::text::excerpt;

/// The `type` of a manifest.
pub const TYPE: &str = "scopeblind:agent-manifest";

pub(crate) fn own_key(payload: &Value) -> Option<PublicKey> {
    // Decoding takes quadratic time.
    let digits = payload["public_key"].as_str().filter(|digits| digits.len() <= 44)?;
    let bytes = bs58::decode(digits).into_vec().ok().filter(|bytes| bytes.len() == 32)?;
    Some(PublicKey { algorithm: Algorithm::EdDsa, bytes })
}

/// Checks that a manifest is for the key that signed it.
pub(super) fn check_key(payload: &Value, signer: &PublicKey) -> Result<(), Rejected> {
    if own_key(payload).as_ref() == Some(signer) && payload["id"] == signer.id("agent") {
        return Ok(());
    }
    Err(Code::IssuerMismatch.because("`id` and `public_key` are not those of the key that signed"))
}

/// The versions of one agent so far.
#[derive(Default)]
pub(super) struct Versions {
    /// The last id and version.
    last: Option<(Value, Value)>,
    seen: BTreeSet<String>,
}

impl Versions {
    /// Takes the next manifest, and says whether there was one before it.
    pub fn next(&mut self, payload: &Value) -> Result<bool, Rejected> {
        let version = payload["version"].as_str().unwrap_or_default();
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".+-".contains(&byte);
        if !(1..=64).contains(&version.len()) || !version.bytes().all(is_plain) {
            return Err(Code::InvalidField.because("`version` must be a version such as 1.2.0"));
        }
        let last = self.last.replace((payload["id"].clone(), json!(version)));
        let fault = match &last {
            Some((id, _)) if *id != payload["id"] => "is another agent's",
            Some((_, last)) if *last != payload["previous_version"] => {
                "does not name the one before it as its `previous_version`"
            }
            _ if !self.seen.insert(version.to_owned()) => "has been used, and cannot change",
            _ => return Ok(last.is_some()),
        };
        Err(Code::VersionChainBroken.because(format_args!("version {} {fault}", excerpt(version))))
    }
}
