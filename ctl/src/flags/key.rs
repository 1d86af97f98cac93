//! The flags that name the signing key.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_authoring::files;
use drp_protocol::keys::SigningKey;

use crate::passkey::Passkey;
use crate::signer::Signer;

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
