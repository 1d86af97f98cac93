//! Asking a host what it is, pinning that, and auditing it. The hardware is a stand-in.

use std::fs;
use std::sync::Arc;

use drp_ledger::Attestation;
use drp_ledger::bundle::verify::{Caveat, Trust, verify};
use drp_protocol::json;
use drp_tee::binding::NO_MODEL;
use drp_testkit::Chip;
use jiff::Timestamp;
use serde_json::json;

use crate::harness::tsm::Tsm;
use crate::harness::{Case, ROOT, daemon};

const LAUNCH: &str = "drpctl launch -- python3 -ISc pass";

#[needs(one_kernel)]
fn a_receipt_is_held_to_the_host_that_was_attested() {
    let case = Case::new();
    let shown = case.sh("drpctl attest --nonce 0011223344556677 --out ../attestation").ok();
    let status = daemon::get("/v1/status");
    assert!(
        shown.starts_with("SIMULATED") && shown.contains(status["mrenclave"].as_str().unwrap())
    );
    case.issue("--pin ../attestation --nonce 0011223344556677");
    assert_eq!(case.receipt()["teeMeasurement"]["verifierHash"], status["verifierHash"]);
    case.sh(LAUNCH).ok();
    case.audit("--accept simulated,untimestamped").succeeds("decisions, NOT hardware-backed");
    case.sh("drpctl audit verify ../bundle.jsonl --signer /run/key.pub --host ../attestation $ACCEPT_ENFORCER")
        .fails(1, "Not accepted");

    // What was written can be written again, and each answer has its own nonce.
    let again = case.sh("drpctl attest --json --out ../attestation").json();
    assert_eq!(
        (&again["verdict"], again["nonce"].as_str().unwrap().len()),
        (&json!("simulated"), 64)
    );
    case.reissue(|body| {
        body["teeMeasurement"]["daemonKey"] = json!(daemon::KEY.public().thumbprint())
    });
    case.sh(LAUNCH).fails(125, "pins the daemonKey");
}

#[needs(one_kernel, bpf)]
fn hardware_is_detected_quotes_each_launch_and_is_audited_from_its_root() {
    let (case, chip) = (Case::alone(), Arc::new(Chip::generate()));
    case.write("../wanting", "tee.platform = 'amd-sev-snp'");
    fs::write("/run/crl", chip.crl(9)).unwrap();
    let tsm = Tsm::plug_in(chip.clone(), "tee.collateral = '/run/crl'");
    let behave = |changes, busy| {
        let mut behaviour = tsm.behaviour.lock().unwrap();
        (behaviour.changes, behaviour.busy) = (changes, busy);
    };

    // The commands trust AMD's roots alone, so the rest is verified through the library.
    case.sh("drpctl attest --out ../attestation").fails(1, "does not lead to a root of AMD's");
    let attestation: Attestation =
        serde_json::from_slice(&fs::read(case.path("../attestation")).unwrap()).unwrap();
    let claims = attestation.verify(&chip.verifier(), None, Timestamp::now()).unwrap();
    assert_eq!((claims.platform, claims.revocation_checked), ("amd-sev-snp", true));

    case.issue("");
    behave(&[(0x0a, &[0x0b])], 0);
    case.sh(LAUNCH).succeeds("no audit will accept this session: DEBUG_ALLOWED");
    case.reissue(|body| body["teeMeasurement"] = json::value(attestation.pin(&claims, NO_MODEL)));
    case.sh(LAUNCH).fails(125, "DEBUG_ALLOWED");
    behave(&[(0x90, &[0])], 0);
    case.sh(LAUNCH).fails(125, "pins the launchMeasurement.measurement `aaaa");
    behave(&[], 6);
    case.sh(LAUNCH).fails(125, "QUOTE_UNAVAILABLE: amd-sev-snp gave no quote: the device is busy");
    behave(&[], 2);
    case.sh(LAUNCH).ok();

    case.audit("").fails(1, "QUOTE_INVALID");
    let trust = Trust {
        signer: daemon::KEY.public(),
        host: attestation.keys,
        authorities: None,
        mrenclave: None,
        quotes: chip.verifier(),
    };
    let bundle = fs::read_to_string(case.path("../bundle.jsonl")).unwrap();
    let audit = verify(bundle.lines().map(|line| Ok(line.to_owned())), &trust, |_| ());
    assert_eq!(
        (audit.fault, Vec::from_iter(audit.caveats.into_keys())),
        (None, vec![Caveat::Untimestamped])
    );
    assert_eq!(Vec::from_iter(audit.links.iter().map(|link| link.hardware_backed)), [true; 4]);

    daemon::restart_with("tee.platform = 'simulated'");
    case.sh(LAUNCH).fails(125, "pins the platform `amd-sev-snp`, and the host's is `simulated`");
    drop(tsm);
    case.sh_as(ROOT, "timeout 60 drpd --config ../wanting")
        .fails(1, "requires the platform amd-sev-snp");
}

#[needs(one_kernel, bpf)]
fn a_pinned_session_does_not_outlive_its_daemon_into_another() {
    let case = Case::alone();
    case.sh("drpctl attest --out ../attestation").ok();
    case.issue("");
    let mut unpinned = case.launch();
    case.issue("--pin ../attestation");
    let mut pinned = case.launch();
    daemon::restart_with("");
    pinned.value("1");
    let swap = |script: &str| case.sh_as(ROOT, &format!("cd /usr/local/bin; {script}")).ok();
    swap("cp drpd other; echo >>other; mv drpd kept; mv other drpd");
    daemon::restart_with("");
    swap("mv kept drpd");
    assert_eq!(pinned.process.wait().unwrap().code(), None);
    unpinned.value("1");
    unpinned.finish().ok();
    case.sh(LAUNCH).fails(125, "pins the verifierHash");
    daemon::kill();
}

#[needs(one_kernel, bpf)]
fn no_receipt_lets_a_session_ask_the_hardware_for_a_quote() {
    let case = Case::new();
    case.sh_as(ROOT, "mknod -m 666 /dev/tdx_guest c 1 3").ok();
    case.issue("--write /dev");
    let mut agent = case.launch();
    agent.does(&["open('/dev/zero')"]);
    case.assert_denied(&mut agent, "EACCES", &["open('/dev/tdx_guest')"]);
    case.sh_as(ROOT, "rm /dev/tdx_guest").ok();
    case.assert_logged(agent, &["ACTION_EXPLICITLY_DENIED file:///dev/tdx_guest:read"]);
}
