//! The `scope.enforcers` member.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::json;
use drp_protocol::receipt::Scope;
use serde_json::{Value, json};

fn written(enforcers: Option<Value>) -> Value {
    let mut scope = json!({"reads": [], "writes": [], "deletes": [], "executes": []});
    if let Some(enforcers) = enforcers {
        scope["enforcers"] = enforcers;
    }
    scope
}

#[test]
fn a_scope_accepts_what_it_lists_or_else_bpf_and_keeps_its_bytes() {
    for (enforcers, accepted) in [
        (None, [true, false]),
        (Some(json!(["bpf"])), [true, false]),
        (Some(json!(["landlock"])), [false, true]),
        (Some(json!(["landlock", "bpf"])), [true, true]),
    ] {
        let written = written(enforcers);
        let scope: Scope = serde_json::from_value(written.clone()).unwrap();
        assert_eq!(EnforcerKind::ALL.map(|kind| scope.accepts(kind)), accepted, "{written}");
        assert_eq!(json::canonical(&json::value(&scope)), json::canonical(&written));
    }
}

#[test]
fn a_list_that_is_empty_repeats_or_has_an_unknown_name_is_refused() {
    for (enforcers, words) in [
        (json!([]), "`enforcers` is empty"),
        (json!(["bpf", "landlock", "bpf"]), "names bpf twice"),
        (json!(["bpf", "Landlock"]), "unknown enforcer `Landlock`; choose bpf or landlock"),
        (json!([{"bpf": null}]), "expected a string"),
        (json!("bpf"), "expected a sequence"),
        (json!(null), "expected a sequence"),
    ] {
        let error = serde_json::from_value::<Scope>(written(Some(enforcers))).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn an_enforcer_has_one_name_in_json_and_in_text() {
    for kind in EnforcerKind::ALL {
        assert_eq!((json!(kind), kind.to_string().parse()), (json!(kind.name()), Ok(kind)));
    }
}
