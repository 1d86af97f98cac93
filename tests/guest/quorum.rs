//! Tool calls that wait for a policy's approvers, and their Trust Receipts.

use serde_json::{Value, json};

use crate::harness::approvers::BROWSER;
use crate::harness::{Agent, Case, OTHER, ROOT, daemon, eventually, is_bpf};

fn from(sum: u32) -> Value {
    json!([{"id": "sum", "entry": "bank:wire", "when": [{"parameter": "/sum", "at_least": sum}]}])
}

fn wire(agent: &mut Agent, payload: Value) -> Value {
    agent.post("/v1/decisions", json!({"action": "bank:wire", "payload": payload, "shadow": true}))
}

#[track_caller]
fn hold(agent: &mut Agent, payload: Value) -> String {
    let verdict = wire(agent, payload);
    assert_eq!(
        (&verdict["decision"], &verdict["shadow"]),
        (&json!("REQUIRE_APPROVAL"), &json!(false)),
        "{verdict}"
    );
    verdict["requestId"].as_str().unwrap().to_owned()
}

/// The decision, or else the reason for having none.
fn inquire(agent: &mut Agent, id: &str) -> String {
    let answer = agent.post(&format!("/v1/decisions/{id}"), json!({}));
    answer["decision"].as_str().or(answer["reason"].as_str()).unwrap().to_owned()
}

/// It leaves its receipts in `/exchange/evidence/ep`, where `tests/interop` has EP's verifier read them.
#[needs(one_kernel)]
fn calls_wait_for_their_quorum_and_leave_receipts_that_verify_offline() {
    let case = Case::alone();
    case.install_browser();
    case.sh(&format!("{BROWSER} drpctl key new --passkey ../one")).ok();
    case.enrol("one two three deputy");
    let policies =
        [case.policy("medium", 1, from(10)), case.policy("large", 2, from(1000))].join(" ");
    case.issue(&format!("--allow bank:wire --directory ../directory {policies}"));
    let mut agent = case.launch();
    assert_eq!(wire(&mut agent, json!({"sum": 9.5}))["decision"], "ALLOW");
    let sign = |id: &str, key: &str| {
        case.sh(&format!("{BROWSER} drpctl approve --yes {id} --key ../{key}"))
    };

    let mut committed = Vec::new();
    for (name, key) in [("class-a", "one"), ("class-b", "two"), ("class-b-again", "three")] {
        let id = hold(&mut agent, json!({"sum": 10.5, "to": "Zoë"}));
        assert_eq!(inquire(&mut agent, &id), "REQUIRE_APPROVAL");
        sign(&id, key).succeeds("Approved, for one use");
        assert_eq!(
            [inquire(&mut agent, &id), inquire(&mut agent, &id)],
            ["ALLOW", "APPROVAL_REPLAYED"]
        );
        committed.push((name, id));
    }

    // Two of three: one on the host, and one through files, with no daemon.
    let id = hold(&mut agent, json!({"sum": 5000}));
    assert_eq!(hold(&mut agent, json!({"sum": 5000})), id);
    sign(&id, "one").succeeds("1 of 2");
    sign(&id, "one").fails(1, "has signed already");
    assert_eq!(inquire(&mut agent, &id), "REQUIRE_APPROVAL");
    assert_eq!(
        agent.post(&format!("/v1/ep/requests/{id}"), json!({}))["reason"],
        "ACTION_NEVER_GRANTED"
    );
    if is_bpf() {
        case.sh_as(
            OTHER,
            &format!("curl -s --unix-socket {} http://drpd/v1/ep/requests/{id}", daemon::SOCKET),
        )
        .succeeds("NOT_FOUND");
    }
    case.sh(&format!(
        "drpctl approve {id} --export ../request
         echo y | DRP_SOCKET=/nowhere drpctl approve --file ../request --out ../answer --key ../three; drpctl approve --import ../answer"
    ))
    .succeeds("Approved, for one use");
    assert_eq!(inquire(&mut agent, &id), "ALLOW");
    case.sh("drpctl approve --import ../answer").fails(1, "APPROVAL_REPLAYED");
    committed.push(("two-of-three", id));

    let id = hold(&mut agent, json!({"sum": 6000}));
    case.sh("drpctl ep delegate deputy --directory ../directory --role chief --for 1h --key ../two --yes").ok();
    sign(&id, "deputy --mandate drp-mandate.json").succeeds("1 of 2");
    sign(&id, "two").fails(1, "is signed for");
    sign(&id, "three").ok();
    assert_eq!(inquire(&mut agent, &id), "ALLOW");
    committed.push(("delegated", id));

    let id = hold(&mut agent, json!({"sum": 7000}));
    sign(&id, "two").ok();
    sign(&id, "three --decline").succeeds("Denied");
    assert_eq!(inquire(&mut agent, &id), "BLOCK");
    assert_eq!(case.states_of(&id), ["REQUESTED", "PARTIALLY_APPROVED", "DENIED"]);
    case.sh(&format!("drpctl ep receipt {id}")).fails(1, "NOT_FOUND");
    for payload in [json!({"sum": 7000}), json!({"sum": 7001, "note": "x".repeat(33 << 10)})] {
        assert_eq!(wire(&mut agent, payload)["refusal"]["reason"], "APPROVAL_REFUSED");
    }
    let stats = case.sh("drpctl approve --stats --json").json();
    let three = stats.as_array().unwrap().iter().find(|one| one["approver"] == "three").unwrap();
    assert_eq!((&three["approved"], &three["denied"]), (&json!(3), &json!(1)));
    case.sh("drpctl approve --stats").succeeds("25%");
    agent.finish().ok();

    case.sh("mkdir ep; drpctl ep trust --directory ../directory >ep/trust").ok();
    for (name, id) in committed {
        let verify = format!(
            "drpctl ep receipt {id} >ep/{name}.json; DRP_SOCKET=/nowhere drpctl ep verify ep/{name}.json --trust ep/trust --admit --json"
        );
        let report = case.sh(&verify).json();
        assert_eq!(
            (&report["enforcementClass"], &report["action"]["provenance"]["delegation_id"]),
            (&json!("BASIC"), &case.receipt()["delegationId"])
        );
    }
    case.audit("--accept simulated,untimestamped")
        .succeeds("5 approvals (5 disclosed and verified)");
    case.sh_as(ROOT, "mkdir -p /exchange/evidence; cp -r ep /exchange/evidence; cp ../bundle.jsonl ../host.json /run/key.pub /exchange/evidence/ep").ok();
}

/// Presents a held call 100 times at once. `allowed()` counts those that were let through.
const PRESENT: &str = r#"exec("def present(route):\n global children; children = []\n for _ in range(100):\n  children.append(os.fork())\n  if children[-1] == 0:\n   for _ in range(3):\n    try:\n     if 'ALLOW' in post(route, '{}'): os._exit(0)\n    except Exception: pass\n   os._exit(1)\ndef allowed():\n return sum(os.waitpid(child, 0)[1] == 0 for child in children)")"#;

#[needs(time, bpf)]
fn a_hundred_racing_presentations_commit_at_most_once_across_crashes() {
    let case = Case::alone();
    case.enrol("first");
    case.issue(&format!(
        "--allow bank:wire --directory ../directory {}",
        case.policy("large", 1, from(1000))
    ));
    let mut agent = case.launch();
    agent.does(&[PRESENT]);
    // The daemon is killed before any, while they are under way, or once the first has been committed.
    for (round, moment) in ["before", "during", "after"].into_iter().enumerate() {
        let payload = json!({"sum": 1000 + round});
        let id = hold(&mut agent, payload.clone());
        case.sh(&format!("drpctl approve --yes {id} --key ../first")).ok();
        let present = format!("present('/v1/decisions/{id}')");
        let mut allowed = 0;
        if moment == "before" {
            daemon::restart_with("");
        } else {
            std::thread::scope(|scope| {
                if moment == "during" {
                    scope.spawn(|| {
                        std::thread::sleep(std::time::Duration::from_millis(300));
                        daemon::kill();
                    });
                }
                agent.does(&[&present]);
            });
            if moment == "after" {
                eventually(|| case.states_of(&id).len() == 3);
            }
            daemon::restart_with("");
            allowed += agent.value("allowed()").parse::<u32>().unwrap();
        }
        // A held call is forgotten, and its request is not: unless that has ended, the same call finds it.
        let was_open = case.states_of(&id).len() == 2;
        assert_eq!(hold(&mut agent, payload) == id, was_open);
        agent.does(&[&present]);
        let later: u32 = agent.value("allowed()").parse().unwrap();
        assert!(
            later == u32::from(was_open) && allowed + later <= 1,
            "{moment}: {allowed} and {later}"
        );
        assert_eq!(case.states_of(&id), ["REQUESTED", "APPROVED", "COMMITTED"]);
        assert_eq!(inquire(&mut agent, &id), "APPROVAL_REPLAYED");
    }
    agent.finish().ok();
}

#[needs(one_kernel)]
fn a_risky_call_needs_its_user_too_and_a_request_lapses() {
    let case = Case::new();
    case.enrol("first");
    let policy = case.policy("large", 1, from(1000));
    case.issue(&format!(
        "--allow bank:wire --approval-threshold 0 --directory ../directory {policy}"
    ));
    let mut agent = case.launch();
    let (id, session) = (hold(&mut agent, json!({"sum": 1000})), agent.session());
    case.sh(&format!("drpctl approve --yes {id} --key ../first")).ok();
    assert_eq!(inquire(&mut agent, &id), "REQUIRE_APPROVAL");
    case.sh(&format!("drpctl approve --yes {}", case.request_for(&session, "bank:wire"))).ok();
    assert_eq!(inquire(&mut agent, &id), "ALLOW");
    agent.finish().ok();
    case.audit("--accept simulated,untimestamped").succeeds("1 micro-receipt, 1 approval");

    case.sh("sed -i s/3600/1/ ../large.json").ok();
    case.issue(&format!("--allow bank:wire --directory ../directory {policy}"));
    let mut agent = case.launch();
    let id = hold(&mut agent, json!({}));
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert_eq!(
        (inquire(&mut agent, &id), case.states_of(&id)),
        ("BLOCK".to_owned(), vec!["REQUESTED".to_owned(), "EXPIRED".to_owned()])
    );
    agent.finish().ok();
}
