//! The keys that sign sessions' entries. One is kept in the state directory, where no session can
//! reach, for a restarted daemon to go on with, and is erased once its session's end is logged.

use std::fs::{self, OpenOptions};
use std::io::{self, Write as _};
use std::os::unix::fs::OpenOptionsExt as _;
use std::path::PathBuf;

use anyhow::Result;
use drp_protocol::keys::SigningKey;
use drp_protocol::reason::{Reason, Refused};

use crate::config::Config;
use crate::files;

fn directory(config: &Config) -> PathBuf {
    config.state_dir.join("sessions")
}

/// It is not synced: no session outlasts a crash of the host.
pub fn store(config: &Config, session: &str, key: &SigningKey) -> Result<(), Refused> {
    let write = || -> Result<()> {
        let path = directory(config).join(session);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        Ok(file.write_all(key.to_pem()?.as_bytes())?)
    };
    write().map_err(|error| {
        Reason::LogUnavailable.because(format_args!(
            "the session's key cannot be kept ({error}); root must free space in, or repair, the \
             daemon's state directory"
        ))
    })
}

pub fn load(config: &Config, session: &str) -> Option<SigningKey> {
    SigningKey::parse(&fs::read_to_string(directory(config).join(session)).ok()?).ok()
}

pub fn erase(config: &Config, session: &str) {
    match fs::remove_file(directory(config).join(session)) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            tracing::error!(session, "cannot erase the session's key: {error}");
        }
        _ => {}
    }
}

/// The sessions that have one.
pub fn list(config: &Config) -> Result<Vec<String>> {
    files::own_directory(&directory(config), 0o700)?;
    let names = fs::read_dir(directory(config))?
        .map(|file| Ok(file?.file_name().to_string_lossy().into_owned()));
    names.collect()
}
