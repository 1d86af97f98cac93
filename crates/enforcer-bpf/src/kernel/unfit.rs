//! Refusing a kernel: one sentence for the operator, with the verifier's log in a file.

use std::fs;

use drp_protocol::api::refusal_file;

use crate::config::Config;

/// Why drp cannot enforce on the running kernel.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Unfit {
    /// A clause in which "it" is the kernel.
    pub cause: String,
    pub verifier_log: Option<String>,
}

impl Unfit {
    pub fn because(cause: impl std::fmt::Display) -> Self {
        Self { cause: format!("{cause:#}"), verifier_log: None }
    }

    /// Returns the sentence, and leaves it beside the socket for `drpctl doctor`.
    pub fn record(&self, config: &Config) -> String {
        let log = config.state_dir.join("verifier.log");
        let details = match self.verifier_log.as_ref().map(|text| fs::write(&log, text)) {
            Some(Ok(())) => format!(" (the verifier's log is in {})", log.display()),
            Some(Err(error)) => format!(" (cannot write {}: {error})", log.display()),
            None => String::new(),
        };
        let finding = format!("drp cannot enforce on Linux {}: {}{details}", release(), self.cause);
        // Without the file, `doctor` only points to the daemon's output.
        drop(fs::write(refusal_file(&config.socket), &finding));
        format!("{finding}; upgrade drp, or boot a kernel that docs/operations.md lists")
    }
}

pub fn release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
}
