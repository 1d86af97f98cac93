use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

/// A home directory with a key, a task, and a project that is the working directory.
pub struct Home(TempDir);

pub const ISSUE: &str = "drpctl issue --instructions ~/task.md --for 2h";

impl Home {
    pub fn new() -> Self {
        let home = Self(TempDir::new().unwrap());
        fs::create_dir(home.path("project")).unwrap();
        home.expect(0, "echo 'Fix the café.' >~/task.md; drpctl key new");
        home
    }

    /// With a stored log and the files beside it in the project.
    pub fn with_fixture(name: &str) -> (Self, drp_ledger::Ledger) {
        let fixtures =
            Path::new(env!("CARGO_MANIFEST_DIR")).join("../crates/ledger/tests/fixtures");
        let load = "python3 -c 'import sqlite3; sqlite3.connect(\"log.db\").executescript(open(\"log.sql\").read())'";
        let home = Self::new();
        home.expect(0, &format!("cp {}/{name}/* .; {load}", fixtures.display()));
        let log = drp_ledger::Ledger::open(&home.path("project/log.db")).unwrap();
        (home, log)
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(relative)
    }

    /// Runs a script, requires its status, and returns all that it printed, with `~` for the home.
    #[track_caller]
    pub fn expect(&self, status: i32, script: &str) -> String {
        let bin = Path::new(env!("CARGO_BIN_EXE_drpctl")).parent().unwrap();
        let home = self.0.path().canonicalize().unwrap();
        let output = Command::new("bash")
            .args(["-ec", &format!("exec 2>&1; {script}")])
            .current_dir(self.path("project"))
            .env_clear()
            .env("PATH", format!("{}:/usr/bin:/bin", bin.display()))
            .env("HOME", &home)
            .env("DRP_SOCKET", self.path("no-daemon"))
            .output()
            .unwrap();
        let text = String::from_utf8(output.stdout).unwrap().replace(home.to_str().unwrap(), "~");
        assert_eq!(output.status.code(), Some(status), "{script}\n{text}");
        text
    }

    #[track_caller]
    pub fn says(&self, status: i32, script: &str, expected: &str) {
        let text = self.expect(status, script);
        assert!(text.contains(expected), "{script}\nwanted: {expected}\n{text}");
    }

    /// The same for a command that prints one JSON value.
    #[track_caller]
    pub fn json(&self, status: i32, script: &str) -> Value {
        serde_json::from_str(&self.expect(status, &format!("{script} 2>/dev/null"))).unwrap()
    }

    /// Writes a file in the project.
    pub fn write(&self, name: &str, content: impl ToString) {
        fs::write(self.path("project").join(name), content.to_string()).unwrap();
    }

    pub fn receipt(&self) -> Value {
        serde_json::from_slice(&fs::read(self.path("project/drp-receipt.json")).unwrap()).unwrap()
    }
}
