//! `drpd set-log-aside`: making way for a new log, when the old one is damaged.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt as _;
use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use drp_ledger::{LOG_FILE, LOG_KEY_FILE, Ledger};
use jiff::Timestamp;

use super::head;
use super::revocations::Revocations;
use crate::config::Config;
use crate::identity::APPROVAL_KEY_FILE;
use crate::trust;

/// Moves the log into a new directory, and returns that. Revocations stay, and go on holding.
///
/// The keys that sign its checkpoints go with it. Under the same keys, a new log would contradict
/// the checkpoints of the old one, which is how a log that lies is found out.
pub fn set_aside(config: &Config) -> Result<PathBuf> {
    let state = &config.state_dir;
    ensure!(
        config.log_path().exists() || state.join(head::FILE).exists(),
        "there is no log in {}",
        state.display()
    );
    let revocations = Revocations::in_directory(state);
    if !revocations.is_complete() {
        let copied = Ledger::open(&config.log_path())
            .map_err(Into::into)
            .and_then(|log| revocations.complete_from(&log));
        if let Err(error) = copied {
            ensure!(
                trust::is_empty(config)?,
                "the log's revocations cannot be read ({error:#}), and a new log would revive those \
                 receipts; remove every key with `drpctl trust remove`, run this again, and then trust only new keys"
            );
            revocations.mark_complete()?;
        }
    }
    let aside = state.join(Timestamp::now().strftime("damaged-%Y%m%dT%H%M%SZ").to_string());
    DirBuilder::new()
        .mode(0o700)
        .create(&aside)
        .with_context(|| format!("cannot make {}", aside.display()))?;
    let (wal, shm) = (format!("{LOG_FILE}-wal"), format!("{LOG_FILE}-shm"));
    // The head goes last, so that a log which is half moved is still refused.
    for name in [LOG_FILE, &wal, &shm, LOG_KEY_FILE, APPROVAL_KEY_FILE, head::FILE] {
        match fs::rename(state.join(name), aside.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            moved => moved.with_context(|| format!("cannot move {name}"))?,
        }
    }
    Ok(aside)
}
