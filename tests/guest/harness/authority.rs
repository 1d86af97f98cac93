//! The timestamp authority that all tests share, and sessions that production pauses.

use std::fs;
use std::sync::{Arc, LazyLock};

use drp_testkit::{Mood, Tsa};
use serde_json::{Value, json};

use super::{Case, daemon, eventually};

/// The authority, and the settings that point to it.
pub static TSA: LazyLock<(Arc<Tsa>, String)> = LazyLock::new(|| {
    let tsa = Tsa::new(Tsa::P256);
    let settings = tsa.serve() + "timeout_seconds = 30\n";
    (tsa, settings)
});

pub const PRODUCTION: &str = "profile = 'production'\n";

pub fn with_timestamps(before: &str, after: &str) -> (Case, String) {
    TSA.0.set_mood(Mood::Answers);
    let config = format!("{before}{}{after}", TSA.1);
    let case = Case::alone_with(&config);
    case.sh(&format!("mkdir {}", "d".repeat(250))).ok();
    case.write("../root.pem", &fs::read_to_string(TSA.0.path("root.pem")).unwrap());
    (case, config)
}

pub fn audit(case: &Case, accepted: &str) -> Value {
    case.audit(&format!("--json --tsa-roots ../root.pem --accept {accepted}")).json()
}

/// Waits until a session is frozen for this reason or, with none, is not.
pub fn await_pause(session: &str, why: Option<&str>) {
    eventually(|| daemon::is_paused(session) == why.is_some());
    assert_eq!(daemon::listing(session)["paused"], json!(why));
}
