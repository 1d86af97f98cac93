//! The agent that a proxy speaks for, if it holds that one's key.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use drp_authoring::files;
use drp_protocol::gate::dpop::Proof;
use drp_protocol::gate::identity::Credentials;
use drp_protocol::keys::SigningKey;
use jiff::Timestamp;

use crate::acta::manifest::read_shown;

pub struct Agent {
    pub credentials: Credentials,
    key: SigningKey,
}

impl Agent {
    pub fn load(files: &[PathBuf], key: &Path) -> Result<Self> {
        let shown = files.iter().map(|path| read_shown(path)).collect::<Result<Vec<_>>>()?;
        let agent = Self {
            credentials: Credentials::from_list(shown.concat()),
            key: files::signing_key(key)?,
        };
        let standing = agent.for_daemon()?.standing(&Default::default(), Timestamp::now())?;
        ensure!(
            standing.agent.is_some(),
            "--credentials has no manifest; `drpctl acta manifest` signs one"
        );
        Ok(agent)
    }

    pub fn prove(&self, method: &str, url: &str) -> Result<Proof> {
        Ok(Proof::sign(&self.key, method, url, Timestamp::now())?)
    }

    pub fn for_daemon(&self) -> Result<Credentials> {
        Ok(Credentials {
            proof: Some(self.prove("POST", "http://drpd/")?),
            ..self.credentials.clone()
        })
    }
}
