//! What the daemon is: its keys, its measurement, and the platform that quotes them.

use std::fs::File;
use std::path::Path;

use anyhow::{Context as _, Result};
use drp_ledger::bundle::HostKeys;
use drp_ledger::checkpoint::LogKey;
use drp_ledger::{DAEMON_KEY_FILE, LOG_KEY_FILE};
use drp_protocol::acta::keyring::Keyring;
use drp_protocol::acta::keys::{Algorithm, KeySet};
use drp_protocol::digest::{Digest, Hasher};
use drp_protocol::keys::SigningKey;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::TeeMeasurement;
use drp_protocol::text::{self, excerpt};
use drp_protocol::version::V1;
use drp_tee::simulated::{PLATFORM, Quote, Simulator};
use drp_tee::{Binding, Measurement, NO_MODEL};

use crate::files;

const KEYRING_FILE: &str = "acta.key";

pub struct Identity {
    /// Signs tokens.
    pub key: SigningKey,
    pub thumbprint: Digest,
    /// Signs checkpoints.
    pub log_key: LogKey,
    /// The digest of the running executable, in hex.
    pub verifier_hash: String,
    simulator: Simulator,
}

impl Identity {
    /// Loads the keys in `state_dir`, making them at the first start, and measures the daemon.
    pub fn load(state_dir: &Path) -> Result<Self> {
        let key = load(
            &state_dir.join(DAEMON_KEY_FILE),
            || Ok(SigningKey::generate()?.to_pem()?.as_bytes().to_vec()),
            |pem| Ok(SigningKey::parse(&text::decode(pem)?)?),
        )?;
        let simulator = load(
            &state_dir.join("simulator.key"),
            || Ok(Simulator::generate_key()?),
            |der| Ok(Simulator::new(der)?),
        )?;
        let log_key = load(
            &state_dir.join(LOG_KEY_FILE),
            || Ok(serde_json::to_vec(&LogKey::generate()?)?),
            |json| Ok(serde_json::from_slice(json)?),
        )?;

        let mut hasher = Hasher::default();
        File::open("/proc/self/exe")
            .and_then(|mut executable| std::io::copy(&mut executable, &mut hasher))
            .context("cannot measure the daemon's own executable")?;
        let (thumbprint, verifier_hash) = (key.public().thumbprint(), hasher.finish().hex());
        Ok(Self { key, thumbprint, log_key, verifier_hash, simulator })
    }

    /// What an auditor needs of this host.
    pub fn public(&self, acta: KeySet) -> HostKeys {
        HostKeys {
            version: V1,
            daemon_key: self.key.public(),
            log_key: self.log_key.verifier().clone(),
            simulator_key: self.simulator.public_key(),
            acta,
        }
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

/// Loads the keys that sign Acta receipts, making one at the first start.
pub fn load_keyring(state_dir: &Path) -> Result<Keyring> {
    load(
        &state_dir.join(KEYRING_FILE),
        || Ok(serde_json::to_vec(Keyring::generate(Algorithm::default())?.stored())?),
        |json| Ok(Keyring::open(serde_json::from_slice(json)?)?),
    )
}

pub fn store_keyring(state_dir: &Path, keyring: &Keyring) -> Result<()> {
    let path = state_dir.join(KEYRING_FILE);
    let stored = files::replace(&path, &serde_json::to_vec(keyring.stored())?);
    stored.with_context(|| format!("cannot write {}", path.display()))
}

fn load<K>(
    path: &Path,
    make: impl FnOnce() -> Result<Vec<u8>>,
    read: impl FnOnce(&[u8]) -> Result<K>,
) -> Result<K> {
    read(&files::secret(path, make)?).with_context(|| {
        format!("cannot use {}; restore it, or remove it for a new key", path.display())
    })
}
