//! The flags that name a shared log, and who must have signed for it.

use std::path::PathBuf;

use anyhow::{Context as _, Result, anyhow};
use drp_authoring::files;
use drp_fleet::cosignature::Witness;
use drp_fleet::{Client, Signers};
use drp_ledger::checkpoint::LogVerifier;
use drp_web::Roots;

use crate::output;

#[derive(clap::Args)]
#[command(next_help_heading = "A shared log")]
pub struct LogFlags {
    /// Its address. Repeat it for each replica
    #[arg(long = "log", value_name = "URL")]
    pub urls: Vec<String>,
    /// Its key [default: the one that it says it has]
    #[arg(long, value_name = "KEY", value_parser = |text: &str| LogVerifier::try_from(text.to_owned()))]
    pub log_key: Option<LogVerifier>,
    /// The certificates that its own must lead to [default: the system's]
    #[arg(long, value_name = "PEM", requires = "urls")]
    log_roots: Option<PathBuf>,
    /// Demand this witness's cosignature
    #[arg(long = "witness", value_name = "KEY", requires = "urls")]
    witnesses: Vec<Witness>,
    /// Demand only so many of those
    #[arg(long, value_name = "COUNT", requires = "witnesses")]
    quorum: Option<usize>,
}

impl LogFlags {
    /// One that tries every address.
    pub fn client(&self) -> Result<Client> {
        Ok(Client::new(&self.urls, self.roots()?.as_ref(), self.signers()?)?)
    }

    /// One for each address.
    pub fn clients(&self) -> Result<Vec<Client>> {
        let (roots, signers) = (self.roots()?, self.signers()?);
        let client = |url: &[String]| Ok(Client::new(url, roots.as_ref(), signers.clone())?);
        self.urls.chunks(1).map(client).collect()
    }

    fn signers(&self) -> Result<Signers> {
        anyhow::ensure!(!self.urls.is_empty(), "name the shared log with --log URL");
        let key = match &self.log_key {
            Some(key) => key.clone(),
            None => {
                let key = Client::stated_key(&self.urls, self.roots()?.as_ref())?;
                output::note(format_args!(
                    "the log says that its key is {key}; pin that with --log-key"
                ));
                key
            }
        };
        Signers::new(key, self.witnesses.clone(), self.quorum).map_err(|fault| anyhow!(fault))
    }

    fn roots(&self) -> Result<Option<Roots>> {
        let Some(path) = &self.log_roots else { return Ok(None) };
        let text = drp_protocol::text::decode(&files::bytes(
            path,
            "roots",
            1 << 20,
            "ask the log's operator for them",
        )?)?;
        Roots::from_pem(&text)
            .map(Some)
            .with_context(|| format!("{} holds no certificate in PEM", path.display()))
    }
}
