//! One suite, for both kinds of database.

use std::fs;
use std::time::Duration;

use drp_fleet::messages::{Consistency, HostCheckpoint, Proven};
use drp_protocol::api::RevokeRequest;
use drp_protocol::digest::Digest;
use drp_protocol::keys::SigningKey;
use drp_protocol::log::Head;
use drp_protocol::merkle::{self, Frontier};
use drp_protocol::reason::Reason;
use drp_protocol::receipt::Receipt;
use drp_testkit::{Fleet, Host, Member, Server, eventually, revocation_of};
use serde_json::Value;

use crate::{assert_refused, drpctl, hosts, start};

macro_rules! on_each_engine {
    ($($test:ident),*) => {$(
        mod $test {
            #[test]
            fn on_sqlite() {
                let (fleet, replicas) = super::start(false, "");
                super::$test(&fleet, &replicas);
            }

            #[test]
            fn on_postgres() {
                let (fleet, replicas) = super::start(true, "");
                super::$test(&fleet, &replicas);
            }
        }
    )*};
}

on_each_engine!(
    only_what_an_enrolled_key_signed_is_anchored_and_only_once,
    a_revocation_from_any_machine_wakes_every_host,
    of_racing_consumers_on_three_hosts_one_commits,
    tiles_and_proofs_give_the_checkpoints_root,
    a_host_anchors_only_checkpoints_that_extend_its_last
);

fn only_what_an_enrolled_key_signed_is_anchored_and_only_once(fleet: &Fleet, replicas: &[Server]) {
    let (first, last) = (fleet.client(&[&replicas[0]]), fleet.client(&[replicas.last().unwrap()]));
    let (member, elsewhere) =
        (fleet.member(fleet.client(&[&replicas[0]])), tempfile::tempdir().unwrap());
    let (receipt, stranger) =
        (member.host.issue("The secret plan."), Host::new(elsewhere.path(), None));
    let anchor = first.anchor(&receipt).unwrap().anchor;
    assert!(merkle::proves_anchor(&anchor));
    assert_eq!(
        (anchor.entry.sequence, anchor.entry.submitter_key_hash),
        (1, receipt.signer().thumbprint())
    );
    assert_eq!(last.anchor(&receipt).unwrap().anchor, anchor);
    assert!(!fleet.get(&replicas[0], "v1/inclusion?sequence=1&size=2").contains("secret"));

    let foreign = stranger.issue("");
    assert_refused(first.anchor(&foreign), Reason::UntrustedSigner, "drpd log enrol");
    assert_refused(
        first.revoke(&revocation_of(&foreign, &stranger.user, false)),
        Reason::UntrustedSigner,
        "not enrolled",
    );
    assert_refused(
        member.follower.consume("a", &stranger.log_key, &stranger.daemon_key),
        Reason::UntrustedSigner,
        "host.json",
    );
    assert_refused(
        member.follower.consume("a", &member.host.log_key, &stranger.daemon_key),
        Reason::InvalidSignature,
        "enrolled with",
    );
    let altered =
        Receipt::parse(&receipt.to_json().to_string().replace("secret", "other")).unwrap();
    assert_refused(first.anchor(&altered), Reason::InvalidSignature, "");
    assert_refused(
        first.revoke(&revocation_of(&receipt, &SigningKey::generate().unwrap(), false)),
        Reason::InvalidRevocation,
        "only the key",
    );

    // A user who has been withdrawn anchors nothing more, and can still revoke, by the id alone.
    let name = format!("user:{}", receipt.signer().thumbprint());
    assert!(fleet.drpd("log enrolled").unwrap().contains(&name));
    fleet.drpd(&format!("log withdraw {name}")).unwrap();
    assert_refused(
        Err::<(), _>(eventually(|| first.anchor(&receipt).err())),
        Reason::UntrustedSigner,
        "",
    );
    let places = [false, false, true].map(|cascade| {
        let by_id =
            RevokeRequest { receipt: None, ..revocation_of(&receipt, &member.host.user, cascade) };
        last.revoke_as(&by_id, Some(receipt.signer())).unwrap().anchor.entry.sequence
    });
    assert_eq!(places, [2, 2, 3]);
    member.update().unwrap();
    assert!(member.follower.revocation_of(&receipt).unwrap().unwrap().unverified().cascade);
}

fn a_revocation_from_any_machine_wakes_every_host(fleet: &Fleet, replicas: &[Server]) {
    let members = hosts(fleet, replicas);
    let (receipt, other) = (members[0].anchored(), members[0].anchored());
    fs::write(fleet.path("key"), &*members[0].host.user.to_pem().unwrap()).unwrap();
    std::thread::scope(|scope| {
        let waiting = members.each_ref().map(|Member { follower, .. }| {
            scope.spawn(|| {
                let mut told = Vec::new();
                follower
                    .update(Duration::from_secs(25), |ids| told.extend_from_slice(ids))
                    .map(|()| told)
            })
        });
        let followers = |replica| {
            fleet.get(replica, "metrics").split_once("\ndrp_log_followers ").unwrap().1[..1]
                .parse::<u32>()
                .unwrap()
        };
        eventually(|| (replicas.iter().map(followers).sum::<u32>() == 3).then_some(()));
        drpctl(
            fleet,
            &[&replicas[0]],
            &format!("revoke {} --key key --reason done", receipt.id()),
            0,
            "entry 3 of the shared log",
        );
        waiting
            .into_iter()
            .for_each(|host| assert_eq!(host.join().unwrap().unwrap(), [receipt.id()]));
    });
    for member in &members {
        assert_eq!(
            member.follower.revocation_of(&receipt).unwrap().unwrap().unverified().reason,
            "done"
        );
        assert!(member.follower.revocation_of(&other).unwrap().is_none());
    }
    let unknown = format!("revoke {} --key key --reason done", Digest::of(""));
    drpctl(fleet, &[&replicas[0]], &unknown, 1, "name the receipt's file");

    // A host that joins later has them all, over more than one page.
    let client = fleet.client(&[&replicas[0]]);
    for _ in 0..260 {
        client
            .revoke(&revocation_of(&members[0].host.issue(""), &members[0].host.user, false))
            .unwrap();
    }
    let late = fleet.member(client);
    late.update().unwrap();
    assert_eq!(late.follower.status().revocations, 261);
}

fn of_racing_consumers_on_three_hosts_one_commits(fleet: &Fleet, replicas: &[Server]) {
    let members = hosts(fleet, replicas);
    for round in 0..30 {
        let (nonce, start) = (format!("nonce-{round}"), std::sync::Barrier::new(3));
        let outcomes = std::thread::scope(|scope| {
            let racing = members.each_ref().map(
                |Member { follower, host: Host { log_key, daemon_key, .. } }| {
                    scope.spawn(|| (start.wait(), follower.consume(&nonce, log_key, daemon_key)).1)
                },
            );
            racing.map(|host| host.join().unwrap())
        });
        assert_eq!(outcomes.iter().filter(|outcome| outcome.is_ok()).count(), 1, "{outcomes:?}");
        for (member, outcome) in members.iter().zip(outcomes) {
            // The winner may ask again, as after an answer that was lost.
            assert_eq!(
                (member.consume(&nonce), member.follower.has_consumed(&nonce)),
                (outcome.clone(), Ok(outcome.is_ok()))
            );
            assert!(outcome.err().is_none_or(|refused| refused.reason == Reason::ApprovalReplayed));
        }
    }
    // Nor does a copy of a host, with all of its keys, get a second use.
    let (original, copy) = (&members[0], &members[1].follower);
    original.consume("cloned").unwrap();
    assert_refused(
        copy.consume("cloned", &original.host.log_key, &original.host.daemon_key),
        Reason::ApprovalReplayed,
        "has consumed",
    );
}

fn tiles_and_proofs_give_the_checkpoints_root(fleet: &Fleet, replicas: &[Server]) {
    let ([member, ..], replica) = (hosts(fleet, replicas), replicas.last().unwrap());
    (0..299).for_each(|number| member.consume(&number.to_string()).unwrap());
    let head = fleet.key().open(&fleet.get(replica, "checkpoint")).unwrap();
    let tile = |name: &str| {
        let (status, bytes) = fleet.ask(replica, &format!("tile/{name}"), "");
        (status == 200)
            .then(|| Vec::from_iter(bytes.as_chunks().0.iter().map(|&hash| Digest(hash))))
    };
    let leaves = [tile("0/000").unwrap(), tile("0/001.p/44").unwrap()].concat();
    let head_of = |size: usize| Frontier::from_iter(leaves[..size].iter().copied()).head();
    assert_eq!((head, tile("1/000.p/1").unwrap()), (head_of(300), vec![head_of(256).root_hash]));
    let entries = fleet.client(&[replica]).entries(1, 44).unwrap();
    assert_eq!(Vec::from_iter(entries.iter().map(|entry| merkle::leaf_hash(entry))), leaves[256..]);
    let far = "x018/x446/x744/x073/x709/x551/615";
    for name in [
        "0/001",
        "0/001.p/45",
        "1/000.p/2",
        "entries/001",
        "00/000",
        "9/000",
        &format!("7/{far}"),
        &format!("entries/{far}"),
    ] {
        assert_eq!(fleet.ask(replica, &format!("tile/{name}"), "").0, 404, "{name}");
    }

    let proven: Proven =
        serde_json::from_str(&fleet.get(replica, "v1/inclusion?sequence=77&size=200")).unwrap();
    assert_eq!(proven.open(head_of(200)).unwrap().0.sequence, 77);
    let Consistency { from, proof } =
        serde_json::from_str(&fleet.get(replica, "v1/consistency?from=77&size=300")).unwrap();
    assert!(from == head_of(77) && merkle::proves_consistency(&proof, from, head));

    let keys: Value =
        serde_json::from_str(&fleet.get(replica, ".well-known/acta-keys.json")).unwrap();
    let own = serde_json::to_value(member.host.keyring.public()).unwrap();
    assert!(
        keys["keys"].as_array().is_some_and(|all| all.len() == 3 && all.contains(&own["keys"][0]))
    );
    assert_eq!(fleet.get(replica, "healthz"), "ok\n");
    eventually(|| {
        fleet
            .get(replica, "metrics")
            .contains("# TYPE drp_log_entries gauge\ndrp_log_entries 300\n")
            .then_some(())
    });
    for _ in 0..2 {
        drpctl(
            fleet,
            &Vec::from_iter(replicas),
            "audit monitor --once --state state",
            0,
            "One view, of 300 entries",
        );
    }
}

fn a_host_anchors_only_checkpoints_that_extend_its_last(fleet: &Fleet, replicas: &[Server]) {
    let ([member, ..], client) =
        (hosts(fleet, replicas), fleet.client(&[replicas.last().unwrap()]));
    let (log, key) = (&member.host.log, &member.host.log_key);
    let anchored = format!("audit anchored --host {}/host.json", member.host.directory.display());
    drpctl(fleet, &[&replicas[0]], &anchored, 1, "has anchored nothing");
    for size in 1..=11 {
        member.host.issue("");
        assert_eq!(member.follower.anchor_checkpoint(log, key), Ok(size));
    }
    let shown = drpctl(fleet, &[&replicas[0]], &anchored, 0, "");
    assert_eq!(key.verifier().open(&shown), Some(log.head().unwrap()));

    for tree_size in [10, 11, 12] {
        let note = key.sign(Head { tree_size, root_hash: Digest::of("rewritten") }).unwrap();
        assert_refused(
            client.anchor_checkpoint(&HostCheckpoint { note, proof: Vec::new() }),
            Reason::LogForked,
            "does not extend",
        );
    }
}
