//! A [`Case`] is a directory tree, a receipt and a user. An [`Agent`] is a process that does as it
//! is told, inside a session or outside.

mod agent;
pub mod approvers;
pub mod authority;
mod case;
pub mod daemon;
mod enforcer;
pub mod internet;
mod system_daemon;
pub mod tsm;
mod user_daemon;

use std::process::{Command, Output};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use agent::{Agent, RACE};
pub use case::{Case, DEV, OTHER, ROOT};
use drp_protocol::keys::SigningKey;
pub use enforcer::{assert_marks_are_met, by_enforcer, is_bpf, is_in_guest, is_landlock};
use serde_json::Value;

/// The system daemon trusts it for `dev` and root, and not for `other`. Every user daemon trusts it.
pub static KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::generate().unwrap());

/// A command that has run.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        command.output().unwrap().into()
    }

    /// The output of a command that must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.out
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Requires exit code 0, and `message` in the output.
    #[track_caller]
    pub fn succeeds(self, message: &str) {
        self.exits(0, message);
    }

    /// Requires this exit code, and `message` in the output.
    #[track_caller]
    pub fn fails(self, code: i32, message: &str) {
        assert_ne!(code, 0, "use `succeeds`");
        self.exits(code, message);
    }

    #[track_caller]
    pub fn exits(self, code: i32, message: &str) {
        assert!(
            self.code == Some(code) && (self.err.clone() + &self.out).contains(message),
            "wanted {message}: {self:#?}"
        );
    }
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), out: text(&output.stdout), err: text(&output.stderr) }
    }
}

/// Waits for something that must come to be true.
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(
            start.elapsed() < Duration::from_secs(if is_in_guest() { 300 } else { 40 }),
            "it never happened"
        );
        std::thread::sleep(Duration::from_millis(100));
    }
}

/// Whether a process exists and has not ended.
pub fn is_alive(pid: &str) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}
