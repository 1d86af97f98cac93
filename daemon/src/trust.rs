//! Reading the trust store. It is read at each launch, so a change needs no restart.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use drp_protocol::keys::PublicKey;
use drp_protocol::trust::TrustedKey;
use drp_protocol::{json, text};

use crate::files::ensure_ours;

/// The keys that may sign for a user. A store that others could have changed is an error.
pub fn keys_for(store: &Path, uid: u32) -> Result<Vec<PublicKey>> {
    let directory = store.join(uid.to_string());
    let files = match fs::read_dir(&directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        files => files.with_context(|| format!("cannot read {}", directory.display()))?,
    };
    for path in [store, &directory] {
        ensure_ours(path, &fs::metadata(path)?)?;
    }
    let mut keys = Vec::new();
    for file in files {
        let path = file?.path();
        if path.extension().is_some_and(|extension| extension == "json") {
            ensure_ours(&path, &fs::metadata(&path)?)?;
            let advice =
                || format!("cannot use {}; remove it and run `drpctl trust add`", path.display());
            keys.push(read_key(&path, uid).with_context(advice)?);
        }
    }
    Ok(keys)
}

fn read_key(path: &Path, uid: u32) -> Result<PublicKey> {
    let trusted: TrustedKey =
        serde_json::from_value(json::parse(&text::decode(&fs::read(path)?)?)?)?;
    ensure!(trusted.uid == uid, "it is for user {}", trusted.uid);
    Ok(trusted.key)
}
