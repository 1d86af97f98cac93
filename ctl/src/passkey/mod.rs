//! Passkeys: enrolling one and signing with it, on a page that is served for that one ceremony.

mod page;
mod peer;
mod server;

use anyhow::{Result, anyhow};
use drp_protocol::digest::Digest;
use drp_protocol::ep::Key;
use drp_protocol::json;
use drp_protocol::keys::{PublicKey, random};
use drp_protocol::version::V1;
use drp_protocol::webauthn::{self, Assertion, Audience};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::signing_summary::SigningSummary;

/// All that is kept of a passkey. Nothing in it is secret, and as a JWK it is the public key too.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Passkey {
    version: V1,
    credential_id: String,
    pub attestation_object: String,
    #[serde(flatten)]
    pub public: PublicKey,
}

/// What the page sends when it has made one.
#[derive(Deserialize)]
struct Created {
    #[serde(flatten)]
    ceremony: Assertion,
    credential_id: String,
    attestation_object: String,
    public_key: String,
}

impl Passkey {
    /// `None` if the text is some other key.
    pub fn parse(text: &str) -> Result<Option<Self>> {
        let file = json::parse(text).ok().filter(|file| file.get("credentialId").is_some());
        Ok(file.map(serde_json::from_value).transpose()?)
    }

    /// Has the user make one that their authenticator lists under `name`.
    pub fn enrol(name: &str) -> Result<Self> {
        let body = json!({"passkey": name, "nonce": webauthn::encode(random::<16>()?)});
        let remarks = ["Your authenticator makes a key, and keeps it. It asks for your PIN or biometrics each time that it signs.".to_owned()];
        let summary = SigningSummary {
            tables: Vec::new(),
            ..SigningSummary::of_record("Make a passkey for drp", &remarks, &body)
        };
        server::ceremony(
            &summary,
            json!({"name": name}),
            |created: Created, challenge, audience| {
                created.ceremony.check_ceremony("webauthn.create", challenge, audience)?;
                let public = PublicKey::from_spki(&webauthn::decode(&created.public_key)?);
                webauthn::decode(&created.credential_id)
                    .and(webauthn::decode(&created.attestation_object))?;
                Ok(Self {
                    version: V1,
                    credential_id: created.credential_id,
                    attestation_object: created.attestation_object,
                    public: public.map_err(|_| "the authenticator did not make a P-256 key")?,
                })
            },
        )
    }

    /// Shows the summary, and has its digest signed.
    pub fn sign(&self, summary: &SigningSummary) -> Result<Assertion> {
        let key = Key::from(&self.public);
        let check = move |assertion: Assertion, challenge: Digest, audience: &Audience| {
            assertion.verify(challenge, audience, |message, signature| {
                key.verifies(message, signature)
            })?;
            Ok(assertion)
        };
        server::ceremony(summary, json!({"credentialId": self.credential_id}), check)
            .map_err(|error| anyhow!("{error:#}, so nothing was signed"))
    }
}
