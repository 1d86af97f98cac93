//! What the daemon is: its key, its measurement, and the platform that quotes them.

use std::fs::File;
use std::path::Path;

use anyhow::{Context as _, Result};
use drp_protocol::digest::{Digest, Hasher};
use drp_protocol::keys::SigningKey;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::TeeMeasurement;
use drp_protocol::text::{self, excerpt};
use drp_tee::simulated::{PLATFORM, Quote, Simulator};
use drp_tee::{Binding, Measurement, NO_MODEL};

use crate::files;

pub struct Identity {
    /// Signs tokens.
    pub key: SigningKey,
    pub thumbprint: Digest,
    /// The digest of the running executable, in hex.
    pub verifier_hash: String,
    simulator: Simulator,
}

impl Identity {
    /// Loads the keys in `state_dir`, making them at the first start, and measures the daemon.
    pub fn load(state_dir: &Path) -> Result<Self> {
        let unusable = |path: &Path| {
            format!("cannot use {}; restore it, or remove it for a new key", path.display())
        };
        let path = state_dir.join("daemon.key");
        let pem =
            files::secret(&path, || Ok(SigningKey::generate()?.to_pem()?.as_bytes().to_vec()))?;
        let key = SigningKey::parse(&text::decode(&pem).with_context(|| unusable(&path))?);
        let key = key.with_context(|| unusable(&path))?;

        let path = state_dir.join("simulator.key");
        let simulator = Simulator::new(&files::secret(&path, || Ok(Simulator::generate_key()?))?);
        let simulator = simulator.with_context(|| unusable(&path))?;

        let mut hasher = Hasher::default();
        File::open("/proc/self/exe")
            .and_then(|mut executable| std::io::copy(&mut executable, &mut hasher))
            .context("cannot measure the daemon's own executable")?;
        let (thumbprint, verifier_hash) = (key.public().thumbprint(), hasher.finish().hex());
        Ok(Self { key, thumbprint, verifier_hash, simulator })
    }

    pub fn platform(&self) -> &'static str {
        PLATFORM
    }

    /// The `mrenclave` with this model state.
    pub fn mrenclave(&self, model_hash: &str) -> String {
        Measurement { platform: self.platform(), verifier_hash: &self.verifier_hash, model_hash }
            .mrenclave()
    }

    /// Computes `mrenclave` and holds it against the receipt's. No model state is measured, so the
    /// receipt's own `modelHash` stands in for it.
    pub fn measure(&self, pinned: Option<&TeeMeasurement>) -> Result<String, Refused> {
        let Some(pinned) = pinned else { return Ok(self.mrenclave(NO_MODEL)) };
        let mrenclave = self.mrenclave(pinned.model_hash.as_deref().unwrap_or(NO_MODEL));
        for (part, expected, actual) in [
            ("platform", pinned.platform.as_ref(), self.platform()),
            ("verifierHash", pinned.verifier_hash.as_ref(), &self.verifier_hash),
            ("mrenclave", Some(&pinned.expected_mrenclave), &mrenclave),
        ] {
            if let Some(expected) = expected.filter(|&expected| expected != actual) {
                return Err(Reason::TeeMeasurementMismatch.because(format_args!(
                    "the receipt pins the {part} `{}`, and this host's is `{actual}`; launch on \
                     the host that it was issued for, or issue a new one",
                    excerpt(expected)
                )));
            }
        }
        Ok(mrenclave)
    }

    /// A quote that binds the measurement, the receipt, the daemon's key and the session.
    pub fn quote(&self, mrenclave: &str, receipt: Digest, session: &str) -> Result<Quote> {
        let (receipt, daemon_key) = (&receipt.to_string(), &self.thumbprint.to_string());
        Ok(self
            .simulator
            .quote(&Binding { mrenclave, receipt, daemon_key, session }.report_data())?)
    }
}
