//! The daemon, the disk and the clock going wrong.

use std::fs;
use std::io::{ErrorKind, Read as _};
use std::net::TcpListener;

use crate::harness::{Agent, Case, ROOT, Ran, daemon, eventually, internet, is_alive};

#[needs(each_kernel, bpf, slow)]
fn with_the_daemon_dead_the_kernel_confines_and_expires_and_a_new_daemon_takes_over() {
    let case = Case::alone();
    case.write("../outside/secret", "");
    case.issue("--write . --exec true");
    let (mut long, mut orphan) = (case.launch(), case.launch());
    let orphan_pid =
        orphan.value("syscall(157, 1, 0) or os.getpid()  # no signal when the parent dies");
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    case.issue(&format!("--write . --connect localhost:{port} --for 20s --out short.json"));
    let mut short = Agent::start(
        case.command(case.user, &["drpctl", "launch", "--receipt", "short.json", "python3"]),
    );
    let (short_pid, long_pid) = (short.value("os.getpid()"), long.value("os.getpid()"));

    daemon::kill();
    orphan.process.kill().unwrap();
    short.does(&[
        "write('in-time'); f = os.open('in-time', 0)",
        &format!("c = dial('127.0.0.1', {port})"),
    ]);
    let (mut connection, _) = server.accept().unwrap();
    let send = "os.sendfile(c.fileno(), f, 0, 1)";
    short.does(&[send]);
    connection.read_exact(&mut [0]).unwrap();
    long.does(&["write('allowed')"]);
    case.assert_denied(&mut long, "EACCES", &["read('../outside/secret')"]);
    case.sh_as(ROOT, "date -s '-1 hour'").ok();
    eventually(|| short.attempt("read('in-time')").is_err());
    case.assert_denied(&mut short, "EACCES", &["write('late')", "run('/usr/bin/python3', '-V')"]);
    // The call may be taken, but nothing leaves.
    drop(short.attempt(send));
    connection.set_nonblocking(true).unwrap();
    assert_eq!(connection.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    case.sh_as(ROOT, "date -s '+1 hour'").ok();

    daemon::ensure_running();
    eventually(|| !is_alive(&short_pid) && !is_alive(&orphan_pid));
    long.does(&["write('after')", "run('/usr/bin/true')"]);
    long.fails("EACCES", &["read('../outside/secret')"]);
    case.sh("drpctl revoke drp-receipt.json --reason done").ok();
    assert!(!is_alive(&long_pid));
    // The first was denied while no daemon ran. Only one set of hooks reported the second.
    assert_eq!(case.log().pop().unwrap()["payload"]["denials"], 2);
    assert!(case.sh("drpctl log --receipt short.json").ok().contains("RECEIPT_EXPIRED any action"));
    case.sh("drpctl log --verify").ok();
}

#[needs(one_kernel)]
fn with_the_log_full_nothing_launches_and_revocation_still_stops_the_agent() {
    let case = Case::alone();
    case.issue("--exec echo --out new.json");
    case.issue("--write .");
    let mut agent = case.launch();
    let pid = agent.value("os.getpid()");
    daemon::fill_disk();
    let launch = "drpctl launch --receipt new.json -- echo it ran";
    let refused = case.sh(launch);
    let revoked = case.sh("drpctl revoke drp-receipt.json --reason done");
    daemon::free_disk();
    assert_eq!(refused.out, "");
    refused.fails(125, "LOG_UNAVAILABLE");
    revoked.fails(1, "revoke again");
    assert!(!is_alive(&pid));

    assert_eq!(case.sh(launch).ok(), "it ran\n");
    case.sh("drpctl launch -- python3").fails(125, "RECEIPT_REVOKED");
    case.sh("drpctl revoke drp-receipt.json --reason done; drpctl log --verify").ok();
    // The session's end waited for room.
    case.audit("--accept simulated,untimestamped").succeeds("; revoked");
}

#[needs(one_kernel, bpf)]
fn a_revoked_session_that_cannot_die_yet_is_refused_everything() {
    let case = Case::new();
    case.mount_disk("16m", "mkfs.ext4 -q");
    case.issue("--write . --out ../receipt.json");
    let mut agent = Agent::start(
        case.command(case.user, &["drpctl", "launch", "--receipt", "../receipt.json", "python3"]),
    );
    let (cgroup, mut late) = (format!("/sys/fs/cgroup/drp/{}", agent.session()), case.free());
    let join = || fs::write(format!("{cgroup}/cgroup.procs"), late.process.id().to_string());

    // A write to a frozen filesystem sleeps where no signal reaches it.
    case.sh_as(ROOT, "fsfreeze --freeze .").ok();
    let stuck = agent.value("os.fork() or write('stuck')");
    eventually(|| fs::read_to_string(format!("/proc/{stuck}/stat")).unwrap().contains(") D "));
    let revoked = case.sh("drpctl revoke ../receipt.json --reason done");
    join().unwrap();
    let attempt = late.attempt("read('/etc/passwd')");
    case.sh_as(ROOT, "fsfreeze --unfreeze .").ok();

    assert!(revoked.ok().contains("still waiting in the kernel"));
    assert_eq!(attempt, Err("EACCES".to_owned()));
    case.free().does(&["read('/etc/passwd')"]);
    late.finish();
    eventually(|| case.sh("drpctl log --receipt ../receipt.json").ok().contains("revoked, "));
    assert!(
        case.sh("drpctl log --receipt ../receipt.json").ok().contains("RECEIPT_REVOKED any action")
    );
}

#[needs(each_kernel, bpf)]
fn a_killed_launcher_leaves_nothing_in_the_kernel() {
    let mut case = Case::alone();
    internet::ensure_running();
    case.issue("--exec true --connect left.site.test:80");
    let mut agent = case.launch();
    let (stray, cgroup) =
        (agent.value("sleeper()"), format!("/sys/fs/cgroup/drp/{}", agent.session()));
    agent.does(&[
        "syscall(157, 1, 0)  # no signal when the parent dies",
        "get(dial('left.site.test', 80), 'left.site.test')",
    ]);
    case.user = ROOT;
    let mut root = case.free();
    let mut are_empty = || {
        ["SESSIONS", "PROGRAMS", "NAMED"]
            .map(|map| root.attempt(&format!("first_key('{map}')")) == Err("ENOENT".into()))
    };
    assert_eq!(are_empty(), [false; 3]);
    // Its input stays open, so it has no reason to end.
    agent.process.kill().unwrap();
    eventually(|| are_empty() == [true; 3]);
    assert!(!is_alive(&stray) && !fs::exists(cgroup).unwrap());
}

#[needs(one_kernel)]
fn an_edit_or_a_rollback_of_the_log_is_found() {
    let case = Case::alone();
    case.issue("--exec echo");
    case.sh("drpctl launch -- echo original").ok();
    let execute = |sql: &str| {
        let script = "import sqlite3, sys; sqlite3.connect(sys.argv[1]).executescript(sys.argv[2])";
        Ran::of(
            &mut case
                .command(ROOT, &["python3", "-ISc", script, &(daemon::state() + "/log.db"), sql]),
        )
        .ok();
    };
    let edit = |from: &str, to: &str| {
        execute(&format!(
            "DROP TRIGGER IF EXISTS entries_do_not_change;
             UPDATE entries SET payload = replace(payload, '{from}', '{to}') WHERE instr(payload, '{from}')"
        ));
    };
    edit("original", "forgery");
    let found = case.sh("drpctl log --verify");
    edit("forgery", "original");
    edit("Do the task", "Do the mask");
    let unsure = case.sh("drpctl verify drp-receipt.json --signer /run/key.pub");
    edit("Do the mask", "Do the task");
    unsure.fails(2, "LOG_DAMAGED");
    found.fails(1, "does not match its payload");

    // Root takes the last entry back, and the log is as if it had never been there.
    let refuse = "! drpctl launch --receipt ../task.md -- echo";
    let since = "drpctl log --verify --since ../checkpoint";
    let last = case
        .sh(&format!("{refuse}; drpctl log --checkpoint >../checkpoint; {since} --json"))
        .json()["treeSize"]
        .as_u64()
        .unwrap()
        - 1;
    let first_hash = 2 * last - u64::from(last.count_ones());
    execute(&format!(
        "DROP TRIGGER entries_stay; DELETE FROM entries WHERE sequence = {last}; DELETE FROM hashes WHERE position >= {first_hash}"
    ));
    case.sh(since).fails(1, "rewritten or cut short");
    case.sh(&format!("{refuse}; drpctl log --verify")).ok();
    case.sh(since).fails(1, "rewritten or cut short");
}

#[needs(one_kernel)]
fn the_production_profile_refuses_the_local_clock_even_in_degraded_operation() {
    let case = Case::alone_with("profile = 'production'");
    case.issue("--exec echo");
    case.sh_as_admin("drpctl degraded --for 8d --reason long").fails(1, "at most 7 days");
    case.sh_as_admin("drpctl degraded --for 1h --reason 'no authority'").ok();
    let refused = case.sh("drpctl launch -- echo");
    // The acknowledgement outlasts the daemon.
    daemon::ensure_running();
    let launched = case.sh("drpctl launch -- echo");
    case.sh_as_admin("drpctl degraded --end").ok();
    refused.fails(125, "UNVERIFIED_TIMESTAMP");
    launched.succeeds("degraded operation");
}

#[needs(one_kernel, bpf, smoke)]
fn a_second_daemon_and_an_unprivileged_one_do_not_start() {
    let case = Case::new();
    case.sh_as(ROOT, "drpd").fails(1, "another drpd is running");
    case.sh("drpd").fails(1, "needs root");
}
