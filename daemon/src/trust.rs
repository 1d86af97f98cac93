//! Reading the trust store. It is read at each launch, so a change needs no restart.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use drp_privsep::root_owned;
use drp_protocol::keys::PublicKey;
use drp_protocol::trust::TrustedKey;
use drp_protocol::{json, text};

use crate::config::Config;
use crate::enrolment;

/// The one key that a user daemon trusts.
const OWN_KEY: &str = "key.pub";

/// The keys that may sign for a user. A store that others could have changed is an error.
pub fn keys_for(config: &Config, uid: u32) -> Result<Vec<PublicKey>> {
    if !config.is_users {
        let enrolled = enrolment::key_of(config, uid)?;
        return Ok(in_store(&config.trust_dir, uid)?.into_iter().chain(enrolled).collect());
    }
    let path = config.trust_dir.join(OWN_KEY);
    let read = || match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        bytes => anyhow::Ok(vec![PublicKey::parse(&text::decode(&bytes?)?)?]),
    };
    read().with_context(|| format!("cannot use {}", path.display()))
}

/// How a user has a key of theirs trusted.
pub fn remedy(config: &Config, uid: u32) -> String {
    match config.is_users {
        true => format!("a user daemon trusts only {}", config.trust_dir.join(OWN_KEY).display()),
        false => format!("if it is yours, run `sudo drpctl trust add KEY.pub --user {uid}`"),
    }
}

fn in_store(store: &Path, uid: u32) -> Result<Vec<PublicKey>> {
    let directory = store.join(uid.to_string());
    let files = match fs::read_dir(&directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        files => files.with_context(|| format!("cannot read {}", directory.display()))?,
    };
    for path in [store, &directory] {
        root_owned::check(path, &fs::metadata(path)?)?;
    }
    let mut keys = Vec::new();
    for file in files {
        let path = file?.path();
        if path.extension().is_some_and(|extension| extension == "json") {
            root_owned::check(&path, &fs::metadata(&path)?)?;
            let advice =
                || format!("cannot use {}; remove it and run `drpctl trust add`", path.display());
            keys.push(read_key(&path, uid).with_context(advice)?);
        }
    }
    Ok(keys)
}

/// Whether no key is trusted for any user.
pub fn is_empty(config: &Config) -> Result<bool> {
    if config.is_users {
        return Ok(keys_for(config, 0)?.is_empty());
    }
    let store = &config.trust_dir;
    for entry in fs::read_dir(store)? {
        if let Some(uid) = entry?.file_name().to_str().and_then(|name| name.parse().ok())
            && !in_store(store, uid)?.is_empty()
        {
            return Ok(false);
        }
    }
    Ok(enrolment::all(config)?.is_empty())
}

fn read_key(path: &Path, uid: u32) -> Result<PublicKey> {
    let trusted: TrustedKey =
        serde_json::from_value(json::parse(&text::decode(&fs::read(path)?)?)?)?;
    ensure!(trusted.uid == uid, "it is for user {}", trusted.uid);
    Ok(trusted.key)
}
