//! Timestamps, failing closed, and the evidence of a real run.

use std::fs;
use std::io::{self, BufRead as _, BufReader};
use std::process::Stdio;

use drp_testkit::Mood;
use serde_json::json;

use crate::decisions::allowed;
use crate::harness::authority::{PRODUCTION, TSA, audit, await_pause, with_timestamps};
use crate::harness::{Agent, ROOT, daemon, eventually, is_bpf};

/// Opens a file with a long name more often than the kernel's ring can hold.
const FLOOD: &str = "for opened in range(4000): write('d' * 250 + '/' + 'x' * 250)";

/// It leaves its files in `/exchange/evidence`, where `tests/interop` has others' verifiers read them.
#[needs(one_kernel)]
fn a_production_run_leaves_evidence_that_verifies_with_no_daemon() {
    let state = daemon::own_state("own");
    let (case, config) = with_timestamps(&format!("{PRODUCTION}state_dir = '{state}'\n"), "");
    case.issue(
        "--write . --exec true --allow mcp://files/read:call --rate mcp://files/read:call=1/h",
    );
    let prepare = "drpctl log --checkpoint >../empty; echo secret >.env; cat .env
        for version in 1.0.0 1.1.0; do drpctl acta manifest manifests.jsonl --key ../agent.key --version $version; done";
    case.sh(prepare).ok();
    let mut agent = Agent::start(
        case.command(case.user, &["drpctl", "launch", "--manifest", "manifests.jsonl", "python3"]),
    );
    agent.does(&["write('made'); write('made'); run('/usr/bin/true')"]);
    case.assert_denied(&mut agent, "EACCES", &["read('.env')", "write('../outside/file')"]);
    let session = agent.session();
    // In production, a decision is in the log before it is answered.
    for (decision, kind) in [("ALLOW", "allowed"), ("BLOCK", "denial")] {
        assert_eq!(
            agent.post("/v1/decisions", json!({"action": "mcp://files/read:call"}))["decision"],
            decision
        );
        let calls = case.log().into_iter().rfind(|record| record["payload"]["call"].is_object());
        assert_eq!(calls.unwrap()["entry"]["type"], kind);
    }
    case.sh("drpctl why; drpctl log --checkpoint >../early").ok();
    if is_bpf() {
        case.sh("drpctl acta rotate").fails(1, "NOT_PERMITTED");
    }
    let key = format!("{state}/sessions/{session}");
    case.sh_as_admin(&format!("drpctl acta rotate; test -s {key}")).ok();

    let mut follow =
        case.command(case.user, &["drpctl", "log", "-f", "--acta", "--session", &session]);
    let mut follower = follow.stdout(Stdio::piped()).spawn().unwrap();
    let mut followed = BufReader::new(follower.stdout.take().unwrap());
    followed.fill_buf().unwrap();

    if is_bpf() {
        // An upgrade: the old daemon writes what it holds, and the new one goes on with the same key.
        daemon::stop();
    }
    agent.does(&["os.unlink('made')"]);
    daemon::ensure_running_with(&config);
    let revoked = case.sh("drpctl revoke --json drp-receipt.json --reason done").json();
    assert!(revoked["anchor"]["entry"]["timestampToken"].is_string() && !fs::exists(key).unwrap());
    case.sh_as_admin("drpctl acta rotate --alg ML-DSA-65").ok();
    case.sh("drpctl launch -- true").fails(125, "RECEIPT_REVOKED");

    let checks = format!(
        "drpctl log --verify --since ../empty; drpctl log --verify --since ../early
        drpctl log --acta --session {session} >receipts.jsonl; drpctl acta keys >acta-keys.json
        drpctl acta verify receipts.jsonl --jwks acta-keys.json"
    );
    case.sh(&checks).ok();
    assert_eq!(
        io::read_to_string(followed).unwrap(),
        fs::read_to_string(case.path("receipts.jsonl")).unwrap()
    );
    assert!(follower.wait().unwrap().success());
    let found = audit(&case, "simulated");
    let run = &found["sessions"][0];
    assert_eq!(
        json!([run["allowed"], run["denials"], run["ending"]["cause"], run["agent"]["version"]]),
        json!([9, 3, "revoked", "1.1.0"])
    );
    assert_eq!(
        (found["actaKeys"].as_array().unwrap().len(), &found["refusedLaunches"]),
        (3, &json!(1))
    );
    let proof = daemon::get(&format!(
        "/v1/log/inclusion?sequence=1&size={}",
        found["contents"]["head"]["treeSize"]
    ));
    case.write("inclusion.json", &proof.to_string());

    case.sh_as_admin("drpctl log --json >log.jsonl").ok();
    let hand_over = "mkdir -p /exchange/evidence
        cp *.json *.jsonl ../*.json ../*.jsonl ../root.pem ../agent.key.pub /exchange/evidence
        cp /run/key.pub /exchange/evidence/signer.pub";
    case.sh_as(ROOT, hand_over).ok();
    daemon::stop();
    case.sh_as(ROOT, &format!("cp -r {state} /exchange/evidence/state")).ok();
}

#[needs(one_kernel)]
fn without_timestamps_production_stops_until_root_accepts_degraded_operation() {
    let (case, _) = with_timestamps(PRODUCTION, "interval_seconds = 2\ngrace_seconds = 0");
    case.issue("--write . --exec true");
    let mut agent = case.launch();
    let (session, launch) = (agent.session(), "drpctl launch -- true");

    TSA.0.set_mood(Mood::HangsUp);
    case.sh(launch).fails(125, "UNVERIFIED_TIMESTAMP");
    await_pause(&session, Some("the timestamp authority does not answer"));
    case.sh("drpctl ps").succeeds("(paused: the timestamp authority");
    case.sh("drpctl doctor").succeeds("the timestamp authority did not answer");
    let acknowledge = "drpctl degraded --for 1h --reason 'authority down'";
    if is_bpf() {
        case.sh(acknowledge).fails(1, "NOT_PERMITTED");
    }
    case.sh_as_admin(acknowledge).ok();
    agent.does(&["write('degraded')"]);
    case.sh(launch).succeeds("degraded operation (\"authority down\")");
    case.sh("drpctl audit export --out ../bundle.jsonl").succeeds("DEGRADED: the host is");

    case.sh_as_admin("drpctl degraded --end").ok();
    await_pause(&session, Some("the timestamp authority does not answer"));
    TSA.0.set_mood(Mood::Answers);
    await_pause(&session, None);
    agent.does(&["write('normal')"]);
    agent.finish().ok();

    let log = case.log();
    let marks = |name: &str| {
        let action = format!("file://{}/project/{name}:write", case.root);
        let record = log.iter().find(|record| record["payload"]["action"] == action).unwrap();
        json!([
            record["entry"]["degraded"],
            record["acta"][0]["payload"]["degraded"],
            record["entry"]["timeStatus"]
        ])
    };
    assert_eq!(marks("degraded"), json!(["authority down", true, "UNVERIFIED_TIMESTAMP"]));
    assert_eq!(marks("normal"), json!([null, null, "VERIFIED_TIMESTAMP"]));
    case.audit("--tsa-roots ../root.pem --accept simulated")
        .fails(1, "add --accept untimestamped,degraded\n");
}

#[needs(each_kernel, bpf, slow)]
fn production_lets_nothing_happen_that_cannot_be_logged() {
    let (case, config) = with_timestamps(&format!("{PRODUCTION}max_actions = 40\n"), "");
    case.issue("--write .");
    let mut agent = case.launch();
    let session = agent.session();

    daemon::stop();
    agent.fails("EACCES", &[FLOOD]);
    let opened: u64 = agent.value("opened").parse().unwrap();
    daemon::restart_with(&config);
    case.sh("drpctl why --json").succeeds("LOG_UNAVAILABLE");

    // A child acts when it sees a file appear, since an agent that is held back could not answer.
    agent.does(&[
        "on = lambda name: any(time.sleep(0.1) or os.access(name, 0) for _ in range(10**4))",
        "many = lambda: [write(str(number)) for number in range(40)]",
        "os.fork() or (on('full'), write('waits'), on('free'), many(), time.sleep(600))",
    ]);
    daemon::fill_disk();
    case.write("full", "");
    await_pause(&session, Some("the log cannot be written"));
    daemon::free_disk();
    await_pause(&session, None);
    case.write("free", "");
    eventually(|| daemon::get("/v1/sessions") == json!([]));
    assert!(agent.finish().err.contains("used all of its log entries"));
    let logged = allowed(&case);
    let flooded = logged[&format!("file:///project/{}/{}:write", "d".repeat(250), "x".repeat(250))];
    assert_eq!((flooded, logged["file:///project/waits:write"]), (opened, 1));
    assert_eq!(audit(&case, "simulated")["sessions"][0]["ending"]["cause"], "exhausted");
}

#[needs(one_kernel, bpf)]
fn development_goes_on_and_counts_exactly_what_it_could_not_log() {
    let (case, config) = with_timestamps("", "interval_seconds = 900");
    case.issue("--write . --exec true");
    let mut agent = case.launch();

    // The window is judged by the authority's time, whatever the host's clock says.
    TSA.0.set_mood(Mood::HangsUp);
    case.sh_as(ROOT, "date -s '+2 hours'").ok();
    let (checked, launched) =
        (case.sh("drpctl check file:///etc/passwd:read"), case.sh("drpctl launch -- true"));
    case.sh_as(ROOT, "date -s '-2 hours'").ok();
    checked.fails(1, "RECEIPT_EXPIRED");
    launched.ok();
    TSA.0.set_mood(Mood::Answers);

    // The crash takes what the daemon holds, the end of one session too. Then the ring overflows.
    let mut brief = case.launch();
    case.sh("drpctl why").ok();
    daemon::fill_disk();
    brief.does(&["write('unlogged')"]);
    brief.finish().ok();
    agent.does(&["for number in range(7): write(f'held{number}')"]);
    case.sh("drpctl why").ok();
    daemon::kill();
    daemon::free_disk();
    agent.does(&[FLOOD]);
    daemon::restart_with(&config);
    assert!(agent.finish().err.contains("could not be itemized"));

    case.sh("drpctl log --verify").ok();
    let sessions = audit(&case, "simulated,incomplete")["sessions"].take();
    assert_eq!(sessions[2]["ending"]["unitemized"], 1);
    let ending = &sessions[0]["ending"];
    let [allowed, unitemized] =
        ["allowed", "unitemized"].map(|count| ending[count].as_u64().unwrap());
    assert!(allowed + unitemized == 1 + 7 + 4000 && unitemized > 7, "{ending}");
}

#[needs(one_kernel, guest)]
fn a_running_session_expires_by_the_authoritys_time_when_the_boot_clock_lags() {
    let state = format!("state_dir = '{}'\n", daemon::own_state("ahead"));
    let (case, _) = with_timestamps(&state, "interval_seconds = 900");
    case.issue("--write .");
    let mut agent = case.launch();
    agent.does(&["write('in-time')"]);
    // The authority goes by the guest's clock, so this is as if the guest had been paused.
    case.sh_as(ROOT, "date -s '+2 hours'").ok();
    let checkpoint = case.sh_as_admin("drpctl log --checkpoint");
    case.sh_as(ROOT, "date -s '-2 hours'").ok();
    checkpoint.ok();
    eventually(|| daemon::get("/v1/sessions") == json!([]));
    assert!(agent.finish().err.contains("RECEIPT_EXPIRED"));
}

/// A supervisor waits for the daemon, so its session cannot get that far ahead.
#[needs(time, bpf)]
fn production_pauses_a_session_that_outruns_the_log() {
    let (case, _) = with_timestamps(&format!("{PRODUCTION}state_dir = '/var/tmp/roomy'\n"), "");
    case.issue("--write .");
    let mut agent = case.launch();
    let session = agent.session();
    // Each of these names takes 12 KB once it is encoded.
    agent.does(&[
        "for _ in range(15): os.mkdir(' ' * 255); os.chdir(' ' * 255)",
        "os.fork() or (time.sleep(1), [write(str(number)) for number in range(10**4)])",
    ]);
    await_pause(&session, Some("the log is catching up"));
    let stopped = case.sh(&format!("drpctl stop --json {session}")).json();
    assert!(
        stopped["ending"]["allowed"].as_u64().unwrap() > 1000
            && stopped["ending"]["unitemized"] == 0,
        "{stopped}"
    );
    daemon::kill();
}
