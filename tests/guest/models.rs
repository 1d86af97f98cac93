//! Model state: each kind of drift, before a launch and during a session.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Agent, Case, ROOT, daemon, eventually, is_bpf};

const LAUNCH: &str = "drpctl launch --model ../model/it.toml -- busybox echo it ran";
const COMMIT: &str = "drpctl model commit ../model/it.toml";
const SUBSTITUTION: &str = "MALICIOUS_MODEL_SUBSTITUTION";
const UPDATE: &str = "PROVIDER_UPDATE_DETECTED";

/// Each component, in words and in JSON, with a command that changes it.
const CHANGES: [(&str, &str, &str); 5] = [
    ("model id", "modelId", "sed -i s/Lumen/Other/ ../model/it.toml"),
    ("model version", "modelVersion", "sed -i s/v1/v2/ ../model/it.toml"),
    ("system prompt", "systemPrompt", "echo Be rude. >../model/prompt"),
    ("configuration", "runtimeConfig", "echo [] >../model/new; mv ../model/new ../model/config"),
    ("weights", "weights", "printf 2 | dd of=../model/weights/deep/shard conv=notrunc"),
];

fn restore(case: &Case, policy: &str) {
    fs::create_dir_all(case.path("../model/weights/deep")).unwrap();
    std::os::unix::fs::chown(case.path("../model"), Some(case.user), None).unwrap();
    let description = "id = 'Lumen'\nversion = 'v1'\nsystem_prompt = 'prompt'\nconfig = 'config'\nweights = 'weights'";
    case.write("../model/it.toml", &format!("{description}\nprovider_update = '{policy}'\n"));
    for (name, content) in
        [("prompt", "Be kind."), ("config", "{}"), ("weights/deep/shard", "1111")]
    {
        case.write(&format!("../model/{name}"), content);
    }
}

/// A new receipt, with a commitment to the model as it first was.
fn commit(case: &Case, policy: &str) {
    restore(case, policy);
    if !case.path("drp-receipt.json").exists() {
        case.sh("drpctl attest --out ../attestation").ok();
        case.issue("--run /usr/bin/busybox --model ../model/it.toml --pin ../attestation");
    }
    case.reissue(|body| body["serial"] = json!(fastrand::u32(..)));
    case.sh(COMMIT).ok();
}

fn watched(case: &Case) -> Agent {
    let launch = "drpctl launch --model ../model/it.toml --instructions ../task.md -- python3";
    Agent::start(case.command(case.user, &Vec::from_iter(launch.split(' '))))
}

/// Waits for the session to be ended, and returns its signed end.
#[track_caller]
fn assert_stopped(case: &Case, mut agent: Agent, told: &str) -> Value {
    // Its input is kept open, so that it does not end by itself.
    let _input = agent.process.stdin.take();
    let ran = agent.finish();
    assert!(ran.code.is_none() && ran.err.contains(told), "wanted {told}: {ran:?}");
    let end = case.log().into_iter().rfind(|record| record["entry"]["type"] == "end");
    end.unwrap()["payload"].take()
}

#[needs(one_kernel)]
fn drift_before_a_launch_is_named_classed_and_blocks_the_receipt() {
    let case = Case::new();
    for (words, name, change) in CHANGES {
        commit(&case, "reauthorize");
        assert_eq!(case.sh(LAUNCH).ok(), "it ran\n");
        let (reason, class) = if name == "modelVersion" {
            (UPDATE, "ProviderUpdate")
        } else {
            (SUBSTITUTION, "MaliciousSubstitution")
        };
        let refusal = format!("{reason}: model drift ({class}): the {words} changed");
        case.sh(&format!("{change}; {LAUNCH}")).fails(125, &refusal);
        restore(&case, "reauthorize");
        case.sh(LAUNCH).fails(125, &refusal);
        let block = case.sh("drpctl model status --json").json()["block"].take();
        assert_eq!((&block["changed"], &block["class"]), (&json!([name]), &json!(class)));
    }
    case.sh("drpctl model reauthorize --yes").fails(1, "blocked for good");

    commit(&case, "reauthorize");
    case.sh(&format!("sed -i 's/Lumen/ LUMEN /' ../model/it.toml; {LAUNCH}")).ok();
    // The joined text, and so the measurement, stays the same.
    case.sh(&format!("sed -i 's/ LUMEN /lumenv/; s/v1/1/' ../model/it.toml; {LAUNCH}"))
        .fails(125, "the model id and model version changed");

    commit(&case, "block");
    case.sh(&format!("{}; {LAUNCH}", CHANGES[1].2))
        .fails(125, &format!("{SUBSTITUTION}: model drift (ProviderUpdate)"));
    case.sh("drpctl model reauthorize --yes").fails(1, "the policy is `block`");
}

#[needs(one_kernel)]
fn a_change_during_a_session_stops_it_and_the_user_is_told() {
    let case = Case::new();
    let of_instructions = ("instructions", "instructions", "echo More. >>../task.md");
    for (words, name, change) in CHANGES.into_iter().chain([of_instructions]) {
        commit(&case, "reauthorize");
        let mut agent = watched(&case);
        case.sh("cat ../model/prompt ../task.md; echo '# A remark.' >>../model/it.toml; sleep 0.6")
            .ok();
        agent.value("1");
        case.sh(change).ok();
        let reason = match name {
            "modelVersion" => UPDATE,
            "instructions" => "OPERATOR_INSTRUCTIONS_MISMATCH",
            _ => SUBSTITUTION,
        };
        let end = assert_stopped(
            &case,
            agent,
            &format!("{reason}: the {words} changed during the session, so it was ended"),
        );
        assert_eq!((&end["cause"], &end["changed"]), (&json!("drifted"), &json!([name])));
    }
    case.audit("--accept simulated,untimestamped").succeeds("drifted (the instructions changed)");
}

#[needs(one_kernel)]
fn a_write_through_a_mapping_is_seen_and_a_new_version_excuses_nothing_else() {
    let case = Case::new();
    commit(&case, "reauthorize");
    if is_bpf() {
        let agent = watched(&case);
        // On tmpfs, reading the page first keeps the write from changing the file's times.
        let write = "import mmap; f = open('../model/prompt', 'r+b'); m = mmap.mmap(f.fileno(), 0); m[0] = m[1]";
        case.sh(&format!("python3 -ISc \"{write}\"")).ok();
        assert_stopped(&case, agent, "the system prompt changed");
        restore(&case, "reauthorize");
    }
    let agent = watched(&case);
    case.sh("sed 's/v1/v2/; /config/d' ../model/it.toml >../model/new; mv ../model/new ../model/it.toml").ok();
    assert_stopped(
        &case,
        agent,
        "(MaliciousSubstitution): the model version and configuration changed",
    );
}

#[needs(one_kernel, bpf)]
fn a_session_that_ended_while_nothing_watched_says_so() {
    let case = Case::alone();
    commit(&case, "reauthorize");
    let agent = watched(&case);
    daemon::stop();
    agent.finish().ok();
    daemon::ensure_running();
    eventually(|| case.log().last().unwrap()["payload"]["unwatched"] == true);
    case.audit("--accept simulated,untimestamped").fails(1, "could not be watched to the end");
}

#[needs(one_kernel)]
fn a_change_is_seen_however_short_the_session() {
    let case = Case::new();
    case.issue("--run /usr/bin/busybox --write ../task.md");
    let launch = "drpctl launch --instructions ../task.md -- busybox sh -c";
    assert_eq!(
        case.sh(&format!("{launch} 'read line <../task.md' 2>&1 | grep -c MISMATCH || true")).ok(),
        "0\n"
    );
    case.sh(&format!("{launch} 'echo Do the task. >../task.md' || true"))
        .succeeds("the instructions changed during the session");
    case.sh("drpctl launch --instructions <(cat ../task.md) -- busybox true; drpctl launch --instructions /dev/stdin -- busybox true <../task.md").ok();
}

#[needs(one_kernel, bpf)]
fn an_update_waits_for_the_user_through_a_restart() {
    let case = Case::alone();
    commit(&case, "reauthorize");
    let mut agent = watched(&case);
    daemon::restart_with("");
    agent.value("1");
    daemon::kill();
    case.sh(CHANGES[1].2).ok();
    daemon::ensure_running();
    assert_stopped(&case, agent, "model version changed");

    restore(&case, "reauthorize");
    daemon::restart_with("");
    case.sh(LAUNCH).fails(125, UPDATE);
    case.sh("echo n | drpctl model reauthorize").fails(1, r#"was version "v1", and is now "v2""#);
    case.sh("drpctl key new ../other; drpctl model reauthorize --yes --key ../other")
        .fails(1, "only the key that signed the receipt");
    let accepted = case.sh("drpctl model reauthorize --yes --json").json();
    daemon::restart_with("");
    case.sh(&format!("{}; {LAUNCH}", CHANGES[1].2)).ok();
    case.audit("--accept simulated,untimestamped,incomplete")
        .succeeds(r#""Lumen" version "v2" as reauthorized"#);

    // The answer to one update does not answer the next, even to the same version.
    case.sh(&format!(
        "sed -i s/v2/v3/ ../model/it.toml; {LAUNCH} || drpctl model reauthorize --yes"
    ))
    .ok();
    case.sh(&format!("sed -i s/v3/v2/ ../model/it.toml; {LAUNCH}")).fails(125, UPDATE);
    let replay = json!({"receipt": case.receipt().to_string(), "reauthorization": accepted["evidence"]["reauthorization"]});
    assert!(post(&case, "reauthorizations", &replay).contains("answers another update"));
}

#[needs(one_kernel)]
fn drift_that_a_full_disk_keeps_out_of_the_log_still_blocks() {
    let case = Case::alone();
    commit(&case, "reauthorize");
    daemon::fill_disk();
    let refused = case.sh(&format!("{}; {LAUNCH}", CHANGES[2].2));
    daemon::free_disk();
    refused.fails(125, SUBSTITUTION);
    daemon::stop();
    daemon::ensure_running();
    restore(&case, "reauthorize");
    case.sh(LAUNCH).fails(125, SUBSTITUTION);
    assert_eq!(case.log().iter().filter(|record| record["entry"]["type"] == "drift").count(), 1);
}

fn post(case: &Case, route: &str, request: &Value) -> String {
    case.write("../request", &request.to_string());
    case.sh(&format!(
        "curl -s --unix-socket {} -d @../request http://drpd/v1/{route}",
        daemon::socket()
    ))
    .ok()
}

#[needs(one_kernel)]
fn a_commitment_is_the_operators_and_is_for_one_receipt() {
    let case = Case::new();
    restore(&case, "reauthorize");
    case.sh("drpctl key new ../operator").ok();
    case.issue("--run /usr/bin/busybox --operator ../operator.pub");
    case.sh("drpctl launch -- busybox true").fails(125, "MODEL_NOT_COMMITTED");
    case.sh(COMMIT).fails(1, "only the receipt's operator");
    let commit = format!("{COMMIT} --key ../operator");
    let committed = case.sh(&format!("{commit} >&2; {commit} --json")).json();
    case.sh("drpctl launch -- busybox true").fails(125, "name its description with --model");
    case.sh(LAUNCH).ok();
    case.sh(&format!("{}; {commit}", CHANGES[2].2)).fails(1, "takes only one");

    case.reissue(|body| body["serial"] = json!(2));
    let reused = json!({"receipt": case.receipt().to_string(), "commitment": committed["evidence"]["committed"]["commitment"]});
    assert!(post(&case, "commitments", &reused).contains("made for another receipt"));
}

#[needs(one_kernel, bpf)]
fn the_daemon_reads_only_what_its_caller_could_and_nobody_is_writing() {
    let case = Case::new();
    commit(&case, "reauthorize");
    case.sh(&format!("exec 9>>../model/weights/deep/shard; {LAUNCH}"))
        .fails(125, "shard: it is open for writing");
    case.sh_as(ROOT, "chown 0:0 ../model/prompt; chmod 660 ../model/prompt").ok();
    case.sh(LAUNCH).fails(125, "prompt: Permission denied");
    let in_group = "setpriv --reuid dev --regid dev --groups 77";
    case.sh_as(ROOT, &format!("chgrp 77 ../model/prompt; {in_group} {LAUNCH}")).ok();
    case.sh("drpctl launch --model /proc/self/status -- busybox true").fails(125, "it is in /proc");

    let long = case.sh("drpctl launch --model $(printf %060000d 0) -- busybox true");
    assert!(long.code == Some(125) && long.err.len() < 1000, "{}", long.err.len());
    let nested =
        format!("x = {}1{}", format!("{{{}a = ", "a.".repeat(78)).repeat(78), "}".repeat(78));
    case.write("../nested", &nested);
    case.sh("drpctl launch --model ../nested -- busybox true").fails(125, "MODEL_UNAVAILABLE");

    // It sees the caller's mounts, so it measures what the agent will get.
    let covered = format!("mount --bind ../task.md ../model/config; {in_group} {LAUNCH}");
    case.sh_as(ROOT, &format!("unshare --mount sh -ec '{covered}'"))
        .fails(125, "the configuration changed");
}

#[needs(one_kernel)]
fn a_long_measurement_shows_its_progress_and_ends_with_its_launcher() {
    let case = Case::new();
    commit(&case, "reauthorize");
    case.write("../model/weights/large", "");
    let script = format!(
        "truncate -s 100G ../model/weights/large
        script -qfc 'stty cols 80; echo $$ >../launcher; exec {LAUNCH}' ../screen >/dev/null &
        for _ in $(seq 300); do grep -qs '100.00 GiB of the model' ../screen && break; sleep 0.2; done
        kill -KILL $(cat ../launcher); grep '100.00 GiB of the model' ../screen"
    );
    case.sh(&script).ok();
    eventually(|| {
        case.log().last().unwrap()["payload"]["message"]
            .as_str()
            .is_some_and(|message| message.contains("called off"))
    });
}

#[needs(one_kernel, bpf)]
fn a_launcher_is_checked_again_after_its_model_is_hashed() {
    let case = Case::new();
    restore(&case, "reauthorize");
    case.sh_as(ROOT, "truncate -s 64M ../model/weights/large").ok();
    case.issue("--operator /run/key.pub");
    case.sh(COMMIT).ok();
    case.write("../launcher.py", include_str!("scripts/shifty_launcher.py"));
    let launcher = "timeout 120 python3 -IS ../launcher.py";
    assert_eq!(case.sh(launcher).ok(), "confined\n");
    assert!(!case.sh(&format!("{launcher} unshare")).out.contains("confined"));
    assert!(case.log().iter().any(|record| record["payload"]["reason"] == "CALLER_NOT_CONFINABLE"));
}
