//! What tests of the evidence need, and no kernel: a timestamp authority, a chip, a web service,
//! approvers, and a writer of logs.

#![allow(clippy::unwrap_used, missing_docs, reason = "this is for tests, which fail by panicking")]

mod chip;
mod host;
mod office;
mod service;
mod tsa;

use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::process::Command;

pub use chip::{Chip, Patches};
pub use host::{Host, Run};
pub use office::{GATED, Office, Pen};
pub use service::Service;
pub use tsa::{Mood, Tsa};

/// One set of the test data from outside the project, if `DRP_VECTORS` says where that is.
pub fn vectors(set: &str) -> Option<PathBuf> {
    let root = std::env::var_os("DRP_VECTORS");
    if root.is_none() {
        // Written directly, since the test runner hides what a passing test prints.
        let notice = format!("skipped the {set} vectors: DRP_VECTORS is not set\n");
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    Some(Path::new(&root?).join(set))
}

/// Runs `openssl` in a directory.
fn openssl(directory: &Path, arguments: &str) -> Vec<u8> {
    let output =
        Command::new("openssl").args(arguments.split(' ')).current_dir(directory).output().unwrap();
    assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}
