//! Refusing a kernel: one sentence for the operator, with the verifier's log in a file.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write as _};
use std::os::unix::fs::DirBuilderExt as _;
use std::path::Path;

use crate::settings::Settings;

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
    pub fn record(&self, settings: &Settings) -> String {
        let log = &settings.verifier_log;
        let details = match self.verifier_log.as_ref().map(|text| write_anew(log, text)) {
            Some(Ok(())) => format!(" (the verifier's log is in {})", log.display()),
            Some(Err(error)) => format!(" (cannot write {}: {error})", log.display()),
            None => String::new(),
        };
        let finding = format!("drp cannot enforce on Linux {}: {}{details}", release(), self.cause);
        // Without the file, `doctor` only points to the daemon's output.
        drop(fs::write(&settings.refusal_file, &finding));
        format!("{finding}; upgrade drp, or boot a kernel that docs/operations.md lists")
    }
}

/// The directory may be the core's, so no file or link that is there already is written to.
fn write_anew(path: &Path, text: &str) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
    drop(fs::remove_file(path));
    File::create_new(path)?.write_all(text.as_bytes())
}

pub fn release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
}
