//! The daemon in its units, and callers in theirs.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use crate::harness::{Agent, Case, ROOT, daemon, eventually, internet, is_alive};

const DELEGATED: &str = "/sys/fs/cgroup/drp-sessions.service";
const UNMANAGED: &str = "/sys/fs/cgroup/drp";

/// An agent in a unit with these properties. `launcher` is what comes before `python3`.
fn start_in_unit(case: &Case, properties: &[&str], launcher: &str) -> Agent {
    let mut command = case.command(ROOT, &["systemd-run", "--quiet", "--scope"]);
    command.args(properties.iter().map(|property| format!("--property={property}")));
    command.args("setpriv --reuid dev --regid dev --clear-groups".split(' '));
    command.args(launcher.split_whitespace()).arg("python3");
    Agent::start(command)
}

#[needs(systemd, bpf)]
fn a_session_keeps_its_units_addresses_devices_and_limits() {
    let case = Case::without_daemon();
    case.sh_as(ROOT, "drpd install").ok();
    internet::ensure_running();
    let server = TcpListener::bind("192.0.2.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    case.issue(&format!(
        "--connect 192.0.2.1:{port} --connect four.site.test:80 --connect six.site.test:80 --write /dev/ptmx --memory 1G"
    ));
    let properties = [
        "IPAddressDeny=192.0.2.1",
        "DevicePolicy=strict",
        "DeviceAllow=/dev/null",
        "DeviceAllow=/dev/urandom",
        "MemoryMax=64M",
        "TasksMax=12",
    ];
    let (mut agent, mut unrestricted) =
        (start_in_unit(&case, &properties, "drpctl launch --"), case.launch());
    let status =
        fs::read_to_string(format!("/proc/{}/status", daemon::process("drp-core"))).unwrap();
    assert!(status.contains(&format!("Uid:\t{}\t", case.sh("id -u _drp").ok().trim())), "{status}");
    unrestricted.does(&["kept = dial('six.site.test', 80); kept.send(b'GET ')"]);

    // The filter drops packets, so a connection neither succeeds nor fails.
    let direct = format!("s = socket(); s.settimeout(2); s.connect(('192.0.2.1', {port}))");
    let by_name = |name: &str| format!("s = dial('{name}', 80); s.settimeout(4); get(s, '{name}')");
    let dropped = [direct.as_str(), &by_name("four.site.test")];
    for _ in 0..2 {
        agent.fails("TIMED_OUT", &dropped);
        unrestricted.does(&dropped);
        agent.does(&[&by_name("six.site.test")]);
        // The filter holds for the next daemon's relay too.
        case.sh_as(ROOT, "systemctl restart drpd").ok();
    }
    // The first relay has outlived both restarts, with the connection that it carries.
    unrestricted.does(&["kept.send(b'/whoami HTTP/1.0\\r\\nHost: six.site.test\\r\\n\\r\\n'); assert b' 200 ' in kept.recv(99)"]);
    agent.fails("EPERM", &["os.openpty()"]);
    agent.fails("EAGAIN", &["[sleeper() for _ in range(12)]"]);
    unrestricted.does(&["os.openpty()", "[sleeper() for _ in range(12)]"]);
    case.free().does(&[
        &direct,
        &by_name("four.site.test"),
        "os.openpty()",
        "[os.kill(child, 9) for child in [sleeper() for _ in range(12)]]",
    ]);
    let allocate = "os.waitpid(os.fork() or os._exit(len(b'x' * (96 << 20)) % 2), 0)[1]";
    let mut limited = start_in_unit(&case, &["MemoryMax=64M"], "drpctl launch --");
    assert_eq!([limited.value(allocate), unrestricted.value(allocate)], ["9", "0"]);

    // A name is looked up only if the unit could ask the name server itself.
    let look_up = "getaddrinfo(b'four.site.test', 80)";
    start_in_unit(&case, &["IPAddressDeny=192.0.2.53"], "drpctl launch --")
        .fails("NO_SUCH_HOST", &[look_up]);
    unrestricted.does(&[look_up]);
    let cut_off = start_in_unit(&case, &["IPAddressDeny=any"], "drpctl launch --").finish();
    cut_off.succeeds("add IPAddressAllow=localhost to its unit");

    // All of it is in the subtree that systemd has delegated, which outlasts what an operator may do.
    case.sh_as(ROOT, "systemctl daemon-reload; systemctl kill --kill-whom=main drp-sessions").ok();
    case.sh_as(ROOT, "systemctl restart drp-sessions").fails(4, "refuse");
    assert!(limited.cgroup().starts_with(DELEGATED) && !fs::exists(UNMANAGED).unwrap());
    assert_eq!(limited.value(allocate), "9");
    for agent in [agent, unrestricted, limited] {
        agent.finish().ok();
    }
    remove(&case);
}

#[needs(systemd, bpf)]
fn sessions_outside_the_delegated_subtree_are_carried_over() {
    let case = Case::without_daemon();
    assert_sessions_are_carried_over(&case, "drpd", "drpctl");
    remove(&case);
}

#[needs(last_release, bpf)]
fn a_session_of_the_last_release_survives_the_upgrade() {
    let case = Case::without_daemon();
    assert_sessions_are_carried_over(&case, "released-drpd", "released-drpctl");

    // Going back is refused, since that release would not find this session, and would set it free.
    case.issue("");
    let mut agent = case.launch();
    case.sh_as(ROOT, "systemctl stop drpd; chown -R 0:0 /var/lib/drp").ok();
    case.sh_as(ROOT, "timeout 100 released-drpd").fails(1, "cannot make /sys/fs/bpf/drp/v1/links");
    case.assert_denied(&mut agent, "EACCES", &["read('../outside/secret')"]);
    remove(&case);
}

/// The first daemon runs without `drp-sessions.service`, as the first release did.
fn assert_sessions_are_carried_over(case: &Case, drpd: &str, drpctl: &str) {
    internet::ensure_running();
    let mut first = Command::new(drpd).spawn().unwrap();
    eventually(|| std::os::unix::net::UnixStream::connect(daemon::SOCKET).is_ok());
    case.sh("mkdir tmp; touch ../outside/secret").ok();
    case.issue("--create tmp --connect four.site.test:80 --memory 256M");
    let mut agent = Agent::start(case.command(case.user, &[drpctl, "launch", "--", "python3"]));
    let pid = agent.value("write('tmp/own') or os.getpid()");
    assert!(agent.cgroup().starts_with(UNMANAGED));
    case.sh_as(ROOT, "drpd").fails(1, "another drpd is running");
    // The running daemon has attached nothing to a root that appears later, and must not use it.
    case.sh_as(
        ROOT,
        "drpd install --no-start; systemctl daemon-reload; systemctl start drp-sessions",
    )
    .ok();
    let mut meanwhile = Agent::start(case.command(case.user, &[drpctl, "launch", "--", "python3"]));
    meanwhile.fails("EACCES", &["connect(('127.0.0.1', 80))"]);
    meanwhile.finish().ok();

    case.sh_as(ROOT, &format!("kill {}", first.id())).ok();
    assert!(first.wait().unwrap().success());
    case.sh_as(ROOT, "drpd install").ok();
    let fetch = "get(dial('four.site.test', 80), 'four.site.test')";
    agent.does(&["read('tmp/own')", fetch]);
    case.assert_denied(
        &mut agent,
        "EACCES",
        &["read('../outside/secret')", "connect(('127.0.0.1', 80))"],
    );
    let mut later = case.launch();
    later.does(&[fetch]);
    assert!(later.cgroup().starts_with(DELEGATED));

    case.sh("drpctl revoke drp-receipt.json --reason done").ok();
    assert!(!is_alive(&pid));
    case.audit("--accept simulated,untimestamped").succeeds("3 launched");
    case.sh_as(ROOT, "systemctl restart drpd").ok();
    assert!(!fs::exists(UNMANAGED).unwrap());
}

fn remove(case: &Case) {
    case.sh_as(ROOT, "systemctl disable --now drpd; drpd detach").ok();
    eventually(|| daemon::processes("drp-relay").is_empty());
    eventually(|| case.sh_as(ROOT, "systemctl is-active drp-sessions").out == "inactive\n");
}
