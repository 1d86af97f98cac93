//! Replicas and a database that die, hosts that are cut off, and a log that lies.

use std::fs;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use drp_fleet::messages::{Consumption, Proven};
use drp_fleet::{Follower, SPLIT_FILE, Split};
use drp_protocol::api::RevokeRequest;
use drp_protocol::keys::SigningKey;
use drp_protocol::reason::Reason;
use drp_protocol::signed::Signed;
use drp_protocol::version::V1;
use drp_testkit::{Fleet, Member, Server, eventually, revocation_of};

use crate::{assert_refused, drpctl, hosts, start};

#[test]
fn killing_replicas_and_the_database_under_load_loses_nothing_and_forks_nothing() {
    let (mut fleet, mut replicas) = start(true, "");
    let both = || fleet.client(&[&replicas[0], &replicas[1]]);
    let (members, client) = ([(); 3].map(|()| fleet.member(both())), both());
    let (acknowledged, is_over) = (Mutex::new(Vec::new()), AtomicBool::new(false));
    let load = |follower: &Follower, host: &str, key: &SigningKey, thread: u32| {
        for number in (0..).take_while(|_| !is_over.load(Relaxed)) {
            let claim = Consumption {
                version: V1,
                host: host.into(),
                nonce: format!("{thread}-{number}"),
                claim: "only".into(),
            };
            let answer = client.consume(&Signed::new(claim, key).unwrap());
            let outcomes = [
                answer.map(|answer| acknowledged.lock().unwrap().push(answer)),
                follower.update(Duration::ZERO, |_| {}),
            ];
            for refused in outcomes.into_iter().filter_map(Result::err) {
                assert_eq!(refused.reason, Reason::LogUnavailable, "{refused}");
                std::thread::sleep(Duration::from_millis(20));
            }
        }
    };
    let go_on = || {
        let before = acknowledged.lock().unwrap().len();
        eventually(|| (acknowledged.lock().unwrap().len() > before + 40).then_some(()));
    };
    std::thread::scope(|scope| {
        for thread in 0..9 {
            let (member, load) = (&members[thread as usize % 3], &load);
            let (follower, host, key) = (
                &member.follower,
                member.host.log_key.verifier().origin(),
                &member.host.daemon_key,
            );
            scope.spawn(move || load(follower, host, key, thread));
        }
        let _stop = Stop(&is_over);
        for round in 0..4 {
            go_on();
            replicas[round % 2].kill();
            go_on();
            replicas[round % 2].resume();
            go_on();
            fleet.postgres.as_mut().unwrap().kill();
            assert_eq!(fleet.ask(&replicas[0], "healthz", "").0, 503);
            fleet.postgres.as_mut().unwrap().resume();
        }
        go_on();
    });

    let (update, head) = client.update(0, Duration::ZERO).unwrap();
    for answer in acknowledged.into_inner().unwrap() {
        let route = format!(
            "v1/inclusion?sequence={}&size={}",
            answer.anchor.entry.sequence, head.tree_size
        );
        let proven: Proven = serde_json::from_str(&fleet.get(&replicas[1], &route)).unwrap();
        assert_eq!(proven.open(head).unwrap().0, answer.anchor.entry);
        assert!(client.compare(&answer.checkpoint, &update.checkpoint).unwrap().is_none());
    }
    members.iter().for_each(|member| member.update().unwrap());
    drpctl(&fleet, &Vec::from_iter(&replicas), "audit monitor --once", 0, "One view");
}

/// Ends the load, also when an assertion fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn a_host_that_is_cut_off_keeps_its_revocations_and_its_age() {
    let (fleet, mut replicas) = start(true, "");
    let [member, other, _] = hosts(&fleet, &replicas);
    assert_eq!(member.follower.status().refusal.unwrap().reason, Reason::RevocationsStale);
    let revoked = member.anchored();
    member.follower.revoke(&revocation_of(&revoked, &member.host.user, false)).unwrap();
    member.update().unwrap();
    let deadline = member.follower.lease_deadline();

    replicas[0].kill();
    assert_refused(member.update(), Reason::LogUnavailable, "cannot be reached");
    assert_refused(
        member.follower.anchor(&member.host.issue(""), |_| {}),
        Reason::LogUnavailable,
        "",
    );
    assert_refused(member.consume("nonce"), Reason::LogUnavailable, "");
    other.consume("nonce").unwrap();
    assert!(member.follower.status().refusal.is_none());

    let reopened = |age, boot| {
        Member::follower(&member.host.directory, fleet.client(&[&replicas[0]]), age, boot)
    };
    let (hour, none) = (Duration::from_secs(3600), Duration::ZERO);
    assert_eq!(
        [member.follower.lease_deadline(), reopened(hour, "first").lease_deadline()],
        [deadline; 2]
    );
    for stale in [reopened(none, "first"), reopened(hour, "after a reboot")] {
        assert_eq!(stale.status().refusal.unwrap().reason, Reason::RevocationsStale);
        assert!(stale.revocation_of(&revoked).unwrap().is_some());
    }
    replicas[0].resume();
    member.update().unwrap();
    assert!(member.follower.lease_deadline() > deadline);
}

#[test]
fn a_revocation_that_is_withheld_is_missed() {
    let (fleet, replicas) = start(true, "");
    let [member, other, _] = hosts(&fleet, &replicas);
    let receipt = member.anchored();
    other.follower.revoke(&revocation_of(&receipt, &member.host.user, false)).unwrap();
    other.anchored();
    fleet.sql("UPDATE drp_entries SET kind = 'hidden' WHERE kind = 'revocation'");
    let deadline = member.follower.lease_deadline();
    assert_refused(member.update(), Reason::LogUnavailable, "revocations that it has not shown");
    assert_eq!(member.follower.lease_deadline(), deadline);

    // To fool a host the log must sign a wrong count, and a monitor finds that.
    fleet.sql("UPDATE drp_entries SET entry = replace(entry, '\"revocations\":1', '\"revocations\":0') WHERE sequence = 3");
    other.consume("after").unwrap();
    fleet.sql("UPDATE drp_entries SET entry = replace(entry, '\"revocations\":0', '\"revocations\":1') WHERE sequence = 3");
    drpctl(&fleet, &[&replicas[0]], "audit monitor --once", 1, "entry 4 does not follow");
}

#[test]
fn a_revocation_that_the_log_has_spoiled_is_not_acknowledged() {
    let (fleet, replicas) = start(true, "");
    let [member, ..] = hosts(&fleet, &replicas);
    let (receipt, other) = (member.anchored(), member.anchored());
    member.follower.revoke(&revocation_of(&other, &member.host.user, false)).unwrap();
    fleet.sql(&format!(
        "UPDATE drp_entries SET subject = 'revocation:{}:false' WHERE kind = 'revocation'",
        receipt.id()
    ));
    let request = revocation_of(&receipt, &member.host.user, false);
    assert_refused(member.follower.revoke(&request), Reason::LogUnavailable, "for something else");

    // By its id alone, an earlier revocation counts only if it is by the same key.
    let by_id =
        || RevokeRequest { receipt: None, ..revocation_of(&other, &member.host.user, true) };
    let (client, stranger) =
        (fleet.client(&[&replicas[0]]), SigningKey::generate().unwrap().public());
    client.revoke(&by_id()).unwrap();
    assert_refused(
        client.revoke_as(&by_id(), Some(&stranger)),
        Reason::LogUnavailable,
        "by another key",
    );
}

/// A second replica with the same key, on a copy of the database as it is now.
pub fn fork(fleet: &mut Fleet, original: &mut Server, settings: &str) -> Server {
    original.kill();
    fleet.postgres.as_ref().unwrap().sql("template1", "CREATE DATABASE copy TEMPLATE postgres");
    original.resume();
    fleet.database = "copy";
    fleet.replica(settings)
}

#[test]
fn a_fork_or_rollback_stops_a_host_for_good_and_a_monitor_proves_it() {
    let mut fleet = Fleet::new(crate::DRPD, true);
    let mut original = fleet.replica("");
    let members = [(); 4].map(|()| fleet.member(fleet.client(&[&original])));
    members[0].anchored();
    let copy = fork(&mut fleet, &mut original, "");
    members.iter().for_each(|member| drop(member.anchored()));
    members.iter().for_each(|member| member.update().unwrap());
    fs::write(fleet.path("shown"), fleet.get(&original, "checkpoint")).unwrap();

    // The original has 6 entries. The copy is met with fewer, with as many, and with more.
    let (to_copy, key) = (fleet.client(&[&copy]), fleet.key());
    for (member, (added, words)) in
        members.iter().zip([(1, "gone back from 6 entries to 3"), (3, "forked"), (2, "forked")])
    {
        (0..added).for_each(|_| drop(to_copy.anchor(&member.host.issue("")).unwrap()));
        let reopened = |replica| {
            Member::follower(
                &member.host.directory,
                fleet.client(&[replica]),
                Duration::from_secs(3600),
                "first",
            )
        };
        let follower = reopened(&copy);
        assert!(follower.status().refusal.is_none());
        assert_refused(follower.update(Duration::ZERO, |_| {}), Reason::LogForked, words);
        assert_eq!(follower.lease_deadline(), Duration::ZERO);
        assert_refused(
            reopened(&original).update(Duration::ZERO, |_| {}),
            Reason::LogForked,
            SPLIT_FILE,
        );
        let split: Split =
            serde_json::from_slice(&fs::read(member.host.directory.join(SPLIT_FILE)).unwrap())
                .unwrap();
        assert_eq!(split.proves_fork(&key).is_some(), words == "forked");
    }
    members[3].update().unwrap();

    for (number, (replicas, more)) in [
        (&[&original, &copy][..], ""),
        (&[&copy, &original], ""),
        (&[&copy], " --checkpoint shown"),
    ]
    .into_iter()
    .enumerate()
    {
        drpctl(
            &fleet,
            replicas,
            &format!("audit monitor --out proof{number}{more}"),
            1,
            "LOG_FORKED: the shared log has forked",
        );
        drpctl(
            &fleet,
            &[],
            &format!("audit monitor --proof proof{number} --log-key {key}"),
            0,
            "Proved",
        );
    }
    // Two checkpoints that agree prove nothing.
    let mut split: Split =
        serde_json::from_slice(&fs::read(fleet.path("proof0")).unwrap()).unwrap();
    split.smaller = split.larger.clone();
    fs::write(fleet.path("none"), serde_json::to_vec(&split).unwrap()).unwrap();
    drpctl(&fleet, &[], &format!("audit monitor --proof none --log-key {key}"), 1, "Not proved");
}
