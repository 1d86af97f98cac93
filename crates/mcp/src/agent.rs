//! The identity that a proxy presents for its agent.

use anyhow::{Result, ensure};
use drp_protocol::keys::SigningKey;
use drp_protocol::tool_calls::dpop::Proof;
use drp_protocol::tool_calls::identity::Credentials;
use jiff::Timestamp;
use serde_json::Value;

/// An agent's manifests, with the key that proves its requests (DPoP).
pub struct Agent {
    pub(crate) credentials: Credentials,
    key: SigningKey,
}

impl Agent {
    /// `shown` holds the manifests, and any receipts that vouch for the agent. The latest manifest
    /// must bind `key`.
    pub fn new(shown: Vec<Value>, key: SigningKey) -> Result<Self> {
        let agent = Self { credentials: Credentials::from_list(shown), key };
        let standing = agent.for_daemon()?.standing(&Default::default(), Timestamp::now())?;
        ensure!(
            standing.agent.is_some(),
            "--credentials has no manifest; `drpctl acta manifest` signs one"
        );
        Ok(agent)
    }

    pub(crate) fn prove(&self, method: &str, url: &str) -> Result<Proof> {
        Ok(Proof::sign(&self.key, method, url, Timestamp::now())?)
    }

    pub(crate) fn for_daemon(&self) -> Result<Credentials> {
        Ok(Credentials {
            proof: Some(self.prove("POST", "http://drpd/")?),
            ..self.credentials.clone()
        })
    }
}
