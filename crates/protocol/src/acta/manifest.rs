//! Agent manifests: an agent's key signs each version, which names the one before.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::keys::{Jwk, KeySet, PublicKey, SecretKey, Window};
pub use super::manifest_rules::TYPE;
pub(crate) use super::manifest_rules::own_key;
use super::verify::Chain;
use super::{Code, LINK, Rejected};
use crate::digest::Digest;
use crate::dpop;
use crate::json;
use crate::keys::{self, KeyError};

/// The member that names the keys which may prove the agent's requests.
pub const BINDINGS: &str = "auth_key_bindings";
/// The most that the manifests given to a launch may take, in canonical bytes.
pub const MAX_BYTES: usize = 256 << 10;

/// How deep one may be nested, so that it stays within the limit when it is inside a bundle.
const MAX_DEPTH: usize = 16;

/// Who the latest of an agent's manifests says it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Agent {
    /// `sb:agent:` and the fingerprint of its key.
    pub id: String,
    /// The manifest's version.
    pub version: String,
    /// The manifest's digest.
    pub manifest: Digest,
}

/// An agent's public key, under its id.
pub fn jwk(key: PublicKey) -> Jwk {
    Jwk { kid: key.id("agent"), key, window: Window::default() }
}

/// Signs a manifest, as the successor of `previous`. The `bound` keys may prove its requests.
pub fn sign(
    key: &SecretKey,
    version: &str,
    previous: Option<&Value>,
    bound: &[keys::PublicKey],
    now: Timestamp,
) -> Result<Value, KeyError> {
    let Jwk { kid, key: public, .. } = jwk(key.public());
    let mut payload = json!({
        "type": TYPE,
        "id": kid,
        "version": version,
        "previous_version": previous.map(|previous| &previous["payload"]["version"]),
        "created_at": format!("{now:.3}"),
        "public_key": bs58::encode(public.bytes).into_string(),
    });
    if !bound.is_empty() {
        payload[BINDINGS] =
            bound.iter().map(|key| json!({"dpop_jkt": dpop::thumbprint(key)})).collect();
    }
    if let Some(previous) = previous {
        payload[LINK] = json!(json::digest(previous));
    }
    super::sign(payload, key, &kid)
}

/// The agent that a chain of manifests describes. They are checked against their own key, which
/// gives a consistent pseudonym and does not say whose it is.
pub fn identify(manifests: &[Value]) -> Result<Agent, Rejected> {
    let size: usize = manifests.iter().map(|manifest| json::canonical(manifest).len()).sum();
    let key = manifests.first().and_then(|first| own_key(&first["payload"]));
    let Some(key) = key.filter(|_| {
        size <= MAX_BYTES && manifests.iter().all(|manifest| depth(manifest) <= MAX_DEPTH)
    }) else {
        return Err(Code::InvalidField.because(format_args!(
            "manifests have an Ed25519 `public_key` in base58, at most {MAX_DEPTH} levels, and {} KiB in all",
            MAX_BYTES >> 10
        )));
    };
    let (keys, mut chain, mut agent) = (KeySet { keys: vec![jwk(key)] }, Chain::default(), None);
    for manifest in manifests {
        let verified = chain.next(manifest, &keys)?;
        agent = (verified.kind == TYPE).then(|| Agent {
            id: verified.kid.to_owned(),
            version: verified.payload["version"].as_str().unwrap_or_default().to_owned(),
            manifest: verified.hash,
        });
    }
    agent.ok_or_else(|| Code::InvalidField.because(format_args!("`type` must be {TYPE}")))
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(elements) => 1 + elements.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
