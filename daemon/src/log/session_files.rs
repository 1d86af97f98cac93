//! What a restarted daemon needs of a session that the log does not have: its signing key, and how
//! often it has delegated. Both are erased once its end is logged.
//!
//! Neither is synced, since no session outlasts a crash of the host.

use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Write as _};
use std::os::unix::fs::{DirBuilderExt as _, OpenOptionsExt as _};
use std::path::PathBuf;

use anyhow::Result;
use drp_protocol::keys::SigningKey;
use drp_protocol::reason::Refused;

use crate::config::Config;
use crate::errors::unwritable;

const KEYS: &str = "sessions";
/// A session's file here has one byte for each delegation.
const DELEGATIONS: &str = "delegations";

fn path(config: &Config, directory: &str, session: &str) -> PathBuf {
    config.state_dir.join(directory).join(session)
}

pub fn store_key(config: &Config, session: &str, key: &SigningKey) -> Result<(), Refused> {
    let write = || -> Result<()> {
        let mut file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path(config, KEYS, session))?;
        Ok(file.write_all(key.to_pem()?.as_bytes())?)
    };
    write().map_err(|error| unwritable("the session's key cannot be kept", error))
}

pub fn load_key(config: &Config, session: &str) -> Option<SigningKey> {
    SigningKey::parse(&fs::read_to_string(path(config, KEYS, session)).ok()?).ok()
}

/// Counts one more delegation, and says whether that is within `limit`.
pub fn count_delegation(config: &Config, session: &str, limit: u64) -> Result<bool, Refused> {
    let count = || -> Result<bool> {
        DirBuilder::new().recursive(true).mode(0o700).create(config.state_dir.join(DELEGATIONS))?;
        let mut file = File::options().append(true).create(true).mode(0o600).open(path(
            config,
            DELEGATIONS,
            session,
        ))?;
        if file.metadata()?.len() >= limit {
            return Ok(false);
        }
        file.write_all(b".")?;
        Ok(file.metadata()?.len() <= limit)
    };
    count().map_err(|error| unwritable("the delegation cannot be counted", error))
}

pub fn erase(config: &Config, session: &str) {
    for directory in [DELEGATIONS, KEYS] {
        match fs::remove_file(path(config, directory, session)) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                tracing::error!(
                    session,
                    "cannot erase the session's file in {directory}/: {error}"
                );
            }
            _ => {}
        }
    }
}

/// The sessions that have a key.
pub fn list(config: &Config) -> Result<Vec<String>> {
    let directory = config.state_dir.join(KEYS);
    DirBuilder::new().recursive(true).mode(0o700).create(&directory)?;
    fs::read_dir(directory)?
        .map(|file| Ok(file?.file_name().to_string_lossy().into_owned()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_session_has_its_own_count_of_delegations_until_it_is_erased() {
        let directory = tempfile::tempdir().unwrap();
        let config =
            Config::parse(format!("state_dir = {:?}", directory.path()).as_bytes()).unwrap();
        let count = |session| count_delegation(&config, session, 2).unwrap();
        assert_eq!(["a", "a", "b", "a", "a"].map(count), [true, true, true, false, false]);
        erase(&config, "a");
        assert!(count("a"));
    }
}
