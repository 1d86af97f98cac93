//! `drpd --user`: where it runs, how it starts and stops, and how its evidence is labelled.

use serde_json::json;

use crate::harness::{Agent, Case, DEV, ROOT, daemon, eventually, internet, is_alive};

/// What Docker's default filter refuses of all that a sandbox might use: `unshare`, `kcmp`, `pidfd_getfd`,
/// `setns`, `mount`, `bpf`, `keyctl` and `name_to_handle_at`.
const AS_IN_DOCKER: &str = "python3 -IS ../filtered.py 1 272,312,438,308,165,321,250,303";

fn with_filters() -> Case {
    let case = Case::new();
    case.write("../filtered.py", include_str!("scripts/filtered.py"));
    case
}

#[needs(one_kernel, landlock)]
fn launches_that_race_to_start_it_share_one_which_exits_when_idle() {
    let case = Case::new();
    let own = case.user_daemon(DEV);
    own.write("drpd.toml", "idle_seconds = 1");
    case.issue("--run /usr/bin");
    for round in 1..=2 {
        assert_eq!(own.pid(), None);
        let launches = "for n in {1..8}; do drpctl launch -- echo ran & done; wait";
        assert_eq!(case.sh(launches).ok(), "ran\n".repeat(8));
        eventually(|| own.pid().is_none());
        let output = std::fs::read_to_string(own.state() + "/drpd.log").unwrap();
        assert_eq!(output.matches("enforcing").count(), round, "{output}");
    }

    let mut agent = case.launch();
    let pid = own.pid();
    agent.does(&["time.sleep(4)", "read('/etc/passwd')"]);
    assert_eq!(own.pid(), pid);
    agent.finish().ok();
    case.sh("drpctl log --verify").ok();
}

#[needs(one_kernel, landlock)]
fn a_daemon_that_cannot_start_says_why_and_nothing_runs() {
    let case = Case::new();
    case.issue("--run /usr/bin --write .");
    case.user_daemon(DEV).write("drpd.toml", "idle = 1");
    case.sh("drpctl launch -- touch ran").fails(125, "unknown field `idle`");
    case.user_daemon(DEV).write("drpd.toml", "");
    case.sh("chmod 777 $XDG_RUNTIME_DIR/drp; drpctl launch -- touch ran")
        .fails(125, "only you can enter");
    assert!(!case.path("ran").exists());
    case.sh("chmod 700 $XDG_RUNTIME_DIR/drp; drpctl launch -- touch ran").ok();
    assert!(case.path("ran").exists());
}

#[needs(one_kernel, landlock)]
fn only_a_receipt_that_accepts_it_runs_and_all_evidence_names_it() {
    let case = Case::new();
    let issue = "drpctl issue --yes --instructions ../task.md --run /usr/bin --for 1h";
    case.sh(issue).succeeds("add --enforcer landlock");
    case.sh("drpctl launch -- true").fails(125, "--enforcer landlock");
    case.sh("drpctl revoke drp-receipt.json --reason done").fails(1, "nothing is revoked");
    case.sh(&format!("{issue} --enforcer bpf,landlock")).succeeds("rootless");

    let mut agent = case.launch();
    let token: serde_json::Value =
        serde_json::from_str(&agent.value("given('DRP_TOKEN_FD')")).unwrap();
    assert_eq!(token["enforcer"], "landlock");
    case.sh("drpctl ps").succeeds("landlock");
    agent.finish().ok();
    assert!(case.log().iter().all(|record| record["entry"]["enforcer"] == json!("landlock")));
    let accepted = "--accept simulated,untimestamped";
    case.audit(accepted).succeeds("rootless");
    let verify = "drpctl audit verify ../bundle.jsonl --signer /run/key.pub --host ../host.json";
    case.sh(&format!("{verify} {accepted}")).fails(1, "rootless");
}

#[needs(each_kernel, landlock, each_abi)]
fn it_works_under_a_filter_like_dockers() {
    let case = with_filters();
    internet::ensure_running();
    case.issue("--write . --run /usr/bin --connect a.site.test:80");
    let launch = format!("{AS_IN_DOCKER} drpctl launch -- python3");
    let mut agent = Agent::start(case.command(DEV, &Vec::from_iter(launch.split(' '))));
    agent.does(&["write('new')", "run('/usr/bin/true')", "serve('own'); connect('own')"]);
    assert_eq!(
        agent.value("get(dial('a.site.test', 80), 'a.site.test')"),
        case.free().value("get(dial('a.site.test', 80), 'a.site.test')")
    );
    case.assert_denied(&mut agent, "EACCES", &["write('.env')"]);
    case.assert_denied(&mut agent, "NO_SUCH_HOST", &["dial('b.site.test', 80)"]);
}

#[needs(one_kernel, landlock)]
fn where_it_cannot_work_doctor_and_the_refusal_say_why() {
    let case = with_filters();
    case.issue("--write . --run /usr/bin");
    case.sh("drpctl doctor").succeeds("ok    landlock");
    for (prefix, cause) in [
        ("python3 -IS ../filtered.py 38 444,445,446", "has no Landlock"),
        ("python3 -IS ../filtered.py 95 444,445,446", "add `landlock` to `lsm=`"),
        ("python3 -IS ../filtered.py listener 163", "networkingMode=nat"),
        ("ulimit -x 100;", "ulimit -Hx"),
    ] {
        case.sh(&format!("{prefix} drpctl doctor")).fails(1, cause);
        case.sh(&format!("{prefix} drpctl launch -- touch ran")).fails(125, cause);
    }
    assert!(!case.path("ran").exists());
}

#[needs(one_kernel, landlock)]
fn a_session_finds_it_at_the_system_daemons_path_and_never_reaches_that_daemon() {
    let case = Case::alone();
    case.issue("--run /usr/bin --connect 'unix:///**'");
    let mut agent = case.launch();
    case.sh_as(ROOT, "install -d -o dev /run/drp").ok();
    let mut system = case.free();
    system.does(&["serve('/run/drp/drpd.sock'); servers[0].setblocking(False); os.symlink('/run/drp', 'link')"]);
    for path in [
        "/run/drp/drpd.sock",
        "/run/./drp/drpd.sock",
        "link/drpd.sock",
        &case.user_daemon(DEV).socket(),
    ] {
        agent.does(&[&format!(r"s = socket(AF_UNIX); s.settimeout(20); s.connect('{path}'); s.send(b'GET /v1/status HTTP/1.0\r\n\r\n')")]);
        assert!(agent.value("b''.join(iter(lambda: s.recv(9999), b''))").contains("landlock"));
    }
    system.fails("EAGAIN", &["servers[0]._accept()"]);
    system.does(&["connect('link/drpd.sock')", "servers[0]._accept()"]);
    std::fs::remove_dir_all("/run/drp").unwrap();
}

#[needs(each_kernel, landlock)]
fn run_as_root_it_first_gives_up_every_capability() {
    let mut case = Case::new();
    case.issue("--write .");
    case.sh("echo private >private; chmod 600 private").ok();
    case.user = ROOT;
    let mut agent = case.launch();
    let own = [
        agent.value("os.getpid()"),
        agent.value("os.getppid()"),
        case.user_daemon(ROOT).pid().unwrap(),
    ];
    for pid in own {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        assert!(
            status.contains("CapPrm:\t0000000000000000") && status.contains("NoNewPrivs:\t1"),
            "{status}"
        );
    }
    case.assert_denied(&mut agent, "EACCES", &["read('private')"]);
}

#[needs(each_kernel, landlock)]
fn sessions_end_with_it_and_an_orderly_stop_logs_that() {
    for signal in ["TERM", "KILL"] {
        let case = Case::new();
        case.issue("");
        let mut agent = case.launch();
        let processes = ["os.getpid()", "os.getppid()", "sleeper()"].map(|pid| agent.value(pid));
        daemon::signal(signal, &case.user_daemon(DEV).pid().unwrap());
        eventually(|| !processes.iter().any(|pid| is_alive(pid)));
        assert_eq!(agent.finish().code, None);
        let has_end = case.log().iter().any(|record| record["payload"]["cause"] == "stopped");
        assert_eq!(has_end, signal == "TERM");
    }
}

#[needs(one_kernel, landlock)]
fn a_limit_with_no_delegated_cgroup_refuses_the_launch() {
    let case = Case::new();
    case.issue("--processes 4");
    case.sh("drpctl launch -- python3")
        .fails(125, "limit on processes needs a cgroup that is delegated");
}

#[needs(each_kernel, landlock, guest)]
fn limits_hold_in_a_delegated_cgroup() {
    let case = Case::new();
    case.issue("--memory 32M --processes 4");
    let delegate = "cd /sys/fs/cgroup; echo +memory +pids >cgroup.subtree_control; mkdir -p dev/shell; chown -R dev dev";
    case.sh_as(ROOT, delegate).ok();
    let launch = r#"while ! grep -q dev/shell /proc/$$/cgroup; do sleep 0.1; done; exec drpctl launch -- "$@""#;
    let mut agent = Agent::spawn(case.command(DEV, &["sh", "-c", launch, "sh", "python3"]));
    std::fs::write("/sys/fs/cgroup/dev/shell/cgroup.procs", agent.process.id().to_string())
        .unwrap();

    let allocate = "os.waitpid(os.fork() or os._exit(len(b'x' * (48 << 20)) % 2), 0)[1]";
    assert_eq!([agent.value(allocate), case.free().value(allocate)], ["9", "0"]);
    agent.does(&["sleeper(), sleeper(), sleeper()"]);
    agent.fails("EAGAIN", &["sleeper()"]);
    let cgroup = agent.cgroup();
    case.assert_logged(
        agent,
        &["LIMIT_REACHED use more memory", "LIMIT_REACHED start more processes"],
    );
    eventually(|| !cgroup.exists());
}
