//! A writer that is killed, or runs out of room, loses nothing that it has acknowledged.

use std::io::{BufRead as _, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use drp_ledger::{LOG_FILE, Ledger};
use drp_protocol::api::LogQuery;
use drp_protocol::json;
use drp_protocol::log::{Allowed, Event};
use drp_testkit::Host;
use tempfile::TempDir;

const DIRECTORY: &str = "DRP_TEST_WRITER";

/// The other tests' child. It prints the position and digest of each entry once that is appended.
#[test]
#[ignore = "it is started by the tests beside it"]
fn writer() {
    let Some(directory) = std::env::var_os(DIRECTORY) else { return };
    let host = Host::new(Path::new(&directory), None);
    let run = host.launch(&host.issue(""), "agent");
    for size in (1..6).cycle().take(10_000) {
        let allowed =
            Allowed { action: "file:///work/a:write".into(), pid: 7, at: host.now(), call: None };
        match host.try_append(vec![run.signer.entry(Event::Allowed(allowed)); size]) {
            Ok(entries) => entries.iter().for_each(|entry| {
                println!("ack {} {}", entry.sequence, json::digest(&json::value(entry)))
            }),
            Err(error) => return println!("failed {error}"),
        }
    }
}

/// `limit` is for the shell's `ulimit -f`.
fn start(directory: &Path, limit: &str) -> (Child, impl Iterator<Item = String> + use<>) {
    let mut child = Command::new("sh")
        .args(["-c", &format!("trap '' XFSZ; ulimit -f {limit}; exec \"$@\""), "sh"])
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", "crashes::writer", "--ignored", "--nocapture", "--quiet"])
        .env(DIRECTORY, directory)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    (child, lines.filter(|line| line.starts_with("ack ") || line.starts_with("failed ")))
}

fn assert_holds(directory: &Path, acknowledged: &[String]) {
    let log = Ledger::open(&directory.join(LOG_FILE)).unwrap();
    let size = log.verify().unwrap().tree_size;
    let mut held = Vec::new();
    while (held.len() as u64) < size {
        let page =
            log.read(&LogQuery { from: held.len() as u64, ..LogQuery::default() }, None).unwrap();
        held.extend(page.iter().map(|record| {
            format!("ack {} {}", record.entry.sequence, json::digest(&json::value(&record.entry)))
        }));
    }
    for line in acknowledged {
        let sequence: usize = line.split(' ').nth(1).unwrap().parse().unwrap();
        assert_eq!(held.get(sequence), Some(line));
    }
}

#[test]
fn two_hundred_kills_during_writes() {
    let (directory, mut random) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(9));
    let mut acknowledged = Vec::new();
    for _ in 0..200 {
        let (mut child, mut lines) = start(directory.path(), "unlimited");
        acknowledged.push(lines.next().unwrap());
        std::thread::sleep(Duration::from_micros(random.u64(..8000)));
        child.kill().unwrap();
        assert_eq!(child.wait().unwrap().code(), None);
        acknowledged.extend(lines);
    }
    // A loss or a break would still be there, as no writer changes what it finds.
    assert_holds(directory.path(), &acknowledged);
}

/// The guest tests fill a real filesystem. Here the writes fail at many different places.
#[test]
fn writes_that_fail_for_want_of_room() {
    for blocks in (2500..5000).step_by(233) {
        let directory = TempDir::new().unwrap();
        let (mut child, lines) = start(directory.path(), &blocks.to_string());
        let mut acknowledged: Vec<String> = lines.collect();
        assert!(child.wait().unwrap().success());
        assert!(acknowledged.pop().unwrap().starts_with("failed ") && !acknowledged.is_empty());
        assert_holds(directory.path(), &acknowledged);
    }
}
