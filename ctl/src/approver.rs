//! An approver's own key, and who that is in a directory.

use anyhow::{Context as _, Result};
use drp_authoring::files;
use drp_protocol::ep::{Directory, Key, Proof, Signoff, SoftwareKey};
use jiff::Timestamp;

use crate::flags::key::KeyFlag;
use crate::passkey::Passkey;
use crate::prompt;
use crate::signing_summary::SigningSummary;

enum ApproverKey {
    Passkey(Passkey),
    Software(SoftwareKey),
}

pub struct Approver {
    pub id: String,
    key_id: String,
    key: ApproverKey,
}

impl Approver {
    pub fn load(flag: &KeyFlag, directory: &Directory) -> Result<Self> {
        let path = flag.path_or("approver")?;
        let remedy = "an approver signs with --passkey, or a key from `drpctl key new --approver`";
        let text = files::key_text(&path).context(remedy)?;
        let (public, key) = match flag.as_passkey(&path, &text)? {
            Some(passkey) => (Key::from(&passkey.public), ApproverKey::Passkey(passkey)),
            None => {
                let key = SoftwareKey::parse(&text);
                let key = key.with_context(|| {
                    format!("{} is no Ed25519 private key; {remedy}", path.display())
                })?;
                (key.public(), ApproverKey::Software(key))
            }
        };
        let (key_id, entry) = directory.find(&public).with_context(|| {
            format!(
                "the key in {} is not in the directory; `drpctl ep directory add` enrols it",
                path.display()
            )
        })?;
        Ok(Self { id: entry.approver_id.clone(), key_id: key_id.clone(), key })
    }

    /// Asks, on the page or in the terminal, and signs the summary's digest.
    pub fn sign(&self, summary: &SigningSummary, without_asking: bool) -> Result<Signoff> {
        let proof = match &self.key {
            ApproverKey::Passkey(passkey) => Proof::Passkey(passkey.sign(summary)?),
            ApproverKey::Software(key) => {
                if !without_asking {
                    prompt::confirm(&format!("{}, as {}?", summary.title, self.id))?;
                }
                Proof::Software(key.sign(summary.digest))
            }
        };
        Ok(Signoff::new(summary.digest, proof, self.key_id.clone(), this_second()))
    }
}

/// The time in whole seconds, which every verifier reads alike.
pub fn this_second() -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default()
}
