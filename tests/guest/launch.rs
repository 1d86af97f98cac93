//! What a launch gives the command, and that it otherwise behaves as `env` does.

use std::os::unix::process::ExitStatusExt as _;

use drp_protocol::api::{ReceiptStatus, Status};
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::merkle;
use drp_protocol::signed::Signed;
use drp_protocol::token::Token;
use drp_tee::binding::{Binding, Measurement, NO_MODEL};
use drp_tee::{Quote, Verifier};
use serde_json::{from_value, json};

use crate::harness::{Case, OTHER, ROOT, daemon};

#[needs(one_kernel, smoke)]
fn the_token_binds_receipt_scope_and_quote_and_the_receipt_is_anchored_first() {
    let case = Case::new();
    case.issue("");
    let (mut agent, receipt) = (case.launch(), case.receipt());
    let status: Status = from_value(daemon::get("/v1/status")).unwrap();
    let signed: Signed<Token> =
        serde_json::from_str(&agent.value("given('DRP_TOKEN_FD')")).unwrap();
    let token = signed.verify(&status.public_key).unwrap();
    assert_eq!(token.receipt_hash.to_string(), receipt["delegationId"]);
    assert_eq!(token.scope_hash, json::digest(&receipt["scope"]));
    assert_eq!(token.boundaries_hash, json::digest(&receipt["boundaries"]));
    assert_eq!((token.uid, token.platform.as_str()), (1000, "simulated"));
    let verifier_hash = &Digest::of(std::fs::read("/usr/local/bin/drpd").unwrap()).hex();
    assert_eq!(
        token.mrenclave,
        Measurement { platform: "simulated", verifier_hash, model_hash: NO_MODEL }.mrenclave()
    );

    let log = case.log();
    assert_eq!(log[0]["payload"]["receipt"], receipt);
    assert_eq!(log[0]["entry"]["sequence"], token.anchor);
    assert_eq!(log[1]["entry"]["timeStatus"], "UNVERIFIED_TIMESTAMP");
    assert_eq!(token.quote_hash, json::digest(&log[1]["payload"]["quote"]));
    let quote: Quote = from_value(log[1]["payload"]["quote"].clone()).unwrap();
    let (id, daemon_key) = (token.receipt_hash, status.public_key.thumbprint());
    let binding = Binding::Launch {
        mrenclave: &token.mrenclave,
        receipt: id,
        daemon_key,
        session: &token.session_id,
        session_key: token.session_public_key.as_ref().map(|key| key.thumbprint()),
    };
    let simulator = hex::decode(daemon::get("/v1/keys")["simulatorKey"].as_str().unwrap()).ok();
    Verifier { simulator, ..Verifier::default() }
        .verify(&quote, &binding.report_data(), token.issued_at)
        .unwrap();
    let anchored: ReceiptStatus = from_value(daemon::get(&format!("/v1/receipts/{id}"))).unwrap();
    assert!(merkle::proves_anchor(&anchored.anchor.unwrap()));
}

#[needs(each_kernel)]
fn the_agent_inherits_only_its_standard_streams_and_two_sealed_files() {
    let case = Case::new();
    case.issue("--exec ls");
    assert_eq!(case.sh("ls /proc/self/fd 9<../task.md").ok(), "0\n1\n2\n3\n9\n");
    let listing = case.sh("drpctl launch -- ls -l /proc/self/fd 9<../task.md").ok();
    let targets: Vec<&str> =
        listing.lines().filter_map(|line| Some(line.split_once(" -> ")?.1)).skip(3).collect();
    let given: Vec<&str> = targets.into_iter().filter(|target| !target.ends_with("/fd")).collect();
    assert_eq!(given, ["/memfd:drp-token (deleted)", "/memfd:drp-instructions (deleted)"]);

    let mut agent = case.launch();
    assert_eq!(agent.value("given('DRP_INSTRUCTIONS_FD')"), "Do the task.");
    agent.fails(
        "EPERM",
        &[
            "os.write(int(os.environ['DRP_TOKEN_FD']), b'x')",
            "os.ftruncate(int(os.environ['DRP_INSTRUCTIONS_FD']), 0)",
        ],
    );
}

#[needs(one_kernel)]
fn exit_statuses_are_the_commands_or_a_shells() {
    let case = Case::new();
    case.issue("--exec bash");
    let ran = case.sh("echo in | A=1 drpctl launch bash -c 'read -r line; echo $0 $line $A \"$1\"; exit 42' bash $'\\xff -x'");
    assert_eq!(
        (ran.code, ran.out.as_str(), ran.err.as_str()),
        (Some(42), "bash in 1 \u{fffd} -x\n", "")
    );
    case.sh("/usr/bin/true").ok();
    case.sh("drpctl launch -- true").fails(126, "start /usr/bin/true: this program is not granted");
    case.sh("drpctl launch -- ../task.md").fails(126, "Permission denied");
    case.sh("drpctl launch -- no-such-program").fails(127, "command not found");
    case.sh("drpctl launch -- ./no-such-program").fails(127, "No such file");
    case.sh("drpctl --socket x launch --no-such-flag").fails(125, "Usage");
}

#[needs(one_kernel)]
fn signals_pass_through_the_launcher_both_ways() {
    let case = Case::new();
    case.issue("");
    let mut agent = case.launch();
    agent.does(&["import _signal; _signal.pthread_sigmask(0, [10])"]);
    case.sh(&format!("kill -USR1 {}", agent.process.id())).ok();
    assert_eq!(agent.value("_signal.sigwait([10])"), "10");
    case.sh(&format!("kill -TERM {}", agent.process.id())).ok();
    let _input = agent.process.stdin.take();
    assert_eq!(agent.process.wait().unwrap().signal(), Some(15));
}

#[needs(each_kernel, guest, slow)]
fn an_interactive_shell_keeps_its_terminal_and_job_control() {
    let case = Case::new();
    case.issue("--write . --exec bash --exec cat");
    // Newer kernels let nobody type into a terminal unless this is set.
    case.sh_as(ROOT, "f=/proc/sys/dev/tty/legacy_tiocsti; [ ! -e $f ] || echo 1 >$f").ok();
    case.write("../terminal.py", include_str!("scripts/terminal.py"));
    case.sh("python3 ../terminal.py").ok();
}

#[needs(one_kernel)]
fn a_receipt_from_an_independent_script_launches() {
    let case = Case::new();
    case.write("../issue.py", include_str!("scripts/independent_issuer.py"));
    case.sh("echo allowed >a; echo secret >.env; python3 ../issue.py $PWD /usr/bin/cat $ENFORCER")
        .ok();
    case.trust("signer.pub");
    assert_eq!(case.sh("drpctl launch -- cat a").ok(), "allowed\n");
    case.sh("drpctl launch -- cat .env").fails(1, ".env: this is protected");
    case.sh("cat .env").ok();
    // The script's key is SEC1, and its signature is DER with padding.
    case.sh("drpctl revoke drp-receipt.json --key signer.pem --reason done").ok();
}

#[needs(one_kernel)]
fn ten_thousand_entries_are_enforced() {
    let case = Case::new();
    case.sh("mkdir d0 d9999 d10000; touch d{0,9999,10000}/f").ok();
    case.issue("");
    case.reissue(|body| {
        let entries = (0..10_000)
            .map(|number| json!(format!("file://{}/project/d{number}/**:read", case.root)));
        body["scope"]["reads"].as_array_mut().unwrap().extend(entries);
    });
    let mut agent = case.launch();
    agent.does(&["read('d0/f')", "read('d9999/f')"]);
    case.assert_denied(&mut agent, "EACCES", &["read('d10000/f')"]);
}

#[needs(one_kernel, bpf, smoke)]
fn users_see_and_stop_only_their_own_sessions() {
    let case = Case::new();
    case.issue("");
    let mut agent = case.launch();
    let session = agent.session();
    for (user, visible) in [(case.user, true), (ROOT, true), (OTHER, false)] {
        assert_eq!(case.sh_as(user, "drpctl ps").ok().contains(&session), visible);
        assert_eq!(
            case.sh_as(user, &format!("drpctl log --session {session}")).ok().contains("python3"),
            visible
        );
    }
    case.sh_as(OTHER, &format!("drpctl stop {session}")).fails(1, "you have no session");
    assert_eq!(agent.value("1 + 1"), "2");
}

#[needs(one_kernel)]
fn a_rust_program_issues_a_receipt_and_launches_under_it() {
    let case = Case::new();
    let script = "sh -c 'echo yes >inside; echo no >../outside/file'";
    let ran = case.sh(&format!("issue_and_launch ~/.config/drp/key {script}"));
    assert!(case.path("inside").exists() && !case.path("../outside/file").exists(), "{ran:?}");
    ran.fails(2, "ended, denials: 1");
    case.sh(script).ok();
}
