//! Asking a timestamp authority, over HTTP or HTTPS.

use anyhow::{Context as _, Result, anyhow};
use drp_ledger::timestamp::{self, Authorities, Request, Stamp};
use drp_protocol::keys::random;
use drp_protocol::log::TimestampToken;

use crate::config::{PemFile, Timestamps};

pub struct Authority {
    url: String,
    trusted: Authorities,
    client: drp_web::Agent,
}

impl Authority {
    pub fn new(config: &Timestamps) -> Result<Self> {
        let mut trusted = with_pem(&config.roots, Authorities::new)?;
        if let Some(file) = &config.certificates {
            with_pem(file, |pem| trusted.add_untrusted(pem))?;
        }
        Ok(Self {
            url: config.url.clone(),
            trusted,
            client: drp_web::client(&config.url, config.timeout()),
        })
    }

    /// A verified timestamp of `data`.
    pub fn stamp(&self, data: &[u8]) -> Result<(TimestampToken, Stamp)> {
        let request = Request { data, nonce: u64::from_ne_bytes(random()?) };
        let post = self.client.post(&self.url).content_type("application/timestamp-query");
        let response = post.send(request.to_der()?).and_then(|response| {
            response.into_body().with_config().limit(timestamp::MAX_BYTES as u64).read_to_vec()
        });
        let response = response.context("the timestamp authority did not answer")?;
        request
            .accept(&response, &self.trusted)
            .context("the timestamp authority's answer is not accepted")
    }
}

fn with_pem<T>(file: &PemFile, read: impl FnOnce(&str) -> Result<T, String>) -> Result<T> {
    let parsed = read(&file.text).map_err(|error| anyhow!(error));
    parsed.with_context(|| format!("cannot use the certificates in {}", file.path.display()))
}
