//! Sub-agents: launched from inside a session, held to a narrower scope, and revoked.

use std::process::Stdio;

use serde_json::Value;

use crate::harness::{Agent, Case, daemon, eventually, is_alive, is_bpf};

const DELEGATE: &str = "drpctl delegate --yes --key agent --instructions task --run /usr/bin";

/// A receipt for the project, whose agent holds the key that may delegate.
fn delegating(case: Case) -> Case {
    case.sh("mkdir part; echo Help. >task; echo whole >whole; echo part >part/file; drpctl key new agent").ok();
    case.issue("--write . --run /usr/bin --delegatee agent.pub");
    case
}

/// A sub-agent whose launcher runs in a session of the user's receipt.
fn sub_agent(case: &Case, receipt: &str) -> Agent {
    let launch = format!("drpctl launch -- drpctl launch --receipt {receipt} -- python3");
    Agent::start(case.command(case.user, &Vec::from_iter(launch.split(' '))))
}

fn session(case: &Case, id: &str) -> Option<Value> {
    case.sh("drpctl ps --json")
        .json()
        .as_array()
        .unwrap()
        .iter()
        .find(|session| session["sessionId"] == id)
        .cloned()
}

#[needs(each_kernel, slow)]
fn an_agent_launches_a_sub_agent_which_the_kernel_holds_to_less() {
    let case = delegating(Case::new());
    let inside = case.sh_in_session(&format!(
        "{DELEGATE} --read part >/dev/null; cat whole
         drpctl launch --receipt drp-child.json -- cat part/file whole || echo status $?
         drpctl launch --receipt drp-child.json -- sh -c 'echo $$; exec sleep 600' | {{ read pid; kill $pid; }}"
    ));
    assert!(inside.err.contains("project/whole: this is not granted"), "{inside:?}");
    assert_eq!(inside.ok(), "whole\npart\nstatus 1\n");
    assert_eq!(case.denials(), [""; 0]);

    let mut child = sub_agent(&case, "drp-child.json");
    let parent = session(&case, &child.session()).unwrap()["parentSession"].take();
    let parent = session(&case, parent.as_str().unwrap()).unwrap();
    case.assert_denied(&mut child, "EACCES", &["write('part/file')", "read('agent')"]);
    case.assert_denied(&mut child, "EPERM", &[&format!("os.kill({}, 0)", parent["pid"])]);
    let pid = child.value("os.getpid()");
    case.sh(&format!("drpctl stop {}", parent["sessionId"])).ok();
    eventually(|| !is_alive(&pid));
    case.sh("drpctl log --json --receipt drp-child.json").succeeds(r#""cause":"stopped""#);

    let audit = "export DRP_RECEIPT=drp-child.json; drpctl audit keys >../host; drpctl audit export --disclose all --out ../bundle
        drpctl audit verify ../bundle --signer /run/key.pub --host ../host $ACCEPT_ENFORCER --accept simulated,untimestamped,unfinished";
    case.sh(audit).succeeds(&format!("under {}", case.receipt()["delegationId"].as_str().unwrap()));
}

#[needs(one_kernel)]
fn a_session_can_launch_nothing_but_what_is_delegated_under_its_own_receipt() {
    let case = delegating(Case::new());
    case.sh(&format!("{DELEGATE} --read . --out wide; {DELEGATE} --read wide --read drp-receipt.json --out narrow")).ok();
    for other in ["wide", "drp-receipt.json"] {
        let launch = format!("drpctl launch --receipt {other} -- cat whole");
        case.sh(&format!("drpctl launch --receipt narrow -- {launch}"))
            .fails(125, "PARENT_SCOPE_VIOLATION");
        assert_eq!(case.sh(&launch).ok(), "whole\n");
    }
}

#[needs(one_kernel)]
fn children_outlive_a_revocation_unless_it_cascades() {
    let case = delegating(Case::alone());
    case.sh(&format!(
        "{DELEGATE} --write part --delegatee agent.pub --out part/one
         {DELEGATE} --parent part/one --read part --out part/two
         DRP_SOCKET=/nowhere {DELEGATE} --read part --out unanchored"
    ))
    .ok();
    let mut child = sub_agent(&case, "part/one");
    let mut grandchild = Agent::start(
        case.command(case.user, &["drpctl", "launch", "--receipt", "part/two", "--", "python3"]),
    );
    let (ids, pids) = (
        [child.session(), grandchild.session()],
        [child.value("os.getpid()"), grandchild.value("os.getpid()")],
    );

    let revoked = case.sh("drpctl revoke drp-receipt.json --reason alone --json").json();
    assert_eq!(revoked["sessions"].as_array().unwrap().len(), 1);
    for _ in ["before a restart", "after"] {
        assert_eq!(
            [child.value("read('part/file')"), grandchild.value("read('part/file')")],
            ["part"; 2]
        );
        if is_bpf() {
            daemon::stop();
            daemon::ensure_running();
        }
    }
    let launch = |receipt: &str| case.sh(&format!("drpctl launch --receipt {receipt} -- true"));
    launch("part/two").ok();
    launch("unanchored").fails(125, "RECEIPT_REVOKED");

    let revoked = case.sh("drpctl revoke drp-receipt.json --cascade --reason all --json").json();
    assert!(pids.iter().all(|pid| !is_alive(pid)), "{revoked}");
    for id in ids {
        let end = case.sh(&format!("drpctl log --json --session {id} | tail -n 1")).json();
        assert_eq!(end["payload"]["cause"], "revoked");
        assert!(
            end["entry"]["sequence"].as_u64() > revoked["anchor"]["entry"]["sequence"].as_u64()
        );
    }
    assert!(grandchild.finish().err.contains("RECEIPT_REVOKED"));
    launch("part/two").fails(125, "RECEIPT_REVOKED");
    case.sh("drpctl verify part/two --signer /run/key.pub").fails(1, "RECEIPT_REVOKED");
    let audit = "drpctl audit keys >../host; drpctl audit export --receipt part/two --out ../bundle
        drpctl audit verify ../bundle --signer /run/key.pub --host ../host $ACCEPT_ENFORCER --accept simulated,untimestamped";
    case.sh(audit).succeeds(r#": "all""#);
}

#[needs(each_kernel)]
fn a_sub_agent_neither_moves_nor_loads_what_its_parent_may_not() {
    let case = Case::new();
    case.sh("mkdir conf plain; touch conf/key; echo Help. >task; cp /usr/lib/*/libm.so.6 written.so; drpctl key new agent").ok();
    case.issue("--write . --deny ./conf/key --run /usr/bin --delegatee agent.pub");
    let names = ["conf", "plain", "moved"].map(|name| {
        ["read", "write", "delete"]
            .map(|verb| format!("--allow file://$PWD/{name}:{verb}"))
            .join(" ")
    });
    case.sh(&format!("{DELEGATE} --read written.so {}", names.join(" "))).ok();
    let mut child = sub_agent(&case, "drp-child.json");
    child.does(&[
        "os.rename('plain', 'moved')",
        "os.rename('moved', 'plain')",
        "open('written.so')",
    ]);
    let mapping = "__import__('mmap').mmap(os.open('written.so', 0), 0, flags=2, prot=5)";
    case.assert_denied(&mut child, "EACCES", &[mapping]);
    case.assert_denied(&mut child, "EXDEV", &["os.rename('conf', 'moved')"]);
}

#[needs(one_kernel)]
fn a_sub_agent_keeps_its_parents_log_of_reads_and_its_model() {
    let case = delegating(Case::new());
    case.sh(&format!("{DELEGATE} --read part")).ok();
    let launch = "drpctl launch --receipt drp-child.json -- cat part/file";
    case.sh(&format!("drpctl launch --log-reads -- {launch}; drpctl log --receipt drp-child.json"))
        .succeeds("part/file:read");
    case.sh("printf 'id = \"m\"\nversion = \"1\"' >m.toml; drpctl model commit m.toml").ok();
    case.sh(launch).fails(125, "its parent is bound to a model");
    case.sh("export DRP_RECEIPT=drp-child.json; drpctl model commit m.toml; drpctl launch --model m.toml -- true").ok();
}

#[needs(one_kernel)]
fn a_sub_agent_is_frozen_with_a_parent_that_is_suspended() {
    let case = Case::new();
    case.sh("mkdir part; echo Help. >task; touch .env; drpctl key new agent").ok();
    case.issue("--write . --run /usr/bin --delegatee agent.pub --trust-decay 20");
    let script = format!(
        "{DELEGATE} --write part >/dev/null; drpctl launch --receipt drp-child.json -- sh -c ': >part/up; exec sleep 600' &
         until [ -e part/up ]; do sleep 0.2; done; cat .env || wait"
    );
    let mut launcher = case
        .command(case.user, &["drpctl", "launch", "--", "bash", "-c", &script])
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let own = "drpctl ps | grep -F ': >part/up'";
    eventually(|| case.sh(own).out.matches("SUSPENDED").count() == 2);
    case.sh("drpctl revoke --cascade drp-receipt.json --reason done").ok();
    launcher.wait().unwrap();
    // With no sandbox the same read succeeds, and a child goes on after it.
    case.sh("cat .env; sh -c 'echo it ran'").succeeds("it ran");
}

#[needs(one_kernel, bpf)]
fn a_restart_does_not_reset_the_cap_on_delegations() {
    let case = delegating(Case::alone());
    let mut agent = case.launch();
    let delegate = |agent: &mut Agent| {
        agent.post("/v1/delegations", serde_json::json!({"receipt": ""}))["reason"].take()
    };
    assert_eq!(delegate(&mut agent), "MALFORMED_RECEIPT");
    // In place of 998 more calls.
    let count = std::fs::File::options()
        .write(true)
        .open(format!("/var/lib/drp/delegations/{}", agent.session()));
    count.unwrap().set_len(999).unwrap();
    assert_eq!(delegate(&mut agent), "MALFORMED_RECEIPT");
    daemon::restart_with("");
    assert_eq!(delegate(&mut agent), "RESOURCES_EXHAUSTED");
}
