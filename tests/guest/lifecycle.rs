//! Sessions side by side, and how they end.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{Agent, Case, OTHER, by_enforcer, eventually, is_alive, is_bpf};

fn last_payload(case: &Case) -> Value {
    case.log().pop().unwrap()["payload"].take()
}

#[needs(each_kernel, each_abi)]
fn when_revoke_returns_every_process_of_the_receipt_is_gone() {
    let case = Case::new();
    case.issue("--out other.json");
    case.issue("--write .");
    let mut bystander = Agent::start(
        case.command(case.user, &["drpctl", "launch", "--receipt", "other.json", "python3"]),
    );
    let mut agents = [case.launch(), case.launch()];
    let pids: Vec<String> = agents
        .iter_mut()
        .flat_map(|agent| [agent.value("os.getpid()"), agent.value("sleeper()")])
        .collect();
    assert!(pids.iter().all(|pid| is_alive(pid)));

    let revoked = case.sh("drpctl revoke drp-receipt.json --reason done --json").json();
    assert!(!pids.iter().any(|pid| is_alive(pid)));
    assert_eq!(revoked["sessions"][1]["ending"]["cause"], "revoked");
    for agent in agents {
        assert!(agent.finish().err.contains("RECEIPT_REVOKED"));
    }
    bystander.does(&["read('/etc/passwd')"]);

    let kinds: Vec<Value> = case
        .log()
        .iter()
        .map(|record| record["entry"]["type"].clone())
        .filter(|kind| kind != "allowed")
        .collect();
    assert_eq!(kinds, ["receipt", "launch", "launch", "revocation", "end", "end"]);
    case.sh("drpctl launch -- python3").fails(125, "RECEIPT_REVOKED");
    case.sh("drpctl check file:///etc/passwd:read").fails(1, "RECEIPT_REVOKED");
    case.sh("drpctl verify drp-receipt.json --signer /run/key.pub").fails(1, "RECEIPT_REVOKED");
    // Revocation is the first check, so it is named even when the signature is broken too.
    case.sh("sed -i 's/Do the/Do a/' drp-receipt.json; drpctl launch -- python3")
        .fails(125, "RECEIPT_REVOKED");
}

#[needs(one_kernel)]
fn only_the_signing_key_revokes_and_it_needs_no_file_and_no_launch() {
    let case = Case::new();
    case.issue("--out unlaunched.json --read .");
    case.issue("--write .");
    let mut agent = case.launch();
    case.sh("drpctl key new second; drpctl revoke drp-receipt.json --key second --reason x")
        .fails(1, "INVALID_REVOCATION");
    agent.does(&["write('still-running')"]);

    let id = case.receipt()["delegationId"].as_str().unwrap().to_owned();
    let revoke = format!("drpctl revoke {id} --reason lost --json");
    let first = case.sh_as(by_enforcer(OTHER, case.user), &revoke).json();
    assert_eq!(agent.finish().code, None);
    assert_eq!(case.sh(&revoke).json()["anchor"]["entry"], first["anchor"]["entry"]);

    case.sh("drpctl revoke unlaunched.json --reason unused").ok();
    case.sh("drpctl launch --receipt unlaunched.json -- python3").fails(125, "RECEIPT_REVOKED");
}

#[needs(one_kernel)]
fn stop_ends_one_session_and_leaves_the_receipt_valid() {
    let case = Case::new();
    case.issue("");
    let (mut stopped, mut kept) = (case.launch(), case.launch());
    let (session, pid) = (stopped.session(), stopped.value("os.getpid()"));
    let listed = |session: &str| {
        let sessions = case.sh("drpctl ps --json").json();
        sessions.as_array().unwrap().iter().find(|listed| listed["sessionId"] == session).cloned()
    };
    assert_eq!(listed(&session).unwrap()["pid"].to_string(), pid);
    case.sh(&format!("drpctl stop {session}")).ok();
    assert!(!is_alive(&pid) && listed(&session).is_none());
    assert_eq!(last_payload(&case)["cause"], "stopped");
    kept.does(&["read('/etc/passwd')"]);
    case.launch().finish().ok();
}

#[needs(one_kernel)]
fn a_session_is_ended_when_its_receipt_expires() {
    let case = Case::new();
    case.issue("--for 20s");
    let mut agent = case.launch();
    let pid = agent.value("sleeper()");
    eventually(|| !is_alive(&pid));
    assert!(agent.finish().err.contains("RECEIPT_EXPIRED"));
    assert_eq!(last_payload(&case)["cause"], "expired");
}

#[needs(one_kernel)]
fn nothing_outlives_the_command_or_a_killed_launcher() {
    let case = Case::new();
    case.issue("");
    let mut agent = case.launch();
    let stray = agent.value("sleeper()");
    agent.finish().ok();
    assert!(!is_alive(&stray));

    let mut agent = case.launch();
    let (cgroup, stray) =
        (format!("/sys/fs/cgroup/drp/{}", agent.session()), agent.value("sleeper()"));
    assert_eq!(Path::new(&cgroup).exists(), is_bpf());
    agent.process.kill().unwrap();
    eventually(|| !is_alive(&stray) && !Path::new(&cgroup).exists());

    // With no sandbox, the process outlives a parent that exits or is killed.
    let (mut exiting, mut killed) = (case.free(), case.free());
    let strays = [exiting.value("sleeper()"), killed.value("sleeper()")];
    exiting.finish().ok();
    killed.process.kill().unwrap();
    killed.process.wait().unwrap();
    assert!(strays.iter().all(|stray| is_alive(stray)));
    case.sh(&format!("kill -KILL {}", strays.join(" "))).ok();
}

#[needs(time)]
fn many_sessions_each_keep_their_own_scope_and_outsiders_keep_theirs() {
    const SESSIONS: usize = 24;
    let case = Case::new();
    case.issue("--exec bash");
    let reads = case.receipt()["scope"]["reads"].clone();
    for number in 0..SESSIONS {
        case.write(&format!("file{number}"), "");
        let own = json!(format!("file://{}/project/file{number}:read", case.root));
        case.reissue(|body| {
            body["scope"]["reads"] = [reads.as_array().unwrap().clone(), vec![own]].concat().into()
        });
        fs::copy(case.path("drp-receipt.json"), case.path(&format!("receipt{number}"))).unwrap();
    }
    // Each waits on the pipe until all have started, and then tries every file many times.
    let script = format!(
        r#"try='for r in {{1..5}}; do for f in {{0..{last}}}; do : <file$f && echo $0 $f; done; done 2>/dev/null; :'
           mkfifo go; exec 3<>go
           for n in {{0..{last}}}; do drpctl launch --receipt receipt$n -- bash -c "echo >&2; read; $try" $n <go 2>ready$n & done
           for n in {{0..{last}}}; do until [ -s ready$n ]; do sleep 0.2; done; done
           for n in {{0..{last}}}; do echo; done >&3
           bash -c "$try" outside; wait"#,
        last = SESSIONS - 1
    );
    let output = case.sh(&script).ok();
    let (outside, inside): (Vec<&str>, Vec<&str>) =
        output.lines().partition(|line| line.starts_with("outside"));
    assert_eq!((outside.len(), inside.len()), (5 * SESSIONS, 5 * SESSIONS));
    assert!(
        inside
            .iter()
            .all(|line| line.split_once(' ').is_some_and(|(session, file)| session == file)),
        "{inside:?}"
    );
}

#[needs(each_kernel, slow)]
fn every_denial_of_a_flood_is_enforced_and_counted() {
    let case = Case::new();
    case.write("secret", "");
    case.issue("");
    let mut agent = case.launch();
    agent.does(&[r"exec('def denied():\n try: os.close(os.open(b\x22secret\x22, 0))\n except PermissionError: return 1\n return 0')"]);
    assert_eq!(agent.value("sum(denied() for _ in range(20000))"), "20000");
    agent.finish().ok();
    case.sh("cat secret").ok();
    let end = last_payload(&case);
    assert_eq!(end["denials"].as_u64().unwrap() + end["lost"].as_u64().unwrap(), 20000, "{end}");
    let logged: u64 =
        case.log().iter().filter_map(|record| record["payload"]["count"].as_u64()).sum();
    assert_eq!(end["denials"], logged);
}
