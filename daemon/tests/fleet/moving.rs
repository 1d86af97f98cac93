//! Moving an embedded log to PostgreSQL.

use std::fs;

use drp_protocol::api::RevokeRequest;
use drp_protocol::reason::Reason;
use drp_testkit::{Fleet, Host, Member, Postgres, revocation_of};

use crate::{DRPD, assert_fails, assert_refused, drpctl, hosts, start};

#[test]
fn a_log_in_sqlite_goes_on_in_postgres_under_the_same_checkpoint() {
    let (mut fleet, mut replicas) = start(false, "");
    let [member, other, _] = hosts(&fleet, &replicas);
    (0..70).for_each(|number| member.consume(&number.to_string()).unwrap());
    let (receipt, before) = (member.anchored(), fleet.get(&replicas[0], "checkpoint"));
    assert_fails(fleet.drpd("serve-log"), "another `drpd serve-log`");

    fleet.postgres = Some(Postgres::start(fleet.directory.path()));
    assert_fails(fleet.drpd("log import log"), "stop it first");
    replicas[0].kill();
    let root = fleet.drpd("log import log").unwrap();
    assert_eq!(
        root,
        format!(
            "Imported 72 entries, with the same root {}.",
            fleet.key().open(&before).unwrap().root_hash
        )
    );
    assert_fails(fleet.drpd("log import log"), "has been moved before");
    let moved = fleet.replica("");
    assert_eq!(fleet.get(&moved, "checkpoint"), before);

    let on = |member: &Member| {
        Member::follower(
            &member.host.directory,
            fleet.client(&[&moved]),
            std::time::Duration::from_secs(60),
            "first",
        )
    };
    assert_refused(
        on(&other).consume("7", &other.host.log_key, &other.host.daemon_key),
        Reason::ApprovalReplayed,
        "",
    );
    on(&member)
        .revoke(&RevokeRequest {
            receipt: None,
            ..revocation_of(&receipt, &member.host.user, false)
        })
        .unwrap();

    fs::remove_file(fleet.path("log/log.key")).unwrap();
    assert_fails(fleet.drpd("serve-log"), "copy that from a replica");
    let _server = fleet.postgres.take();
    assert_fails(fleet.drpd("serve-log"), "has been moved");
}

#[test]
fn a_hosts_own_log_becomes_the_shared_one_with_its_revocations_and_no_paths() {
    let (fleet, directory) = (Fleet::new(DRPD, true), tempfile::tempdir().unwrap());
    let host = Host::new(directory.path(), None);
    let (revoked, valid) = (host.issue("one"), host.issue("other"));
    host.allow(
        &mut host.launch(&valid, "agent"),
        (0..80).map(|number| format!("file:///work/private-{number}:write")),
    );
    host.revoke(&revoked, "before");
    let head = host.log.head().unwrap();
    assert!(
        fleet
            .drpd(&format!("log import {}", directory.path().display()))
            .unwrap()
            .contains(&head.root_hash.to_string())
    );
    assert_eq!(
        fleet.sql("SELECT count(*) FROM drp_entries WHERE payload || entry LIKE '%private%'"),
        "0"
    );

    assert_fails(
        fleet.drpd(&format!("log import {}", directory.path().display())),
        "holds a log already",
    );
    let replica = fleet.replica("");
    let route = format!("v1/consistency?from={}&size={}", head.tree_size, head.tree_size + 1);
    assert!(fleet.get(&replica, &route).contains(&head.root_hash.to_string()));
    let member = fleet.member(fleet.client(&[&replica]));
    member.follower.revoke(&revocation_of(&valid, &host.user, false)).unwrap();
    member.update().unwrap();
    assert_eq!(
        member.follower.revocation_of(&revoked).unwrap().unwrap().unverified().reason,
        "before"
    );
    drpctl(&fleet, &[&replica], "audit monitor --once", 0, "with 2 revocations");
}
