//! The log, through its public interface and by tampering with its file.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::path::PathBuf;

use drp_ledger::{Error, Ledger, NewEntry, merkle};
use drp_protocol::api::LogQuery;
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::log::Event;
use jiff::Timestamp;
use tempfile::TempDir;

fn entry(number: u32) -> NewEntry {
    NewEntry {
        delegation_id: Some(Digest::of(number.to_string())),
        session_id: Some(format!("s{}", number % 3)),
        submitter: Digest::of("key"),
        uid: number % 2,
        event: Event::Receipt { receipt: number.into() },
    }
}

fn log_of(size: u32) -> (TempDir, PathBuf, Ledger) {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("log.db");
    let mut ledger = Ledger::open(&path).unwrap();
    ledger.append((0..size).map(entry).collect(), "simulated", Timestamp::UNIX_EPOCH).unwrap();
    (directory, path, ledger)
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
    let (_directory, path, _) = log_of(0);
    let mut leaves: Vec<String> = Vec::new();
    for number in 0..20 {
        let mut ledger = Ledger::open(&path).unwrap();
        assert_eq!(ledger.verify().unwrap().root_hash, root_of(&leaves));
        let appended =
            ledger.append(vec![entry(number)], "simulated", Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!(appended[0].sequence, u64::from(number));
        assert_eq!(appended[0].previous_hash, leaves.last().map_or(Digest([0; 32]), Digest::of));
        leaves.push(json::canonical(&json::value(&appended[0])));
    }
}

#[test]
fn an_anchor_proves_its_entry_and_no_other() {
    let (_directory, _, ledger) = log_of(13);
    for number in 0..13 {
        let record = ledger.find(Event::RECEIPT, Digest::of(number.to_string())).unwrap().unwrap();
        let mut anchor = ledger.anchor(record.entry).unwrap();
        assert_eq!((anchor.entry.sequence, anchor.head.tree_size), (number, 13));
        assert!(merkle::proves_anchor(&anchor));
        anchor.entry.delegation_id = None;
        assert!(!merkle::proves_anchor(&anchor));
    }
    assert!(ledger.find(Event::REVOCATION, Digest::of("0")).unwrap().is_none());
}

#[test]
fn reading_selects_by_position_user_session_and_receipt() {
    let (_directory, _, ledger) = log_of(12);
    let read = |query, uid| -> Vec<u64> {
        ledger.read(&query, uid).unwrap().iter().map(|record| record.entry.sequence).collect()
    };
    assert_eq!(read(LogQuery { from: 7, ..LogQuery::default() }, Some(1)), [7, 9, 11]);
    assert_eq!(
        read(LogQuery { session: Some("s1".into()), ..LogQuery::default() }, None),
        [1, 4, 7, 10]
    );
    assert_eq!(read(LogQuery { receipt: Some(Digest::of("5")), ..LogQuery::default() }, None), [5]);
    assert!(read(LogQuery { from: u64::MAX, ..LogQuery::default() }, None).is_empty());
}

#[test]
fn tampering_is_found_and_named() {
    for (change, expected) in [
        ("DELETE FROM entries WHERE sequence = 3", "entry 3 is missing"),
        ("DELETE FROM entries WHERE sequence = 6", "entry 6 is missing"),
        (
            "UPDATE entries SET payload = payload || ' ' WHERE sequence = 2",
            "entry 2 does not match",
        ),
        ("UPDATE entries SET kind = 'end' WHERE sequence = 4", "entry 4 is filed under"),
        (
            "UPDATE entries SET entry = replace(entry, '1970', '1971') WHERE sequence = 6",
            "entry 6 is not the one",
        ),
    ] {
        let (_directory, path, ledger) = log_of(7);
        let database = rusqlite::Connection::open(path).unwrap();
        assert!(database.execute(change, []).unwrap_err().to_string().contains("append-only"));
        database
            .execute_batch("DROP TRIGGER entries_stay; DROP TRIGGER entries_do_not_change")
            .unwrap();
        database.execute(change, []).unwrap();
        let error = ledger.verify().unwrap_err().to_string();
        assert!(error.starts_with(expected), "{change}: {error}");
    }
}

#[test]
fn a_later_schema_is_refused() {
    let (_directory, path, _) = log_of(1);
    rusqlite::Connection::open(&path).unwrap().execute_batch("PRAGMA user_version = 2").unwrap();
    assert!(matches!(Ledger::open(&path), Err(Error::Schema(2))));
}
