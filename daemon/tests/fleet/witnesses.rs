//! Witnesses, by the C2SP protocol, and hosts that demand their cosignatures.

use std::fs;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use drp_fleet::Signers;
use drp_ledger::checkpoint::LogKey;
use drp_protocol::digest::Digest;
use drp_protocol::log::Head;
use drp_protocol::reason::Reason;
use drp_testkit::{Fleet, Host, Member, eventually, revocation_of};

use crate::faults::fork;
use crate::{DRPD, assert_refused, drpctl};

#[test]
fn a_witness_answers_each_case_as_the_protocol_says() {
    let (fleet, directory) = (Fleet::new(DRPD, false), tempfile::tempdir().unwrap());
    let ((mut witness, public, _), host) = (fleet.witness(), Host::new(directory.path(), None));
    let key: LogKey =
        serde_json::from_slice(&fs::read(fleet.path("log/log.key")).unwrap()).unwrap();
    (0..7).for_each(|_| drop(host.issue("")));
    let note = |size| key.sign(host.log.head_at(size).unwrap()).unwrap();
    let rewritten = |tree_size| key.sign(Head { tree_size, root_hash: Digest::of("") }).unwrap();
    let proof = |from, to| {
        String::from_iter(
            host.log
                .prove_consistency(from, to)
                .unwrap()
                .iter()
                .map(|hash| STANDARD.encode(hash.0) + "\n"),
        )
    };
    let (foreign, forged) =
        (host.log_key.sign(host.log.head().unwrap()).unwrap(), note(7).replace("\n7\n", "\n8\n"));
    for (old, proof, note, status, answer) in [
        ("0", proof(1, 3), note(3), 422, ""),
        ("0", String::new(), note(3), 200, "— "),
        ("0", String::new(), note(7), 409, "3\n"),
        ("3", String::new(), note(3), 200, "— "),
        ("3", String::new(), rewritten(3), 409, "3\n"),
        ("3", String::new(), note(2), 400, ""),
        ("03", proof(3, 7), note(7), 400, ""),
        ("3", proof(1, 2).repeat(64), note(7), 400, ""),
        ("3", proof(3, 7), rewritten(7), 422, ""),
        ("3", proof(3, 7), forged, 403, ""),
        ("3", proof(3, 7), foreign, 404, ""),
        ("3", proof(3, 7), note(7), 200, "— "),
        ("3", proof(3, 5), note(5), 409, "7\n"),
    ] {
        let (given, text) =
            fleet.ask(&witness, "add-checkpoint", &format!("old {old}\n{proof}\n{note}"));
        let text = String::from_utf8(text).unwrap();
        assert!(given == status && text.starts_with(answer), "{old} {note}: {given} {text}");
        assert_eq!(public.cosignature(&format!("{note}{text}")).is_some(), status == 200);
        witness.kill();
        witness.resume();
    }
    assert_eq!(fleet.get(&witness, "healthz"), "ok\n");
}

/// The message and the id are put together here from the specification alone.
#[test]
fn openssl_verifies_a_cosignature() {
    let fleet = Fleet::new(DRPD, false);
    let (witness, key, setting) = fleet.witness();
    fs::write(fleet.path("note"), fleet.get(&fleet.replica(&setting), "checkpoint")).unwrap();
    let script = r#"
        IFS=+ read -r name id key <<<"$1"
        grep -F "— $name " note | cut -d' ' -f3 | base64 -d >cosignature
        test "$( (echo "$name"; base64 -d <<<"$key") | sha256sum | head -c 8)" = "$id"
        test "$(od -An -N4 -tx1 cosignature | tr -d ' ')" = "$id"
        (printf 'cosignature/v1\ntime %d\n' "0x$(od -An -j4 -N8 -tx1 cosignature | tr -d ' ')"; head -3 note) >message
        (base64 -d <<<MCowBQYDK2VwAyEA; base64 -d <<<"$key" | tail -c 32) >key.der
        tail -c 64 cosignature >signature
        openssl pkeyutl -verify -pubin -keyform DER -inkey key.der -rawin -in message -sigfile signature"#;
    let mut bash = std::process::Command::new("bash");
    let output = bash
        .args(["-ec", script, "", &key.to_string()])
        .current_dir(&fleet.directory)
        .output()
        .unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.stdout),
        "Signature Verified Successfully\n",
        "{output:?}"
    );
    assert!(
        fleet
            .get(&witness, "metrics")
            .contains(&format!("drp_witness_entries{{origin=\"{}\"}} 1\n", fleet.key().origin()))
    );
}

#[test]
fn two_racing_replicas_keep_a_quorum_of_two_in_three_and_no_less() {
    let fleet = Fleet::new(DRPD, true);
    let mut witnesses = [(); 3].map(|()| fleet.witness());
    let keys = Vec::from_iter(witnesses.iter().map(|(_, key, _)| key.clone()));
    let settings = String::from_iter(witnesses.iter().map(|(.., setting)| setting.as_str()));
    let replicas = [(); 2].map(|()| fleet.replica(&settings));
    let signers = Signers::new(fleet.key(), keys.clone(), Some(2)).unwrap();
    let members = [0, 1, 0, 1]
        .map(|number| fleet.member(fleet.client_for(&[&replicas[number]], signers.clone())));
    std::thread::scope(|scope| {
        for (number, Member { follower, host: Host { log_key, daemon_key, .. } }) in
            members.iter().enumerate()
        {
            scope.spawn(move || {
                (0..40).for_each(|round| {
                    follower.consume(&format!("{number}-{round}"), log_key, daemon_key).unwrap()
                })
            });
        }
    });
    let (member, monitor) = (
        &members[0],
        format!(
            "audit monitor --once --witness {} --witness {} --witness {}",
            keys[0], keys[1], keys[2]
        ),
    );
    drpctl(&fleet, &[&replicas[0]], &monitor, 0, "of 161 entries");

    witnesses[0].0.kill();
    let receipt = member.anchored();
    drpctl(&fleet, &[&replicas[0]], &monitor, 2, "2 of the 3 cosignatures");
    drpctl(&fleet, &[&replicas[0]], &format!("{monitor} --quorum 2"), 0, "of 162 entries");

    // Below the quorum the lease is not renewed, and a revocation still arrives.
    witnesses[1].0.kill();
    fleet
        .client(&[&replicas[1]])
        .revoke(&revocation_of(&receipt, &member.host.user, false))
        .unwrap();
    let deadline = member.follower.lease_deadline();
    assert_refused(member.update(), Reason::LogUnavailable, "1 of the 2 cosignatures");
    assert_eq!(
        (
            member.follower.lease_deadline(),
            member.follower.revocation_of(&receipt).unwrap().is_some()
        ),
        (deadline, true)
    );
    witnesses[1].0.resume();
    eventually(|| member.update().ok());
    assert!(Signers::new(fleet.key(), vec![keys[0].clone(); 2], Some(2)).is_err());
}

#[test]
fn a_host_that_sees_only_a_fork_is_saved_by_the_witness() {
    let mut fleet = Fleet::new(DRPD, true);
    let (_witness, key, setting) = fleet.witness();
    let mut original = fleet.replica(&setting);
    let honest = fleet.member(fleet.client(&[&original]));
    let copy = fork(&mut fleet, &mut original, &setting);
    honest.anchored();
    fleet.client(&[&copy]).anchor(&honest.host.issue("")).unwrap();

    let demanding =
        |replica| {
            fleet.member(fleet.client_for(
                &[replica],
                Signers::new(fleet.key(), vec![key.clone()], None).unwrap(),
            ))
        };
    assert_refused(demanding(&copy).update(), Reason::LogUnavailable, "0 of the 1 cosignatures");
    demanding(&original).update().unwrap();
    fleet.member(fleet.client(&[&copy])).update().unwrap();

    // Whichever it asks first, a host with both addresses finds the one that has its witness.
    for _ in 0..8 {
        let both = fleet.client_for(
            &[&copy, &original],
            Signers::new(fleet.key(), vec![key.clone()], None).unwrap(),
        );
        both.anchor(&honest.host.issue("")).unwrap();
    }
}
