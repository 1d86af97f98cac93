//! What tests of the evidence need, and no kernel: a timestamp authority, a chip, a web service,
//! approvers, a writer of logs, and a shared log with its database.

#![allow(clippy::unwrap_used, missing_docs, reason = "this is for tests, which fail by panicking")]

mod chip;
mod fleet;
mod host;
mod postgres;
mod service;
mod test_approvers;
mod tsa;

use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::process::Command;

pub use chip::{Chip, Patches};
pub use fleet::{Fleet, Member, Server, revocation_of};
pub use host::{Host, Run};
pub use postgres::Postgres;
pub use service::Service;
pub use test_approvers::{ApproverKey, GATED, TestApprovers};
#[doc(hidden)]
pub use test_approvers::{ApproverKey as Pen, TestApprovers as Office};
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

/// Waits for something that is about to happen.
#[track_caller]
pub fn eventually<T>(mut look: impl FnMut() -> Option<T>) -> T {
    let attempts = (0..6000)
        .map(|_| look().ok_or_else(|| std::thread::sleep(std::time::Duration::from_millis(20))));
    attempts.flatten().next().unwrap()
}

pub fn signal(name: &str, process: u32) {
    Command::new("sh").args(["-c", &format!("kill -{name} {process}")]).output().unwrap();
}

/// A command that ends with the thread that starts it, however the test ends.
fn tethered(user: Option<u32>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(user.iter().flat_map(|id| {
        [format!("--reuid={id}"), format!("--regid={id}"), "--clear-groups".into()]
    }));
    command.arg("--pdeathsig=KILL");
    command
}
