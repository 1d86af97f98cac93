//! `log.head`: how many entries the log had after its last write.
//!
//! SQLite opens a database whose write-ahead file has been removed as if the last transactions had
//! never happened. This file is how that is noticed. It is written after each commit and not synced,
//! so after a power failure it can only be behind the log.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt as _, OpenOptionsExt as _};
use std::path::Path;

use drp_protocol::version::V1;
use serde::{Deserialize, Serialize};

pub const FILE: &str = "log.head";

#[derive(Serialize, Deserialize)]
struct Content {
    version: V1,
    entries: u64,
}

pub struct Head(File);

impl Head {
    pub fn open(state_dir: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(state_dir.join(FILE))
            .map(Self)
    }

    /// It always has the same length, so it is overwritten in place even on a full disk.
    pub fn record(&self, entries: u64) -> io::Result<()> {
        let text = serde_json::to_string(&Content { version: V1, entries })?;
        self.0.write_all_at(format!("{text:<63}\n").as_bytes(), 0)
    }
}

/// What is wrong with a log that has this many entries, if the file says that it had more.
pub fn loss(state_dir: &Path, entries: u64) -> Option<String> {
    let bytes = match fs::read(state_dir.join(FILE)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return None,
        Err(error) => return Some(format!("{FILE} cannot be read: {error}")),
        // A file that was never synced may come back from a power failure as zeros.
        Ok(bytes) if bytes.iter().all(|&byte| byte == 0) => return None,
        Ok(bytes) => bytes,
    };
    match serde_json::from_slice(&bytes) {
        Ok(Content { entries: had, .. }) => {
            (entries < had).then(|| format!("it had {had} entries, and now has {entries}"))
        }
        Err(error) => Some(format!("{FILE} cannot be read: {error}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_log_that_is_shorter_than_it_was_has_a_loss() {
        let directory = tempfile::tempdir().unwrap();
        let state = directory.path();
        assert_eq!(loss(state, 0), None);
        let head = Head::open(state).unwrap();
        assert_eq!(loss(state, 0), None);
        [u64::MAX, 12].into_iter().for_each(|entries| head.record(entries).unwrap());
        assert_eq!([loss(state, 12), loss(state, 13)], [None, None]);
        assert_eq!(loss(state, 11).unwrap(), "it had 12 entries, and now has 11");
        fs::write(state.join(FILE), r#"{"version":2,"entries":1}"#).unwrap();
        assert!(loss(state, 12).unwrap().contains("cannot be read"));
    }
}
