//! Limits, floods, and many sessions at once.

use std::io::{BufRead as _, BufReader, Write as _};
use std::process::{Child, Stdio};

use serde_json::json;

use crate::harness::{Case, DEV, ROOT, daemon, eventually, internet};

#[needs(each_kernel, bpf)]
fn a_receipt_caps_memory_and_processes_and_why_says_so() {
    let case = Case::new();
    case.issue("--memory 32M --processes 4");
    let (mut agent, mut free) = (case.launch(), case.free());
    let allocate = |mebibytes: u32| {
        format!("os.waitpid(os.fork() or os._exit(len(b'x' * ({mebibytes} << 20)) % 2), 0)[1]")
    };
    assert_eq!(
        [agent.value(&allocate(4)), agent.value(&allocate(48)), free.value(&allocate(48))],
        ["0", "9", "0"]
    );
    agent.does(&["sleeper(), sleeper(), sleeper()"]);
    agent.fails("EAGAIN", &["sleeper()"]);
    free.does(&["[os.kill(child, 9) for child in [sleeper() for _ in range(4)]]"]);

    let why = case.sh(&format!("drpctl why --json {}", agent.session())).json();
    let flags = why["denials"].as_array().unwrap().iter().map(|denial| &denial["flags"]);
    assert_eq!(
        json!(flags.collect::<Vec<_>>()),
        json!([["--processes", "8"], ["--memory", "64M"]])
    );
    agent.finish().ok();
    assert_eq!(
        case.denials(),
        ["LIMIT_REACHED use more memory", "LIMIT_REACHED start more processes"]
    );

    case.reissue(|body| body["limits"]["cpus"] = json!(1));
    case.sh("drpctl launch -- python3").fails(125, "unknown field `cpus`");
}

#[needs(time, bpf)]
fn a_session_that_floods_the_kernel_the_daemon_and_the_relay_starves_no_other() {
    let case = Case::alone();
    internet::ensure_running();
    case.write("flood.c", include_str!("scripts/flood.c"));
    case.write("../outside/secret", "");
    case.sh("gcc flood.c -o flood").ok();
    case.issue("--run flood --write . --connect calm.site.test:80");
    let mut flooder = case.launch();
    flooder.does(&["os.posix_spawn('flood', ['flood'], {})"]);
    eventually(|| case.path("flooding").exists());

    let mut calm = case.launch();
    for round in 0..5 {
        calm.fails("EACCES", &[&format!("write('../outside/{round}')")]);
        assert_eq!(
            calm.value("get(dial('calm.site.test', 80), 'calm.site.test')"),
            "calm.site.test at 192.0.2.1"
        );
    }
    calm.does(&["assert run('/usr/local/bin/drpctl', 'why') == 0"]);
    let sessions = [calm.session(), flooder.session()];
    calm.finish().ok();
    case.sh("touch ../outside/{0..4}; cat ../outside/secret").ok();
    let stopped = case.sh(&format!("drpctl stop --json {}", sessions[1])).json();
    assert!(stopped["ending"]["lost"].as_u64().unwrap() > 0, "{stopped}");
    let ended = daemon::get(&format!("/v1/sessions/{}/end", sessions[0]));
    let ending = ["cause", "denials", "lost", "unitemized"].map(|member| &ended["ending"][member]);
    assert_eq!(json!(ending), json!(["exited", 5, 0, 0]));
}

#[needs(time, bpf)]
fn five_hundred_sessions_run_at_once_and_are_adopted_and_revoked_together() {
    const SESSIONS: usize = 500;
    let case = Case::alone();
    case.sh("echo granted >granted; echo secret >../outside/secret; cp /bin/busybox ../outside/sh")
        .ok();
    case.issue("");
    // A small scope and a static program, since the processor is emulated.
    case.reissue(|body| {
        let entry = |rest: &str| format!("file://{}/{rest}", case.root);
        body["scope"] = json!({"reads": [entry("project/**:read")], "writes": [entry("outside/sh:run")], "deletes": [], "executes": []});
        body["boundaries"] = json!(["deny:*:file:///root"]);
    });
    let script = "while read file; do read line <$file && echo $line || echo denied; done";
    let launch = |_| {
        let mut command =
            case.command(DEV, &["drpctl", "launch", "--", "../outside/sh", "-c", script]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()
    };
    let mut sessions: Vec<Child> = (0..SESSIONS).map(launch).collect();
    let mut all_answer = |file: &str, expected: &str| {
        sessions
            .iter_mut()
            .for_each(|session| writeln!(session.stdin.as_mut().unwrap(), "{file}").unwrap());
        for session in &mut sessions {
            assert_eq!(
                BufReader::new(session.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap(),
                expected
            );
        }
    };
    all_answer("granted", "granted");
    daemon::restart_with("");
    all_answer("../outside/secret", "denied");
    case.sh("cat ../outside/secret").ok();

    let revoked = case.sh("drpctl revoke --json drp-receipt.json --reason done").json();
    assert_eq!(revoked["sessions"].as_array().unwrap().len(), SESSIONS);
    assert!(sessions.iter_mut().all(|session| !session.wait().unwrap().success()));
    eventually(|| daemon::get("/v1/sessions") == json!([]));
}

#[needs(one_kernel, bpf)]
fn one_users_many_requests_do_not_go_before_anothers_stop() {
    let case = Case::alone();
    case.write("queue.py", include_str!("scripts/queue_jumper.py"));
    let script =
        format!("python3 -IS queue.py {} /v1/sessions /nowhere", daemon::process("drp-core"));
    let ahead = Vec::from_iter(
        case.sh_as(ROOT, &script).ok().lines().map(|count| count.parse::<u32>().unwrap()),
    );
    assert!(matches!(ahead[..], [..450, ..450]), "{ahead:?} of 900 went first");
}
