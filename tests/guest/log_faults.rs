//! The log frozen, damaged, cut short or full. An agent must stop when told to, and a revocation must last.

use std::fs;

use serde_json::json;

use crate::harness::authority::{PRODUCTION, audit, await_pause, with_timestamps};
use crate::harness::{Agent, Case, ROOT, Ran, daemon, eventually, is_alive};

fn launch(case: &Case, receipt: &str) -> Agent {
    Agent::start(case.command(case.user, &["drpctl", "launch", "--receipt", receipt, "python3"]))
}

fn health(case: &Case) -> String {
    case.sh(&format!(
        "curl -sS --max-time 60 --unix-socket {} http://drpd/healthz",
        daemon::socket()
    ))
    .ok()
}

fn drpd(case: &Case, command: &str) -> Ran {
    case.sh_as(ROOT, &format!("timeout 100 drpd --config /run/drpd.toml {command}"))
}

/// Freezes a filesystem until this is dropped, even by a failure.
struct Frozen<'a>(&'a Case, &'a str);

impl<'a> Frozen<'a> {
    fn new(case: &'a Case, path: &'a str) -> Self {
        case.sh_as(ROOT, &format!("fsfreeze --freeze {path}")).ok();
        Self(case, path)
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.sh_as(ROOT, &format!("fsfreeze --unfreeze {}", self.1));
    }
}

#[needs(time, guest)]
fn with_the_logs_disk_frozen_sessions_are_paused_listed_stopped_and_revoked() {
    let make = "truncate -s 64m /run/disk; mkfs.ext4 -q /run/disk; mkdir /run/ext4; mount -o loop /run/disk /run/ext4
                chmod 1777 /run/ext4";
    Ran::of(std::process::Command::new("sh").args(["-ec", make])).ok();
    let (case, _) = with_timestamps(&format!("{PRODUCTION}state_dir = '/run/ext4/state'\n"), "");
    case.issue("--write . --out stopped.json");
    case.issue("--write . --out cascaded.json");
    case.issue("--write .");
    let mut agents =
        ["drp-receipt.json", "cascaded.json", "stopped.json"].map(|receipt| launch(&case, receipt));
    let (pids, sessions) = (
        agents.each_mut().map(|agent| agent.value("os.getpid()")),
        agents.each_mut().map(Agent::session),
    );
    case.sh("drpctl why").ok();
    assert_eq!(health(&case), "ok\n");

    let frozen = Frozen::new(&case, "/run/ext4");
    agents[0].does(&["write('unlogged')"]);
    await_pause(&sessions[0], Some("the log's disk does not answer"));
    assert_eq!(health(&case), "the log's disk does not answer\n");
    let drpctl = |words: &str| case.sh(&format!("timeout 60 drpctl {words}"));
    drpctl("launch -- python3").fails(125, "has not answered");
    // By its id, which would have to be looked up in the log if no session had the receipt.
    let id = case.receipt()["delegationId"].as_str().unwrap().to_owned();
    drpctl(&format!("revoke {id} --reason done")).fails(1, "sessions are ended");
    assert_eq!(pids.each_ref().map(|pid| is_alive(pid)), [false, true, true]);
    drpctl("revoke cascaded.json --cascade --reason done").fails(1, "sessions are ended");
    drpctl(&format!("stop {}", sessions[2])).ok();
    assert!(!pids.iter().any(|pid| is_alive(pid)));
    assert_eq!(drpctl("ps --json").json(), json!([]));
    agents.into_iter().for_each(|agent| drop(agent.finish()));

    drop(frozen);
    eventually(|| case.log().iter().any(|record| record["entry"]["type"] == "end"));
    assert_eq!(health(&case), "ok\n");
    let ending = audit(&case, "simulated")["sessions"][0]["ending"].take();
    assert_eq!(json!([ending["cause"], ending["unitemized"]]), json!(["revoked", 0]));
    case.sh("drpctl log --receipt cascaded.json").succeeds("revocation");
}

#[needs(one_kernel, bpf)]
fn a_session_that_a_damaged_log_cannot_account_for_is_ended() {
    let case = Case::alone_with("state_dir = '/var/lib/drp/damaged'");
    case.issue("--exec true --out revoked.json");
    case.issue("--write . --exec true");
    case.sh("drpctl revoke revoked.json --reason done").ok();
    let (mut altered, mut intact) = (case.launch(), case.launch());
    let pids = [altered.value("write('marker') or os.getpid()"), intact.value("os.getpid()")];
    daemon::stop();
    let alter = "import sqlite3; sqlite3.connect('/var/lib/drp/damaged/log.db').executescript('''
        DROP TRIGGER entries_do_not_change; UPDATE entries SET payload = replace(payload, 'marker', 'forged')''')";
    Ran::of(&mut case.command(ROOT, &["python3", "-ISc", alter])).ok();
    daemon::ensure_running_with("state_dir = '/var/lib/drp/damaged'");
    assert_eq!(pids.each_ref().map(|pid| is_alive(pid)), [false, true]);
    intact.does(&["write('still-running')"]);
    drpd(&case, "set-log-aside").fails(1, "stop it first");

    daemon::stop();
    case.sh_as(ROOT, "cd /var/lib/drp/damaged; truncate -s $(($(stat -c %s log.db) / 2)) log.db")
        .ok();
    drpd(&case, "").fails(1, "run `drpd set-log-aside`");
    assert!(!is_alive(&pids[1]));

    drpd(&case, "set-log-aside").succeeds("Revoked receipts stay revoked");
    daemon::ensure_running_with("state_dir = '/var/lib/drp/damaged'");
    case.sh("drpctl launch --receipt revoked.json -- true").fails(125, "RECEIPT_REVOKED");
    case.sh("drpctl launch -- true; drpctl log --verify").ok();
}

#[needs(one_kernel)]
fn the_loss_of_the_write_ahead_file_is_noticed_and_revives_no_receipt() {
    let state = daemon::own_state("lossy");
    let config = &format!("state_dir = '{state}'");
    let case = Case::alone_with(config);
    case.issue("--exec true --out other.json");
    case.issue("--exec true");
    case.sh("drpctl launch -- true; drpctl revoke drp-receipt.json --reason done").ok();
    daemon::kill();
    fs::remove_file(format!("{state}/log.db-wal")).unwrap();

    daemon::ensure_running_with(config);
    case.sh("drpctl launch -- true").fails(125, "RECEIPT_REVOKED");
    case.sh("drpctl log --verify").fails(1, "has lost entries");
    case.sh("drpctl launch --receipt other.json -- true").fails(125, "set-log-aside");
    assert_eq!(health(&case), "the log has lost entries\n");
}

#[needs(one_kernel, bpf)]
fn on_a_full_disk_production_still_logs_a_revocation_and_all_that_waits_at_a_stop() {
    let (case, config) = with_timestamps(PRODUCTION, "");
    case.issue("--write . --exec true");
    let mut agent = case.launch();
    let session = agent.session();
    case.sh("drpctl why").ok();
    daemon::fill_disk();
    // The files are all made before the daemon can pause it.
    let core = daemon::process("drp-core");
    daemon::signal("STOP", &core);
    agent.does(&["[write(str(number)) for number in range(200)]"]);
    daemon::signal("CONT", &core);
    await_pause(&session, Some("the log cannot be written"));

    let revoked = case.sh("drpctl revoke drp-receipt.json --reason done");
    daemon::stop();
    daemon::ensure_running_with(&config);
    let launched = case.sh("drpctl launch -- true");
    daemon::free_disk();
    revoked.succeeds("Revoked sha256:");
    launched.fails(125, "RECEIPT_REVOKED");
    let ending = audit(&case, "simulated")["sessions"][0]["ending"].take();
    assert_eq!(
        json!([ending["cause"], ending["allowed"], ending["unitemized"]]),
        json!(["revoked", 201, 0])
    );
}

#[needs(one_kernel)]
fn on_a_full_disk_a_revocation_outlasts_a_crash() {
    let case = Case::alone();
    case.issue("--exec true");
    daemon::fill_disk();
    let revoked = case.sh("drpctl revoke drp-receipt.json --reason done");
    daemon::kill();
    daemon::free_disk();
    revoked.fails(1, "it stays revoked");
    daemon::ensure_running();
    case.sh("drpctl launch -- true").fails(125, "RECEIPT_REVOKED");
}
