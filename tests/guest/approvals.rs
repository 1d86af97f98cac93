//! System calls that a policy gates: refused, asked for, and let through once.

use serde_json::{Value, json};

use crate::harness::{Agent, Case, RACE, daemon, internet};

fn issue(case: &Case, flags: &str, entries: &[&str]) {
    case.enrol("chief");
    let rules = entries.iter().map(|entry| json!({"id": "rule", "entry": entry}));
    case.issue(&format!(
        "{flags} --directory ../directory {}",
        case.policy("kernel", 1, Value::from_iter(rules))
    ));
}

/// Has `attempt` refused, and then approves the request that this has opened.
#[track_caller]
fn approve(case: &Case, agent: &mut Agent, attempt: &str, action: &str) -> String {
    assert!(agent.attempt(attempt).is_err(), "{attempt}");
    let id = case.request_for(&agent.session(), action);
    case.sh(&format!("drpctl approve --yes {id} --key ../chief")).succeeds("Approved, for one use");
    id
}

#[needs(each_kernel, slow)]
fn a_gated_call_is_refused_and_then_succeeds_exactly_once() {
    let case = Case::new();
    case.sh("mkdir data; touch data/{a,b,.env} free; cp /usr/bin/true ../outside/deploy").ok();
    let mut free = case.free();
    let port = free.value("serve(('127.0.0.1', 0))");
    let (connect, peer) =
        (format!("connect(('127.0.0.1', {port}))"), format!("tcp://127.0.0.1:{port}:connect"));
    issue(
        &case,
        &format!("--write . --read ../outside --exec ../outside/deploy --connect 127.0.0.1:{port}"),
        &[
            "file://ROOT/project/data/**:delete",
            "file://ROOT/project/*.lock:write",
            "file://ROOT/outside/*:run",
            "tcp://localhost:*:connect",
        ],
    );
    case.sh("drpctl check file://$PWD/data/a:delete").fails(1, "APPROVAL_REQUIRED");
    let mut agent = case.launch();
    agent.does(&[RACE, "write('data/c')", "os.unlink('free')"]);
    for (attempt, action, beside) in [
        ("os.unlink('data/a')", "file://ROOT/project/data/a:delete", "os.unlink('data/b')"),
        ("write('one.lock')", "file://ROOT/project/one.lock:write", "write('two.lock')"),
        (&connect, &peer, "connect(('127.0.0.2', 9))"),
        ("run('../outside/deploy')", "file://ROOT/outside/deploy:run", "write('two.lock')"),
    ] {
        let id = approve(&case, &mut agent, attempt, action);
        agent.fails("EACCES", &[beside]);
        if action.ends_with(":write") {
            assert_eq!(agent.value(&format!("race(lambda: {attempt})")), "1");
        } else {
            agent.does(&[attempt]);
        }
        assert_eq!(case.states_of(&id), ["REQUESTED", "APPROVED", "COMMITTED"]);
        free.does(&["write('data/a')"]);
        case.assert_denied(&mut agent, "EACCES", &[attempt]);
    }

    // Neither another name nor a copy gets around a gate, and no approval lifts a boundary.
    agent.fails("EXDEV", &["os.link('data/b', 'second')"]);
    agent.does(&[
        "write('new')",
        "open('copy', 'wb').write(open('../outside/deploy', 'rb').read())",
        "os.chmod('copy', 0o755)",
    ]);
    let around = [
        "run('./copy')",
        "os.rename('new', 'data/c')",
        "os.unlink('data/.env')",
        "os.rename('data', 'moved')",
    ];
    case.assert_denied(&mut agent, "EACCES", &around);
    let session = agent.session();
    case.sh(&format!("drpctl request --session {session} --no-wait file://$PWD/data/.env:delete"))
        .fails(2, "lifts one");
    assert!(
        !case
            .sh("drpctl approve --list")
            .ok()
            .contains(&format!("{}/project/data/.env", case.root))
    );

    case.assert_logged(
        agent,
        &[
            "APPROVAL_REQUIRED file:///project/data/a:delete",
            "ACTION_EXPLICITLY_DENIED file:///project/data/.env:delete",
        ],
    );
    let costly = case.log().into_iter().filter(|record| record["payload"]["mark"].is_object());
    assert_eq!(costly.count(), 1, "only the boundary costs trust");
    case.audit("--accept simulated,untimestamped,incomplete")
        .succeeds("4 approvals (4 disclosed and verified)");
}

#[needs(each_kernel)]
fn nothing_is_moved_within_reach_of_an_approval() {
    let case = Case::new();
    case.sh("mkdir -p {easy,hard}/in; touch hidden free hard/in/a").ok();
    let hard = case.policy(
        "hard",
        2,
        json!([{"id": "all", "entry": "file://ROOT/project/hard/*/a:read"}]),
    );
    issue(
        &case,
        &format!("--write . --deny deny:read:file:///**/hidden {hard}"),
        &["file://ROOT/project/easy/*/a:read"],
    );
    let mut agent = case.launch();
    case.assert_denied(
        &mut agent,
        "EACCES",
        &["os.link('hidden', 'easy/in/a')", "os.rename('hard/in/a', 'easy/in/a')"],
    );
    agent.does(&["os.rename('free', 'easy/in/a')"]);
    case.assert_denied(&mut agent, "EXDEV", &["os.rename('hard/in', 'easy/out')"]);
}

#[needs(one_kernel)]
fn a_gated_host_is_reached_once_for_each_approval() {
    let case = Case::new();
    internet::ensure_running();
    issue(&case, "--connect '*.site.test:80'", &["tcp://pay.site.test:*:connect"]);
    let mut agent = case.launch();
    case.sh(&format!(
        "drpctl request --session {} tcp://pay.site.test:443:connect",
        agent.session()
    ))
    .fails(2, "no approval does");
    let visit = |name: &str| {
        format!("assert '{name}' in get(dial('{name}.site.test', 80), '{name}.site.test')")
    };
    let (gated, action) = (visit("pay"), "tcp://pay.site.test:80:connect");
    approve(&case, &mut agent, &gated, action);
    agent.does(&[&gated]);
    // From here the two names may share an address, so the name in the request must decide.
    agent.does(&[&visit("open")]);
    approve(&case, &mut agent, "get(dial('open.site.test', 80), 'pay.site.test')", action);
    agent.does(&[&gated]);
    assert!(agent.attempt(&gated).is_err());
    case.free().does(&[&gated]);
    agent.finish().ok();
    case.audit("--accept simulated,untimestamped").succeeds("2 approvals");
}

#[needs(one_kernel, bpf)]
fn requests_outlast_a_crash_wait_their_turn_and_end_at_a_denial() {
    let case = Case::alone();
    case.sh("touch a b c d").ok();
    issue(&case, "--write . --run /usr/bin", &["file://ROOT/project/*:delete"]);
    let (mut agent, action) =
        (case.launch(), |name: &str| format!("file://ROOT/project/{name}:delete"));
    let session = agent.session();
    agent.fails("EACCES", &["os.unlink('b')"]);
    let second = case.request_for(&session, &action("b"));
    approve(&case, &mut agent, "os.unlink('a')", &action("a"));
    daemon::restart_with("");
    case.sh(&format!("drpctl approve --yes {second} --key ../chief")).ok();
    assert_eq!(case.states_of(&second), ["REQUESTED", "APPROVED"]);
    agent.does(&["os.unlink('a')"]);
    case.sh("drpctl ps").ok();
    agent.does(&["os.unlink('b')"]);

    let ask = |name: &str| format!("drpctl request --session {session} file://$PWD/{name}:delete");
    let denied = case.sh(&format!(
        "{} --reason $'\\e[2Jtrust me' & until drpctl approve --list | grep -q .; do sleep 0.2; done
         echo y | drpctl approve --decline --key ../chief; wait $!",
        ask("c")
    ));
    assert!(
        denied.out.contains("UNVERIFIED claim") && denied.out.contains(r"\u{1b}[2Jtrust me"),
        "{denied:#?}"
    );
    denied.fails(1, "Declined");
    case.assert_denied(&mut agent, "EACCES", &["os.unlink('c')"]);
    case.sh(&ask("c")).fails(2, "an approver denied it");
    case.sh_in_session("drpctl request file://$PWD/c:delete").fails(2, "an approver denied it");

    // An approver who has been removed signs nothing more, and the host does not go back.
    let id = case.sh(&format!("{} --no-wait --json", ask("d"))).json()["requestId"].take();
    case.sh("cp ../directory ../old; drpctl ep directory remove ../directory chief --compromised --key ../org; drpctl ep directory publish ../directory").ok();
    case.sh("drpctl ep directory publish ../old").fails(1, "has state 2");
    case.sh(&format!("drpctl approve --yes {id} --key ../chief")).fails(1, "is compromised");
    case.assert_denied(&mut agent, "EACCES", &["os.unlink('d')"]);
    agent.finish().ok();

    case.sh("drpctl ep directory add ../directory chief2 <(openssl genpkey -algorithm ed25519 | openssl pkey -pubout) --role chief --key ../org").ok();
    case.issue("--directory ../directory --policy ../kernel.json");
    case.sh("drpctl launch -- true").fails(125, "drpctl ep directory publish");
}

#[needs(one_kernel)]
fn a_sub_agent_is_held_to_its_parents_policies() {
    let case = Case::new();
    case.sh("mkdir work; touch work/kept; drpctl key new agent; cp ../task.md .").ok();
    issue(
        &case,
        "--write . --run /usr/bin --delegatee agent.pub",
        &["file://ROOT/project/work/*:delete"],
    );
    let inner = "drpctl delegate --yes --key agent --instructions task.md --write work --run /usr/bin >/dev/null
        drpctl launch --receipt drp-child.json -- sh -c 'touch work/new && rm work/kept'";
    case.sh_in_session(inner).fails(1, "it needs `drpctl approve`");
    case.sh("rm work/kept work/new").ok();
}
