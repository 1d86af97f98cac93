//! The user's key: one in a file, or a passkey.

use anyhow::Result;
use drp_protocol::json;
use drp_protocol::keys::{PublicKey, SigningKey};
use drp_protocol::signed::Signed;
use serde::Serialize;
use serde_json::Value;

use crate::passkey::Passkey;
use crate::prompt;
use crate::signing_summary::SigningSummary;

pub enum Signer {
    File(Box<SigningKey>),
    Passkey(Passkey),
}

impl Signer {
    pub fn public(&self) -> PublicKey {
        match self {
            Self::File(key) => key.public(),
            Self::Passkey(passkey) => passkey.public.clone(),
        }
    }

    /// A passkey's page asks for itself.
    pub fn asks_on_terminal(&self) -> bool {
        matches!(self, Self::File(_))
    }

    /// Asks on the terminal, unless the page will ask.
    pub fn confirm(&self, question: &str) -> Result<()> {
        if self.asks_on_terminal() { prompt::confirm(question) } else { Ok(()) }
    }

    /// The signature of the canonical `body`. The title and the remarks are for the page.
    pub fn signature(&self, title: &str, remarks: &[String], body: &Value) -> Result<String> {
        match self {
            Self::File(key) => Ok(key.sign(json::canonical(body).as_bytes())?),
            Self::Passkey(passkey) => {
                Ok(passkey.sign(&SigningSummary::of_record(title, remarks, body))?.to_signature())
            }
        }
    }

    pub fn sign<T: Serialize>(
        &self,
        title: &str,
        remarks: &[String],
        body: T,
    ) -> Result<Signed<T>> {
        Signed::with(body, |body| self.signature(title, remarks, body))
    }
}
