//! Launches that are refused: nothing runs, the cause is named, and the refusal is logged.

use drp_tee::binding::{Measurement, NO_MODEL};
use serde_json::{Value, json};

use crate::harness::daemon::{self, SOCKET};
use crate::harness::{Case, DEV, OTHER, ROOT};

const LAUNCH: &str = "drpctl launch $FLAGS -- echo it ran";

fn launchable() -> Case {
    let case = Case::new();
    case.issue("--exec echo");
    assert_eq!(case.sh(LAUNCH).ok(), "it ran\n");
    case
}

#[track_caller]
fn assert_refused(case: &Case, script: &str, reason: &str, message: &str) {
    let ran = case.sh(script);
    assert_eq!(ran.out, "");
    assert!(ran.err.contains(message), "{ran:?}");
    ran.fails(125, reason);
    let last = case.log().pop().unwrap()["payload"].take();
    assert_eq!((&last["type"], &last["reason"]), (&json!("launch-refused"), &json!(reason)));
}

#[needs(one_kernel)]
fn an_altered_receipt_is_refused() {
    let case = launchable();
    assert_refused(
        &case,
        &format!("sed -i 's|///usr/|///|' drp-receipt.json; {LAUNCH}"),
        "INVALID_SIGNATURE",
        "changed after it was signed",
    );
}

#[needs(one_kernel, bpf, smoke)]
fn a_key_is_trusted_for_one_user_until_it_is_removed() {
    let mut case = launchable();
    case.user = OTHER;
    assert_refused(&case, LAUNCH, "UNTRUSTED_SIGNER", "sudo drpctl trust add KEY.pub --user 1001");
    case.user = DEV;
    case.sh("drpctl key new second").ok();
    case.issue("--exec echo --key second");
    case.sh("drpctl trust add second.pub --user dev").fails(1, "use sudo");
    case.sh_as(ROOT, "drpctl trust add second.pub --user dev").ok();
    case.sh(LAUNCH).ok();
    case.sh_as(ROOT, "drpctl trust remove second.pub --user dev").ok();
    assert_refused(&case, LAUNCH, "UNTRUSTED_SIGNER", "not trusted");
}

#[needs(one_kernel, bpf)]
fn a_trust_store_that_others_can_change_trusts_nobody() {
    let mut case = launchable();
    case.sh_as(ROOT, "drpctl trust add /run/key.pub --user 4242").ok();
    case.user = 4242;
    case.sh(LAUNCH).ok();
    case.sh_as(ROOT, "chmod o+w /etc/drp/trust/4242").ok();
    assert_refused(&case, LAUNCH, "UNTRUSTED_SIGNER", "chmod go-w /etc/drp/trust/4242");
}

#[needs(one_kernel)]
fn a_receipt_is_refused_outside_its_window() {
    let case = launchable();
    let window = |from: &str, to: &str| json!({"notBefore": format!("{from}-01-01T00:00:00Z"), "notAfter": format!("{to}-01-01T00:00:00Z")});
    case.reissue(|body| body["timeWindow"] = window("2000", "2001"));
    assert_refused(&case, LAUNCH, "RECEIPT_EXPIRED", "issue a new one");
    case.reissue(|body| body["timeWindow"] = window("3000", "3001"));
    assert_refused(&case, LAUNCH, "RECEIPT_NOT_YET_VALID", "valid from 3000");
    case.reissue(|body| body["timeWindow"] = window("2000", "9999"));
    case.sh(LAUNCH).ok();
}

#[needs(one_kernel)]
fn other_instructions_are_refused() {
    let case = launchable();
    let with =
        |text: &str| format!("printf '{text}' >given; FLAGS='--instructions given'; {LAUNCH}");
    case.sh(&with(r"\xef\xbb\xbfDo the task.\n")).ok();
    assert_refused(
        &case,
        &with(r"Do the task.\r\n"),
        "OPERATOR_INSTRUCTIONS_MISMATCH",
        "only in their line endings",
    );
    assert_refused(
        &case,
        &with(r"Do the task.\nAnd more.\n"),
        "OPERATOR_INSTRUCTIONS_MISMATCH",
        "from line 2",
    );
}

#[needs(one_kernel)]
fn a_boundary_in_prose_is_refused_by_name() {
    let case = launchable();
    case.reissue(|body| body["boundaries"] = json!(["Never push to main"]));
    assert_refused(&case, LAUNCH, "UNENFORCEABLE_SCOPE", "`Never push to main`");
}

#[needs(one_kernel)]
fn what_is_not_a_receipt_is_refused_and_logged() {
    let case = launchable();
    case.sh("echo '{\"version\":\"1\",\"version\":\"1\"}' >bad; drpctl launch --receipt bad -- echo unreadable").fails(125, "appears twice");
    assert!(case.sh("drpctl log").ok().contains("MALFORMED_RECEIPT echo unreadable"));
}

#[needs(one_kernel)]
fn the_measurement_is_held_against_the_receipts() {
    let case = launchable();
    let status = daemon::get("/v1/status");
    let own = status["verifierHash"].as_str().unwrap();
    let pin = |platform, verifier_hash| {
        let expected = Measurement { platform, verifier_hash, model_hash: NO_MODEL }.mrenclave();
        let pinned = json!({"platform": platform, "verifierHash": verifier_hash, "modelHash": NO_MODEL, "expectedMrenclave": expected});
        case.reissue(|body: &mut Value| body["teeMeasurement"] = pinned);
    };
    pin("simulated", own);
    case.sh(LAUNCH).ok();
    case.reissue(|body| body["teeMeasurement"]["expectedMrenclave"] = json!("0".repeat(64)));
    assert_refused(&case, LAUNCH, "TEE_MEASUREMENT_MISMATCH", "pins the mrenclave");
    case.reissue(|body| body["teeMeasurement"]["modelHash"] = json!("0".repeat(64)));
    assert_refused(&case, LAUNCH, "MODEL_NOT_COMMITTED", "drpctl model commit");
    pin("simulated", own);
    case.reissue(|body| body["teeMeasurement"]["launchMeasurement"] = json!({"measurement": "00"}));
    assert_refused(
        &case,
        LAUNCH,
        "TEE_MEASUREMENT_MISMATCH",
        "launchMeasurement.measurement `00`, and the host's is `missing`",
    );
    pin("intel-tdx", own);
    assert_refused(&case, LAUNCH, "TEE_MEASUREMENT_MISMATCH", "pins the platform `intel-tdx`");
    pin("simulated", NO_MODEL);
    assert_refused(&case, LAUNCH, "TEE_MEASUREMENT_MISMATCH", "pins the verifierHash");
}

#[needs(one_kernel, bpf, smoke)]
fn a_caller_that_could_slip_its_confinement_is_refused() {
    let case = launchable();
    // As root, so that the daemon still appears to be root's from inside the namespace.
    case.sh_as(ROOT, &format!("unshare --user --map-root-user {LAUNCH}"))
        .fails(125, "a user namespace of its own");
    case.write(
        "request",
        &json!({"receipt": case.receipt().to_string(), "command": ["curl"]}).to_string(),
    );
    let answer = case
        .sh(&format!(
            "curl -sS --unix-socket {SOCKET} --data-binary @request http://drpd/v1/sessions"
        ))
        .json();
    assert_eq!(answer["reason"], "CALLER_NOT_CONFINABLE");
}

#[needs(one_kernel, bpf)]
fn only_root_can_answer_for_the_daemon() {
    let case = launchable();
    let mut impostor = case.free();
    impostor.does(&["serve('impostor')"]);
    case.sh(&format!("DRP_SOCKET=impostor {LAUNCH}")).fails(125, "is not run by root");
    case.sh(&format!("DRP_SOCKET=absent {LAUNCH}")).fails(125, "systemctl start drpd");
}

#[needs(one_kernel)]
fn the_daemon_checks_manifests_itself() {
    let case = launchable();
    case.sh("drpctl acta manifest manifest --key ../agent.key --version 1; drpctl launch --manifest manifest -- echo").ok();
    let forged = case.sh("sed 's/\"version\":\"1\"/\"version\":\"2\"/' manifest").json();
    let request = serde_json::json!({"receipt": case.receipt().to_string(), "command": [], "manifests": [forged]});
    case.write("request", &request.to_string());
    let socket = daemon::socket();
    case.sh(&format!("curl -s --unix-socket {socket} -d @request http://drpd/v1/sessions"))
        .succeeds("INVALID_MANIFEST");
}
