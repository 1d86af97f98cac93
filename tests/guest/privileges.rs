//! The daemon's processes: who each is, what each holds, and what happens when one dies.

use std::fs;
use std::os::unix::fs::MetadataExt as _;
use std::os::unix::net::UnixStream;

use crate::harness::{Agent, Case, ROOT, daemon, eventually, is_alive};

const CORE: u32 = 60900;

/// An agent whose instructions are watched, so that it has a file reader.
fn watched(case: &Case) -> Agent {
    Agent::start(
        case.command(case.user, &["drpctl", "launch", "--instructions", "../task.md", "python3"]),
    )
}

/// The `status` of each of a process's threads.
fn threads(pid: &str) -> Vec<String> {
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    tasks.filter_map(|task| fs::read_to_string(task.unwrap().path().join("status")).ok()).collect()
}

/// Whether it has a file of the state directory, the API's socket, and an internet socket.
fn holds(pid: &str) -> [bool; 3] {
    let links = fs::read_dir(format!("/proc/{pid}/fd"))
        .unwrap()
        .filter_map(|link| fs::read_link(link.unwrap().path()).ok());
    let open = Vec::from_iter(links.map(|target| target.display().to_string()));
    let has_socket = |table: &str, column: usize, path: &str| {
        let rows = fs::read_to_string(format!("/proc/net/{table}")).unwrap();
        let mut inodes = rows
            .lines()
            .filter(|row| row.ends_with(path))
            .filter_map(|row| row.split_whitespace().nth(column));
        inodes.any(|inode| open.contains(&format!("socket:[{inode}]")))
    };
    let mapped = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    [
        open.iter().chain([&mapped]).any(|text| text.contains("/var/lib/drp")),
        has_socket("unix", 6, daemon::SOCKET),
        ["tcp", "tcp6", "udp", "udp6"].iter().any(|table| has_socket(table, 9, "")),
    ]
}

#[needs(each_kernel, bpf)]
fn only_the_enforcer_is_root_and_it_has_no_log_key_api_or_network() {
    let case = Case::alone();
    case.issue("");
    let (agent, _connection) = (watched(&case), UnixStream::connect(daemon::SOCKET).unwrap());
    daemon::get("/v1/status");
    for (name, uid, expected) in [
        ("drpd", 0, [false, false, false]),
        ("drp-core", CORE, [true, true, false]),
        ("drp-relay", 65534, [false, false, true]),
        ("drp-reader", 1000, [false, false, false]),
    ] {
        let pid = daemon::process(name);
        assert_eq!(holds(&pid), expected, "{name}");
        for status in threads(&pid) {
            let has = |line: &str| status.contains(&format!("\n{line}\n"));
            assert!(
                has(&format!("Uid:\t{uid}\t{uid}\t{uid}\t{uid}"))
                    && has("NoNewPrivs:\t1")
                    && has("Seccomp:\t2"),
                "{status}"
            );
            assert_eq!(
                has("CapPrm:\t0000000000000000") && has("Seccomp_filters:\t2"),
                uid != 0,
                "{status}"
            );
        }
    }
    // Its own user cannot look into the reader, as they can into the launcher.
    case.sh(&format!("cat /proc/{}/maps", agent.process.id())).ok();
    case.sh(&format!("cat /proc/{}/maps", daemon::process("drp-reader")))
        .fails(1, "Permission denied");
    let key = fs::metadata("/var/lib/drp/daemon.key").unwrap();
    assert_eq!((key.uid(), key.mode() & 0o777), (CORE, 0o600));
    agent.finish().ok();
}

#[needs(each_kernel, bpf, slow)]
fn a_process_that_gets_a_callers_number_is_not_enrolled() {
    let case = Case::alone();
    case.issue("");
    case.write("departed.py", include_str!("scripts/departed_launcher.py"));
    let run = |how: &str| {
        case.sh_as(ROOT, &format!("python3 -IS departed.py {} {how}", daemon::process("drp-core")))
            .ok()
    };
    assert_eq!([run("stay"), run("end")], ["launched inside 0\n", "refused outside 0\n"]);
}

#[needs(time, bpf)]
fn whichever_process_dies_the_session_stays_confined() {
    let case = Case::alone();
    case.write("../outside/secret", "");
    case.issue("");
    let mut agent = watched(&case);
    let pid = agent.value("os.getpid()");
    for (name, code) in [("drp-core", Some(1)), ("drpd", None)] {
        daemon::signal("KILL", &daemon::process(name));
        assert_eq!(daemon::exit_code(), code);
        eventually(|| {
            ["drpd", "drp-core", "drp-reader"].map(daemon::processes).concat().is_empty()
        });
        case.assert_denied(&mut agent, "EACCES", &["read('../outside/secret')"]);
        daemon::ensure_running();
    }
    agent.does(&["read('/etc/passwd')"]);
    // Its user can stop the reader. Nothing would watch its instructions any more.
    case.sh(&format!("kill -STOP {}", daemon::process("drp-reader"))).ok();
    eventually(|| !is_alive(&pid));
}

#[needs(one_kernel, bpf)]
fn state_that_only_root_could_reach_is_handed_to_the_core() {
    let case = Case::alone();
    case.issue("--exec true");
    case.sh("drpctl revoke drp-receipt.json --reason done").ok();
    daemon::stop();
    // As the first release left it, below a private directory and under a strict umask.
    let prepare = "mkdir -m 700 /run/private; cd /run/private; mkdir -m 700 state; cp -R /etc/drp/trust .; chmod -R go= trust
        cp /var/lib/drp/{*.key,log.db*} state; touch secret state/notes; ln -s ../secret state/stopped.link; ln secret state/log.old
        printf 'state_dir = \"/run/private/state\"\\ntrust_dir = \"/run/private/trust\"' >/run/private.toml";
    case.sh_as(ROOT, prepare).ok();
    case.sh_as(ROOT, "drpd --config /run/private.toml")
        .fails(1, "log.old: it has another hard link");
    fs::remove_file("/run/private/state/log.old").unwrap();

    daemon::ensure_running_with(&fs::read_to_string("/run/private.toml").unwrap());
    case.sh("drpctl launch -- true").fails(125, "RECEIPT_REVOKED");
    let revoked = format!(
        "state/revoked/{}",
        &case.receipt()["delegationId"].as_str().unwrap()["sha256:".len()..]
    );
    case.issue("--exec true");
    case.sh("drpctl launch -- true").ok();
    let owner = |name: &str| fs::metadata(format!("/run/private/{name}")).unwrap().uid();
    assert_eq!(
        ["state/log.db", &revoked, "secret", "state/notes", "trust"].map(owner),
        [CORE, CORE, 0, 0, 0]
    );
    assert_eq!(fs::metadata("/run/private").unwrap().mode() & 0o777, 0o700);
}
