//! Bundles that were changed after they left the host.

use drp_ledger::bundle::verify::Kind;
use drp_protocol::{json, merkle};
use serde_json::{Value, json};

use crate::scene::{Scene, assert_fault, audit};

/// The lines that hold entries, each with the entry's position in the log.
fn entries(lines: &[String]) -> Vec<(usize, u64)> {
    let sequence =
        |line: &String| json::parse(line).unwrap()["record"]["entry"]["sequence"].as_u64();
    let found: Vec<_> =
        lines.iter().enumerate().filter_map(|(at, line)| Some((at, sequence(line)?))).collect();
    assert_eq!(found.len(), 14);
    found
}

/// The JSON pointer of every string, number and truth value.
fn scalars(value: &Value, pointer: String) -> Vec<String> {
    let below = |(name, inner): (String, &Value)| scalars(inner, format!("{pointer}/{name}"));
    match value {
        Value::Object(members) => {
            members.iter().map(|(name, inner)| (name.clone(), inner)).flat_map(below).collect()
        }
        Value::Array(elements) => {
            (0..).map(|index: u32| index.to_string()).zip(elements).flat_map(below).collect()
        }
        _ => vec![pointer],
    }
}

/// Another value of the same form.
fn altered(value: &Value) -> Value {
    match value {
        Value::String(text) => {
            let at = text.char_indices().map(|(at, _)| at).nth(text.chars().count() / 2).unwrap();
            let (head, mut tail) = (&text[..at], text[at..].chars());
            json!(format!(
                "{head}{}{}",
                if tail.next() == Some('1') { '2' } else { '1' },
                tail.as_str()
            ))
        }
        Value::Number(number) => json!(number.as_u64().unwrap() + 1),
        other => json!(*other != true),
    }
}

#[test]
fn an_edit_of_any_value_is_found_and_its_entry_is_named() {
    let scene = Scene::new();
    let (lines, trust, mut edits) = (scene.bundle(), scene.host.trust(), 0);
    let entries = entries(&lines);
    for (at, line) in lines.iter().enumerate() {
        let original = json::parse(line).unwrap();
        for pointer in &scalars(&original, String::new()) {
            let (mut edited, mut changed) = (original.clone(), lines.clone());
            let value = edited.pointer_mut(pointer).unwrap();
            *value = altered(value);
            changed[at] = edited.to_string();
            let fault = audit(&changed, &trust).fault;
            assert!(fault.is_some(), "line {at}, {pointer}");
            if let Some(&(_, sequence)) = entries.iter().find(|(line, _)| *line == at) {
                let fault = fault.unwrap();
                assert!(
                    fault.sequence == Some(sequence) && !fault.kind.is_undecidable(),
                    "line {at}, {pointer}: {fault}"
                );
            }
            edits += 1;
        }
    }
    assert!(edits > 700, "{edits}");
}

#[test]
fn an_entry_that_is_dropped_repeated_moved_or_garbled_is_named() {
    let scene = Scene::new();
    let (lines, trust) = (scene.bundle(), scene.host.trust());
    let entries = entries(&lines);
    for (place, &(at, sequence)) in entries.iter().enumerate() {
        let found = |kind: Kind, change: &dyn Fn(&mut Vec<String>)| {
            let mut changed = lines.clone();
            change(&mut changed);
            assert_fault(audit(&changed, &trust), kind, &format!("entry {sequence} "));
        };
        found(Kind::EntryMissing, &|lines| drop(lines.remove(at)));
        found(Kind::EntryReordered, &|lines| lines.insert(at, lines[at].clone()));
        found(Kind::EntryEdited, &|lines| lines[at].truncate(100));
        found(Kind::CutOff, &|lines| lines.truncate(at));
        for &(later, _) in entries[place + 1..].iter().step_by(4) {
            found(Kind::EntryReordered, &|lines| lines.swap(at, later));
        }
    }
    for length in 0..lines.len() {
        assert!(audit(&lines[..length], &trust).fault.is_some(), "{length}");
    }
}

/// Someone who knows the format puts the entry's hash in its place, so that every root still holds.
#[test]
fn an_entry_that_is_passed_off_as_a_strangers_is_missed() {
    let scene = Scene::new();
    let (lines, trust) = (scene.bundle(), scene.host.trust());
    for (at, sequence) in entries(&lines) {
        let entry = json::canonical(&json::parse(&lines[at]).unwrap()["record"]["entry"]);
        let mut changed = lines.clone();
        changed[at] =
            json!({"skip": {"from": sequence, "to": sequence + 1, "roots": [merkle::leaf_hash(entry.as_bytes())]}})
                .to_string();
        let (kind, words) = match sequence {
            1 => (Kind::EntryMissing, "entry 1 is missing; it anchors".to_owned()),
            14 => (Kind::EntryMissing, "entry 14 is missing; it revokes".to_owned()),
            12 | 15 | 16 => (Kind::CutOff, format!("entry {sequence} is cut off")),
            2 | 3 | 4 | 7 | 11 => {
                (Kind::EntryMissing, format!("of session {} is missing", scene.sessions[0]))
            }
            _ => (Kind::EntryMissing, format!("of session {} is missing", scene.sessions[1])),
        };
        assert_fault(audit(&changed, &trust), kind, &words);
    }
}

#[test]
fn a_timestamp_holds_for_its_own_checkpoint_alone() {
    let scene = Scene::new();
    let mut lines = scene.bundle();
    let at =
        Vec::from_iter((0..lines.len()).filter(|&at| lines[at].starts_with("{\"checkpoint\"")));
    let [mut first, second] = [0, 1].map(|which| json::parse(&lines[at[which]]).unwrap());
    first["checkpoint"]["timestampToken"] = second["checkpoint"]["timestampToken"].clone();
    lines[at[0]] = first.to_string();
    assert_fault(
        audit(&lines, &scene.host.trust()),
        Kind::TimestampInvalid,
        "checkpoint at 7 entries",
    );
}

#[test]
fn nothing_may_follow_the_last_checkpoint_and_a_later_format_is_named() {
    let scene = Scene::new();
    let (mut lines, trust) = (scene.bundle(), scene.host.trust());
    lines.push(lines[3].clone());
    assert_fault(audit(&lines, &trust), Kind::EntryReordered, "goes on after");
    lines[0] = lines[0].replace(r#""version":"1""#, r#""version":"2""#);
    assert_fault(audit(&lines, &trust), Kind::Unreadable, "version \"2\" is not supported");
}
