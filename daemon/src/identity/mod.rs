//! What the daemon is: its keys, its measurement, and the platform that quotes them.

mod platform;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use drp_enforcer::Enforcer;
use drp_ledger::bundle::HostKeys;
use drp_ledger::checkpoint::LogKey;
use drp_ledger::{Attestation, DAEMON_KEY_FILE, LOG_KEY_FILE};
use drp_protocol::acta::keyring::Keyring;
use drp_protocol::acta::keys::{Algorithm, KeySet};
use drp_protocol::digest::{Digest, Hasher};
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::ep::SoftwareKey;
use drp_protocol::keys::SigningKey;
use drp_protocol::reason::Refused;
use drp_protocol::text;
use drp_protocol::version::V1;
use drp_tee::binding::{Measurement, NO_MODEL};
use drp_tee::simulated::Simulator;

use self::platform::Platform;
use crate::config::Config;
use crate::files;

pub const APPROVAL_KEY_FILE: &str = "ep.key";
const KEYRING_FILE: &str = "acta.key";

pub struct Identity {
    /// Signs tokens.
    pub key: SigningKey,
    pub thumbprint: Digest,
    /// Signs checkpoints.
    pub log_key: LogKey,
    /// Signs those of the tree of Trust Receipts.
    pub approval_key: SoftwareKey,
    /// The digest of the running executable, in hex.
    pub verifier_hash: String,
    pub platform: Platform,
    /// What confines its sessions. Its tokens and log entries name it.
    pub enforcer: EnforcerKind,
}

impl Identity {
    /// Loads the keys in `state_dir`, making them at the first start.
    pub fn load(
        Config { state_dir, tee, .. }: &Config,
        verifier_hash: String,
        enforcer: &Arc<dyn Enforcer>,
        enforcer_kind: EnforcerKind,
    ) -> Result<Self> {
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

        let approval_key = load(
            &state_dir.join(APPROVAL_KEY_FILE),
            || Ok(SoftwareKey::generate()?.as_bytes().to_vec()),
            |pem| SoftwareKey::parse(&text::decode(pem)?).context("it is not an Ed25519 key"),
        )?;

        let thumbprint = key.public().thumbprint();
        Ok(Self {
            key,
            thumbprint,
            log_key,
            approval_key,
            verifier_hash,
            platform: Platform::detect(tee, simulator, enforcer)?,
            enforcer: enforcer_kind,
        })
    }

    /// What an auditor needs of this host.
    pub fn public(&self, acta: KeySet) -> HostKeys {
        HostKeys {
            version: V1,
            daemon_key: self.key.public(),
            log_key: self.log_key.verifier().clone(),
            simulator_key: self.platform.simulator.public_key(),
            acta,
        }
    }

    pub fn platform(&self) -> &'static str {
        self.platform.name()
    }

    /// The `mrenclave` with this model state.
    pub fn mrenclave(&self, model_hash: &str) -> String {
        Measurement { platform: self.platform(), verifier_hash: &self.verifier_hash, model_hash }
            .mrenclave()
    }

    /// The answer to a user's nonce.
    pub fn attest(&self, acta: KeySet, nonce: Vec<u8>) -> Result<Attestation, Refused> {
        let (keys, mrenclave) = (self.public(acta), self.mrenclave(NO_MODEL));
        Ok(Attestation {
            quote: self.platform.quote(&Attestation::report_data(&keys, &mrenclave, &nonce))?,
            keys,
            platform: self.platform().to_owned(),
            verifier_hash: self.verifier_hash.clone(),
            mrenclave,
            nonce,
        })
    }
}

/// The digest of the running executable, in hex.
pub fn measure_executable() -> Result<String> {
    let mut hasher = Hasher::default();
    File::open("/proc/self/exe")
        .and_then(|mut executable| std::io::copy(&mut executable, &mut hasher))
        .context("cannot measure the daemon's own executable")?;
    Ok(hasher.finish().hex())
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
