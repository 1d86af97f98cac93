//! Users enrolling their own first key with the system daemon, so that a development machine needs no
//! `sudo drpctl trust add`.
//!
//! The core cannot write the trust store, so these keys are in its state directory, as `enrolled/UID`.
//! An empty file marks a key that root has withdrawn, and keeps that user from enrolling another.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::{Context as _, Result};
use drp_ledger::DAEMON_KEY_FILE;
use drp_privsep::lock;
use drp_protocol::json;
use drp_protocol::keys::PublicKey;
use drp_protocol::trust::TrustedKey;
use drp_protocol::version::V1;

use crate::config::Config;
use crate::files;

fn directory(config: &Config) -> PathBuf {
    config.state_dir.join("enrolled")
}

/// Turns enrolment on at a daemon's first start, unless root has trusted a key already. An upgrade
/// therefore leaves it off. Call this before the daemon's key is made.
pub fn prepare(config: &Config) -> Result<()> {
    let is_fresh = || {
        !config.state_dir.join(DAEMON_KEY_FILE).exists()
            && fs::read_dir(&config.trust_dir).is_ok_and(|mut users| users.next().is_none())
    };
    if is_permitted(config) && config.self_enrol.unwrap_or_else(is_fresh) {
        let directory = directory(config);
        fs::create_dir_all(&directory)
            .with_context(|| format!("cannot make {}", directory.display()))?;
    }
    Ok(())
}

fn is_permitted(config: &Config) -> bool {
    !config.is_users && !config.is_production() && config.self_enrol != Some(false)
}

/// The key that a user has enrolled. It counts only while enrolment is on.
pub fn key_of(config: &Config, uid: u32) -> Result<Option<PublicKey>> {
    let path = directory(config).join(uid.to_string());
    let read = || match fs::read_to_string(&path) {
        _ if !is_permitted(config) => Ok(None),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Ok(text) if text.is_empty() => Ok(None),
        text => anyhow::Ok(Some(serde_json::from_str::<TrustedKey>(&text?)?.key)),
    };
    read().with_context(|| format!("cannot use {}", path.display()))
}

/// Every enrolled key.
pub fn all(config: &Config) -> Result<Vec<TrustedKey>> {
    let mut keys = Vec::new();
    for entry in fs::read_dir(directory(config)).into_iter().flatten() {
        if let Some(uid) = entry?.file_name().to_str().and_then(|name| name.parse().ok()) {
            keys.extend(key_of(config, uid)?.map(|key| TrustedKey { version: V1, uid, key }));
        }
    }
    Ok(keys)
}

/// Returns false if enrolment is off, or if the user has ever had a key, here or in the trust store.
pub fn enrol(config: &Config, uid: u32, key: PublicKey) -> Result<bool> {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let (_turn, path) = (lock(&ONE_AT_A_TIME), directory(config).join(uid.to_string()));
    let is_first = !fs::exists(&path)? && !fs::exists(config.trust_dir.join(uid.to_string()))?;
    if !(is_permitted(config) && directory(config).is_dir() && is_first) {
        return Ok(false);
    }
    tracing::info!(uid, key = %key.thumbprint(), "a user has enrolled a key");
    let record = json::value(TrustedKey { version: V1, uid, key });
    files::replace(&path, format!("{record}\n").as_bytes()).map(|()| true)
}

/// Returns false if the user has not enrolled this key.
pub fn withdraw(config: &Config, TrustedKey { uid, key, .. }: &TrustedKey) -> Result<bool> {
    if key_of(config, *uid)?.as_ref() != Some(key) {
        return Ok(false);
    }
    files::replace(&directory(config).join(uid.to_string()), b"").map(|()| true)
}

#[cfg(test)]
mod tests {
    use drp_protocol::keys::SigningKey;

    use super::*;

    /// Starts a daemon with this setting, on a host that already has `existing`.
    fn started(setting: &str, existing: &str) -> (tempfile::TempDir, Config) {
        let root = tempfile::tempdir().unwrap();
        for name in ["state", "trust", existing] {
            fs::create_dir_all(root.path().join(name)).unwrap();
        }
        let text = format!(
            "state_dir = '{0}/state'\ntrust_dir = '{0}/trust'\n{setting}",
            root.path().display()
        );
        let config = Config::parse(text.as_bytes()).unwrap();
        prepare(&config).unwrap();
        (root, config)
    }

    fn new_key() -> PublicKey {
        SigningKey::generate().unwrap().public()
    }

    #[test]
    fn enrolment_is_on_for_a_fresh_install_or_where_root_says_so() {
        for (setting, existing, expected) in [
            ("", "", true),
            ("", "state/daemon.key", false),
            ("", "trust/5", false),
            ("self_enrol = false", "", false),
            ("self_enrol = true", "state/daemon.key", true),
            ("self_enrol = true", "trust/1000", false),
        ] {
            let (_root, config) = started(setting, existing);
            assert_eq!(enrol(&config, 1000, new_key()).unwrap(), expected, "{setting} {existing}");
        }
    }

    #[test]
    fn a_user_enrols_one_key_and_none_after_root_has_withdrawn_it() {
        let ((_root, mut config), key) = (started("", ""), new_key());
        assert!(enrol(&config, 7, key.clone()).unwrap());
        assert!(!enrol(&config, 7, new_key()).unwrap());
        assert_eq!(key_of(&config, 8).unwrap(), None);

        config.profile = crate::config::Profile::Production;
        assert_eq!(key_of(&config, 7).unwrap(), None);
        assert!(!enrol(&config, 8, new_key()).unwrap());
        config.profile = crate::config::Profile::Development;

        let enrolled = TrustedKey { version: V1, uid: 7, key };
        assert_eq!(all(&config).unwrap(), std::slice::from_ref(&enrolled));
        assert!(!withdraw(&config, &TrustedKey { key: new_key(), ..enrolled.clone() }).unwrap());
        assert!(withdraw(&config, &enrolled).unwrap());
        assert_eq!(key_of(&config, 7).unwrap(), None);
        assert!(!enrol(&config, 7, enrolled.key).unwrap());
    }
}
