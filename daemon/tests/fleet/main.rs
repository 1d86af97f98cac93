//! The shared log, as real processes over TLS and on a real PostgreSQL. Nothing here touches the
//! kernel: `tests/guest/fleet.rs` has the hosts that do.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod faults;
mod limits;
mod moving;
mod storage;
mod witnesses;

use std::fmt::Debug;
use std::path::Path;
use std::process::Command;

use drp_protocol::reason::{Reason, Refused};
use drp_testkit::{Fleet, Member, Server};

const DRPD: &str = env!("CARGO_BIN_EXE_drpd");

/// A log with its replicas: two on PostgreSQL, and one on SQLite.
fn start(is_on_postgres: bool, settings: &str) -> (Fleet, Vec<Server>) {
    let fleet = Fleet::new(DRPD, is_on_postgres);
    let replicas = (0..=u8::from(is_on_postgres)).map(|_| fleet.replica(settings)).collect();
    (fleet, replicas)
}

/// Three hosts, which each know one replica.
fn hosts(fleet: &Fleet, replicas: &[Server]) -> [Member; 3] {
    [0, 1, 2].map(|number| fleet.member(fleet.client(&[&replicas[number % replicas.len()]])))
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, Refused>, reason: Reason, words: &str) {
    let refused = outcome.err().unwrap();
    assert!(refused.reason == reason && refused.message.contains(words), "{refused}");
}

#[track_caller]
fn assert_fails<T: Debug>(outcome: Result<T, String>, words: &str) {
    assert!(outcome.as_ref().is_err_and(|error| error.contains(words)), "{outcome:?}");
}

/// Runs `drpctl` with no daemon against these replicas, and requires its status and some words.
#[track_caller]
fn drpctl(fleet: &Fleet, replicas: &[&Server], command: &str, status: i32, words: &str) -> String {
    let program = Path::new(DRPD).with_file_name("drpctl");
    assert!(program.exists(), "these tests need drpctl too; run them with --workspace");
    let output = Command::new(program)
        .args(command.split(' '))
        .args(replicas.iter().flat_map(|one| ["--log", &one.url]))
        .envs([("DRP_SOCKET", fleet.path("nowhere")), ("SSL_CERT_FILE", fleet.path("ca.pem"))])
        .current_dir(&fleet.directory)
        .output()
        .unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(
        output.status.code() == Some(status) && (out.contains(words) || err.contains(words)),
        "{out}{err}"
    );
    out
}
