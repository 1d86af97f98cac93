//! Appending, reading and proving; tampering with the file; and older schemas.

use std::path::Path;

use drp_ledger::bundle::Subject;
use drp_ledger::{Error, LOG_FILE, Ledger, NewEntry, Submitter};
use drp_protocol::api::LogQuery;
use drp_protocol::digest::Digest;
use drp_protocol::log::Event;
use drp_protocol::{json, merkle};
use drp_testkit::Host;
use rusqlite::Connection;
use tempfile::TempDir;

use crate::scene::Scene;

fn entry(number: u32) -> NewEntry {
    NewEntry {
        delegation_id: Some(Digest::of(number.to_string())),
        submitter: Submitter::User { key: Digest::of("key"), stamp: None },
        uid: number % 2,
        event: Event::Receipt { receipt: number.into() },
    }
}

fn log_of(size: u32) -> (TempDir, Host) {
    let directory = TempDir::new().unwrap();
    let host = Host::new(directory.path(), None);
    host.try_append((0..size).map(entry).collect()).unwrap();
    (directory, host)
}

#[test]
fn an_entry_names_its_submitter_and_has_salts_of_its_own() {
    let (_directory, host) = log_of(0);
    let entries = host.try_append(vec![entry(0)]).unwrap();
    assert_eq!(entries[0].submitter_key_hash, Digest::of("key"));

    let receipt = host.issue("");
    let mut run = host.launch(&receipt, "agent");
    host.allow(&mut run, ["file:///work/same:write"; 2]);
    let lines = host.export(Subject::Session(run.id), &["resource"], None).unwrap();
    let salts = lines.iter().filter(|line| line.contains("/work/same"));
    let salts =
        salts.map(|line| json::parse(line).unwrap()["record"]["disclosed"][0]["salt"].clone());
    let salts = Vec::from_iter(salts);
    assert!(matches!(&salts[..], [one, other] if one.is_string() && one != other), "{salts:?}");
}

fn database(directory: &Path) -> Connection {
    Connection::open(directory.join(LOG_FILE)).unwrap()
}

/// The definition in section 2.1 of RFC 6962.
fn root_of(leaves: &[String]) -> Digest {
    match leaves {
        [] => Digest::of(""),
        [leaf] => Digest::of([&[0], leaf.as_bytes()].concat()),
        _ => {
            let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
            Digest::of([&[1][..], &root_of(left).0, &root_of(right).0].concat())
        }
    }
}

#[test]
fn entries_are_chained_and_rooted_across_reopening() {
    let (directory, _) = log_of(0);
    let mut leaves: Vec<String> = Vec::new();
    for number in 0..20 {
        let host = Host::new(directory.path(), None);
        assert_eq!(host.log.verify().unwrap().root_hash, root_of(&leaves));
        let appended = host.try_append(vec![entry(number)]).unwrap();
        assert_eq!(appended[0].sequence, u64::from(number));
        assert_eq!(appended[0].previous_hash, leaves.last().map_or(Digest([0; 32]), Digest::of));
        leaves.push(json::canonical(&json::value(&appended[0])));
    }
}

#[test]
fn an_anchor_proves_its_entry_and_no_other() {
    let (_directory, Host { log, .. }) = log_of(13);
    for number in 0..13 {
        let record = log.find(Event::RECEIPT, Digest::of(number.to_string())).unwrap().unwrap();
        let mut anchor = log.anchor(record.entry).unwrap();
        assert_eq!((anchor.entry.sequence, anchor.head.tree_size), (number, 13));
        assert!(merkle::proves_anchor(&anchor));
        anchor.entry.delegation_id = None;
        assert!(!merkle::proves_anchor(&anchor));
    }
    assert!(log.find(Event::REVOCATION, Digest::of("0")).unwrap().is_none());
}

#[test]
fn each_checkpoint_is_signed_and_extends_the_earlier_ones_of_its_own_log() {
    let ((_one, host), (_other, fork)) = (log_of(9), log_of(9));
    let head = |host: &Host, size| {
        let note = host.log.checkpoint(size, &host.log_key).unwrap().note;
        host.log_key.verifier().open(&note).unwrap()
    };
    for size in 1..=9 {
        for from in 1..=size {
            let proof = host.log.prove_consistency(from, size).unwrap();
            assert!(merkle::proves_consistency(&proof, head(&host, from), head(&host, size)));
            assert!(!merkle::proves_consistency(&proof, head(&fork, from), head(&host, size)));
        }
    }
    let note = host.log.checkpoint(9, &host.log_key).unwrap().note;
    assert_eq!(fork.log_key.verifier().open(&note), None);
    assert_eq!(host.log_key.verifier().open(&note.replace("\n9\n", "\n8\n")), None);
    for (from, size) in [(0, 9), (5, 4), (1, 10), (u64::MAX, u64::MAX)] {
        assert!(matches!(host.log.prove_consistency(from, size), Err(Error::NotFound(_))));
    }
    for (sequence, size) in [(9, 9), (0, 0), (0, u64::MAX)] {
        assert!(matches!(host.log.prove_inclusion(sequence, size), Err(Error::NotFound(_))));
    }
}

#[test]
fn reading_selects_by_position_user_session_and_receipt() {
    let (_directory, host) = log_of(12);
    let mut run = host.launch(&host.issue(""), "agent");
    host.append(entry(1));
    host.allow(&mut run, ["file:///work/a:write"]);
    let read = |query, uid| -> Vec<u64> {
        host.log.read(&query, uid).unwrap().iter().map(|record| record.entry.sequence).collect()
    };
    assert_eq!(read(LogQuery { from: 7, ..LogQuery::default() }, Some(1)), [7, 9, 11, 14]);
    assert_eq!(read(LogQuery { session: Some(run.id), ..LogQuery::default() }, None), [13, 15]);
    assert_eq!(read(LogQuery { receipt: Some(Digest::of("5")), ..LogQuery::default() }, None), [5]);
    assert!(read(LogQuery { from: u64::MAX, ..LogQuery::default() }, None).is_empty());
}

#[test]
fn tampering_is_found_and_named() {
    for (change, expected) in [
        ("DELETE FROM entries WHERE sequence = 3", "entry 3 is missing"),
        ("DELETE FROM entries WHERE sequence = 17", "entry 17 is missing"),
        (
            "DELETE FROM entries WHERE sequence = 17; DELETE FROM hashes WHERE position >= 32",
            "entry 17 is missing",
        ),
        (
            "UPDATE entries SET payload = payload || ' ' WHERE sequence = 2",
            "entry 2 does not match",
        ),
        ("UPDATE entries SET kind = 'end' WHERE sequence = 4", "entry 4 is filed under"),
        (
            "UPDATE entries SET entry = replace(entry, 'simulated', 'real') WHERE sequence = 17",
            "entry 17 is not the one",
        ),
        (
            "UPDATE entries SET acta = replace(acta, 'deny', 'allow') WHERE kind = 'denial'",
            "entry 7 does not match its Acta",
        ),
        (
            "UPDATE entries SET acta = replace(acta, 'session.launch', 'other') WHERE sequence = 2",
            "entry 2 does not match its Acta",
        ),
    ] {
        let scene = Scene::new();
        let database = database(&scene.host.directory);
        assert!(database.execute_batch(change).unwrap_err().to_string().contains("append-only"));
        database
            .execute_batch("DROP TRIGGER entries_stay; DROP TRIGGER entries_do_not_change")
            .unwrap();
        database.execute_batch(change).unwrap();
        let error = scene.host.log.verify().unwrap_err().to_string();
        assert!(error.starts_with(expected), "{change}: {error}");
    }
}

fn from_fixture(dump: &str) -> (TempDir, Host) {
    let directory = TempDir::new().unwrap();
    database(directory.path()).execute_batch(dump).unwrap();
    let host = Host::new(directory.path(), None);
    (directory, host)
}

fn kinds(log: &Ledger) -> String {
    let records = log.read(&LogQuery::default(), None).unwrap();
    Vec::from_iter(records.iter().map(|record| record.payload.event.kind())).join(" ")
}

#[test]
fn a_log_of_schema_1_is_migrated_whole_and_goes_on() {
    let (_directory, host) = from_fixture(include_str!("../fixtures/schema-1.sql"));
    let old = host.log.verify().unwrap();
    assert_eq!(
        old.root_hash.hex(),
        "7d90c0241fde040eb49883d4a4195b77ddc94b20b5b56108c26aafd7806ac4a8"
    );
    assert_eq!(
        kinds(&host.log),
        "launch-refused receipt launch denial end revocation launch-refused"
    );
    let revoked = host.log.last().unwrap().unwrap().delegation_id.unwrap();
    assert!(merkle::proves_anchor(
        &host
            .log
            .anchor(host.log.find(Event::REVOCATION, revoked).unwrap().unwrap().entry)
            .unwrap()
    ));
    let error = host.export(Subject::Receipt(revoked), &[], None).unwrap_err();
    assert!(error.to_string().contains("a release that signed no entries"));

    host.refuse(Some(revoked), "later");
    assert_eq!(host.log.last().unwrap().unwrap().action.unwrap().index, 0);
    let proof = host.log.prove_consistency(7, 8).unwrap();
    assert!(merkle::proves_consistency(&proof, old, host.log.verify().unwrap()));
}

#[test]
fn a_later_schema_is_refused() {
    let (directory, _) = log_of(1);
    database(directory.path()).execute_batch("PRAGMA user_version = 4").unwrap();
    for open in [Ledger::open, Ledger::open_reader] {
        let error = open(&directory.path().join(LOG_FILE)).err().unwrap().to_string();
        assert_eq!(error, "its schema is version 4, and this release has version 3; upgrade drp");
    }
}
