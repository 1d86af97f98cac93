//! The user's key: one in a file, or a passkey.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_authoring::files;
use drp_protocol::json;
use drp_protocol::keys::{PublicKey, SigningKey};
use drp_protocol::signed::Signed;
use serde::Serialize;
use serde_json::Value;

use crate::input;
use crate::passkey::Passkey;
use crate::sheet::Sheet;

/// The `--key` and `--passkey` flags.
#[derive(clap::Args)]
pub struct KeyFlag {
    /// The signing key, as PKCS#8 or SEC1 PEM or a JWK, or a passkey's file [default: ~/.config/drp/key]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Sign with a passkey, on a page that this serves [default file: ~/.config/drp/passkey]
    #[arg(long)]
    passkey: bool,
}

impl KeyFlag {
    /// Whether a key was named, or a passkey asked for.
    pub fn is_given(&self) -> bool {
        self.key.is_some() || self.passkey
    }

    pub fn path(&self) -> Result<PathBuf> {
        self.path_or("key")
    }

    /// With `name` as the default file, unless that is to be a passkey's.
    pub fn path_or(&self, name: &str) -> Result<PathBuf> {
        self.key
            .clone()
            .map_or_else(|| files::own_file(if self.passkey { "passkey" } else { name }), Ok)
    }

    pub fn load(&self) -> Result<Signer> {
        let path = self.path()?;
        let text = files::key_text(&path)?;
        match self.as_passkey(&path, &text)? {
            Some(passkey) => Ok(Signer::Passkey(passkey)),
            None => SigningKey::parse(&text)
                .map(|key| Signer::File(Box::new(key)))
                .with_context(|| format!("cannot sign with {}", path.display())),
        }
    }

    /// The passkey that the file is for, if it is for one.
    pub fn as_passkey(&self, path: &Path, text: &str) -> Result<Option<Passkey>> {
        let passkey =
            Passkey::parse(text).with_context(|| format!("cannot use {}", path.display()))?;
        ensure!(
            passkey.is_some() || !self.passkey,
            "{} is not a passkey's file; `drpctl key new --passkey` enrols one",
            path.display()
        );
        Ok(passkey)
    }
}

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

    /// Asks on the terminal, unless the page will ask.
    pub fn confirm(&self, question: &str) -> Result<()> {
        match self {
            Self::File(_) => input::confirm(question),
            Self::Passkey(_) => Ok(()),
        }
    }

    /// The signature of the canonical `body`. The title and the remarks are for the page.
    pub fn signature(&self, title: &str, remarks: &[String], body: &Value) -> Result<String> {
        match self {
            Self::File(key) => Ok(key.sign(json::canonical(body).as_bytes())?),
            Self::Passkey(passkey) => {
                Ok(passkey.sign(&Sheet::of_record(title, remarks, body))?.to_signature())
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
