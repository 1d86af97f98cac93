//! One more action for a running session, once.

use serde_json::json;

use crate::harness::{Agent, Case, RACE, ROOT, daemon, internet};

const QUICK: &str = "request_interval_seconds = 1";

fn ask(case: &Case, agent: &mut Agent, action: &str) -> String {
    let action = action.replace("ROOT", &case.root);
    format!("drpctl request --session {} --no-wait --json '{action}'", agent.session())
}

/// Has `attempt` denied, and then approves `action`.
#[track_caller]
fn approve(case: &Case, agent: &mut Agent, attempt: &str, action: &str) {
    assert!(agent.attempt(attempt).is_err(), "{attempt}");
    std::thread::sleep(std::time::Duration::from_secs(1));
    let request = case.sh(&ask(case, agent, action)).json();
    case.sh(&format!("drpctl approve --yes {}", request["requestId"])).succeeds("Approved");
}

#[needs(each_kernel, slow)]
fn of_a_hundred_racing_uses_exactly_one_succeeds() {
    let case = Case::alone_with(QUICK);
    case.write("../outside/secret", "secret");
    case.issue("");
    let (mut agent, mut free) = (case.launch(), case.free());
    free.does(&[RACE]);
    agent.does(&[RACE]);
    for (attempt, action) in [
        ("read('../outside/secret')", "file://ROOT/outside/secret:read"),
        ("write('../outside/new')", "file://ROOT/outside/new:write"),
    ] {
        approve(&case, &mut agent, attempt, action);
        assert_eq!(agent.value(&format!("race(lambda: {attempt})")), "1");
        agent.fails("EACCES", &[attempt]);
        assert_eq!(free.value(&format!("race(lambda: {attempt})")), "100");
    }
    agent.finish().ok();
    case.audit("--accept simulated,untimestamped,incomplete").succeeds("2 micro-receipts");
}

#[needs(each_kernel, slow)]
fn each_kind_of_action_works_once_and_nothing_beside_it() {
    let case = Case::alone_with(QUICK);
    internet::ensure_running();
    case.sh("cd ../outside; echo 1 >old; echo 1 >older; touch doomed; cp /usr/bin/true program")
        .ok();
    case.issue("");
    let (mut agent, mut other, mut free) = (case.launch(), case.launch(), case.free());
    let port = free.value("serve(('127.0.0.1', 0))");
    free.does(&["serve('../outside/socket')"]);
    let (connect, to_port) =
        (format!("connect(('127.0.0.1', {port}))"), format!("tcp://127.0.0.1:{port}:connect"));
    for (attempt, action, beside) in [
        ("write('../outside/old')", "file://ROOT/outside/old:write", "write('../outside/older')"),
        (
            "read('../outside/old')",
            "file://ROOT/outside/old:read",
            "os.chmod('../outside/old', 0o644)",
        ),
        (
            "os.unlink('../outside/doomed')",
            "file://ROOT/outside/doomed:delete",
            "read('../outside/doomed')",
        ),
        ("run('../outside/program')", "file://ROOT/outside/program:run", "run('/usr/bin/true')"),
        (&connect, &to_port, "connect(('192.0.2.1', 80))"),
        (
            "connect('../outside/socket')",
            "unix://ROOT/outside/socket:connect",
            "connect(('192.0.2.1', 80))",
        ),
        (
            "assert 'once' in get(dial('once.site.test', 80), 'once.site.test')",
            "tcp://once.site.test:80:connect",
            "dial('twice.site.test', 80)",
        ),
    ] {
        approve(&case, &mut agent, attempt, action);
        assert!(agent.attempt(beside).is_err() && other.attempt(attempt).is_err(), "{action}");
        agent.does(&[attempt]);
        free.does(&["write('../outside/doomed')"]);
        assert!(agent.attempt(attempt).is_err(), "{action}");
        free.does(&[beside, attempt, "write('../outside/doomed')"]);
    }
    agent.finish().ok();
    other.finish().ok();
    case.audit("--accept simulated,untimestamped").succeeds("7 micro-receipts");
}

#[needs(each_kernel, bpf, slow)]
fn a_file_that_is_not_cached_is_still_opened_once_and_a_restart_forgets_nothing() {
    let case = Case::alone_with(QUICK);
    case.mount_disk("8M", "mkfs.ext4 -q");
    case.write("cold", "old");
    case.issue("");
    let mut agent = case.launch();
    approve(&case, &mut agent, "write('cold')", "file://ROOT/project/cold:write");
    daemon::restart_with(QUICK);
    case.sh_as(ROOT, "sync; echo 2 >/proc/sys/vm/drop_caches").ok();
    agent.does(&["write('cold', 'new')"]);
    daemon::restart_with(QUICK);
    assert_eq!(case.sh("cat cold").ok(), "new");
    case.assert_denied(&mut agent, "EACCES", &["write('cold')"]);
    agent.finish().ok();
}

#[needs(one_kernel)]
fn the_agent_asks_and_only_the_user_answers() {
    let case = Case::alone_with(QUICK);
    case.write("../outside/secret", "secret");
    case.issue("--run /usr/bin");
    let agent = format!(
        "cat ../outside/secret || true; ask='drpctl request file://{}/outside/secret:read'
         $ask || echo declined $?; sleep 1; $ask --reason $'\\e[2Jtrust me'; cat ../outside/secret; ! drpctl approve",
        case.root
    );
    case.write("../agent.sh", &agent);
    let next = "until drpctl approve --list | grep -q .; do sleep 0.2; done";
    let ran = case.sh(&format!(
        "drpctl launch -- bash -ec \"$(cat ../agent.sh)\" >../said 2>../errors &
         {next}; drpctl ps | grep -q 'waiting for'; drpctl approve --decline; {next}
         drpctl key new ../other >/dev/null; echo y | drpctl approve --key ../other || true
         echo n | drpctl approve || true; echo y | drpctl approve; wait $!; cat ../said ../errors"
    ));
    for words in [
        "only the user's key",
        "nothing was signed",
        r"\u{1b}[2Jtrust me",
        "declined 1",
        ":read\nsecret",
        "is inside a session",
    ] {
        assert!((ran.err.clone() + &ran.out).contains(words), "{words}: {ran:#?}");
    }
}

#[needs(one_kernel)]
fn no_request_is_against_a_boundary_or_comes_too_soon_and_no_answer_serves_twice() {
    let case = Case::alone_with("request_interval_seconds = 600");
    case.sh("touch .env ../outside/one ../outside/two").ok();
    case.issue("");
    let mut agent = case.launch();
    case.assert_denied(
        &mut agent,
        "EACCES",
        &["read('.env')", "read('../outside/one')", "read('../outside/two')"],
    );
    for (action, words) in [
        ("file://ROOT/project/.env:read", "no micro-receipt lifts one"),
        (&format!("file://{}/log.db:read", daemon::state()), "no micro-receipt lifts one"),
        ("file://ROOT/outside/*:read", "stands for many things"),
        ("file://ROOT/outside/one:write", "has not lately been denied"),
    ] {
        case.sh(&ask(&case, &mut agent, action)).fails(2, words);
    }
    let id =
        case.sh(&ask(&case, &mut agent, "file://ROOT/outside/one:read")).json()["requestId"].take();
    case.sh(&ask(&case, &mut agent, "file://ROOT/outside/two:read")).fails(2, "REQUEST_TOO_SOON");
    agent.fails("EACCES", &["read('../outside/one')"]);
    case.sh(&format!("drpctl approve --yes {id}")).ok();
    agent.does(&["read('../outside/one')"]);

    let signed =
        case.log().into_iter().find(|record| record["entry"]["type"] == "micro-receipt").unwrap();
    case.write(
        "../answer",
        &json!({"microReceipt": signed["payload"]["microReceipt"]}).to_string(),
    );
    let replay = format!(
        "curl -s --unix-socket {} -d @../answer http://drpd/v1/requests/{id}",
        daemon::socket()
    );
    case.sh(&replay).succeeds("has been answered");
    agent.fails("EACCES", &["read('../outside/one')"]);
}

#[needs(each_kernel)]
fn a_permit_gives_no_second_name_to_a_secret_and_no_second_change() {
    let case = Case::alone_with(QUICK);
    case.write(".env", "secret");
    case.issue("");
    let mut agent = case.launch();
    approve(&case, &mut agent, "write('../outside/new')", "file://ROOT/outside/new:write");
    agent.fails("EACCES", &["os.link('.env', '../outside/new')"]);
    agent.does(&["os.mknod('../outside/new')"]);
    case.assert_denied(&mut agent, "EACCES", &["os.chmod('../outside/new', 0o666)"]);
    case.free().does(&["os.link('.env', '../outside/other')"]);
}
