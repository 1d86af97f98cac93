//! Which actions a policy gates, and which policies cannot be enforced.

use drp_protocol::ep::{Approvals, Gates, Piece, Policy};
use drp_protocol::json;
use drp_protocol::receipt::Scope;
use serde_json::{Value, json};

fn policy(changes: Value) -> Policy {
    let mut policy = json::value(crate::test_approvers().policy);
    policy.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    serde_json::from_value(policy).unwrap()
}

fn gates(policies: Vec<Policy>) -> Result<Gates, String> {
    let approvals = Approvals {
        policies: policies.into_iter().map(Into::into).collect(),
        ..crate::test_approvers().approvals()
    };
    Gates::of(&Scope { approvals: Some(approvals), ..Scope::default() })
        .map_err(|refused| refused.message)
}

fn on_wires(when: Value) -> Value {
    json!([{"id": "wires", "entry": "mcp://bank/*:call", "when": when}])
}

fn is_gated(condition: Value, payload: Value) -> bool {
    let gates = gates(vec![policy(json!({"rules": on_wires(json!([condition]))}))]).unwrap();
    gates.gate(&"mcp://bank/wire:call".parse().unwrap(), Some(&payload)).is_some()
}

#[test]
fn an_amount_escapes_only_if_it_is_plainly_below_the_bound() {
    let large = |payload| is_gated(json!({"parameter": "/a/sum", "at_least": "1000.00"}), payload);
    for sum in [json!(999), json!(999.99), json!("999.99"), json!("-5"), json!("0.125")] {
        assert!(!large(json!({"a": {"sum": sum}})), "{sum}");
    }
    let unclear = ["1,000", "5.000", "1e9", "0x10", "010", " 5", "", "NaN", "٥"].map(Value::from);
    for sum in [json!(1000), json!(1e30), json!("1000"), json!(null), json!([1]), json!(true)]
        .into_iter()
        .chain(unclear)
    {
        assert!(large(json!({"a": {"sum": sum}})), "{sum}");
    }
    for payload in [
        json!({}),
        json!({"a": {"sum": 1, "SUM": 5000}}),
        json!({"a": {"sum": 1, "ſum": 5000}}),
        json!({"a": {"sum": 1}, "A": 1}),
    ] {
        assert!(large(payload.clone()), "{payload}");
    }
    let small =
        |sum: i64| is_gated(json!({"parameter": "/sum", "at_most": 0}), json!({"sum": sum}));
    assert_eq!([small(0), small(1)], [true, false]);
}

#[test]
fn lists_err_towards_asking() {
    for (value, on_list, off_list) in [
        (json!("prod"), true, false),
        (json!(" PROD"), true, true),
        (json!("test"), false, true),
        (json!(["prod"]), true, true),
    ] {
        let gated = |test: &str| {
            is_gated(json!({"parameter": "/env", test: ["prod"]}), json!({"env": value}))
        };
        assert_eq!([gated("one_of"), gated("not_one_of")], [on_list, off_list], "{value}");
    }
}

#[test]
fn of_several_policies_the_one_that_implies_the_others_applies() {
    let from = |sum: u64, count: u64| {
        let rules = on_wires(json!([{"parameter": "/sum", "at_least": sum}]));
        policy(
            json!({"policy_id": format!("from-{sum}@1"), "required_approvals": count, "rules": rules}),
        )
    };
    let gates = gates(vec![from(10, 1), from(100, 2)]).unwrap();
    let needed = |sum: u64| {
        let gated =
            gates.gate(&"mcp://bank/wire:call".parse().unwrap(), Some(&json!({"sum": sum})));
        gated.map(|gated| gated.policy.required_approvals)
    };
    assert_eq!([9, 10, 100].map(needed), [None, Some(1), Some(2)]);

    for stricter in [json!({"roles": ["cfo"]}), json!({"key_class": "A"})] {
        let mut large = json::value(from(100, 1));
        large.as_object_mut().unwrap().extend(stricter.as_object().unwrap().clone());
        let gates = self::gates(vec![from(10, 2), policy(large)]).unwrap();
        let has_rival = |sum: Value| {
            let action = "mcp://bank/wire:call".parse().unwrap();
            gates.gate(&action, Some(&json!({"sum": sum}))).unwrap().rival.is_some()
        };
        assert_eq!([json!(10), json!(100), json!("1e6")].map(has_rival), [false, true, true]);
    }
}

#[test]
fn what_would_not_be_enforced_is_named() {
    let rule = |entry: &str| json!({"rules": [{"id": "r", "entry": entry}]});
    for (changes, words) in [
        (json!({"policy_id": "wires"}), "ends in its version"),
        (json!({"roles": ["a b"]}), "a name has"),
        (json!({"roles": []}), "needs a role"),
        (json!({"required_approvals": 0}), "from 1 to 16"),
        (json!({"window_seconds": 604_801}), "from 1 to 604800"),
        (json!({"key_class": "C"}), "A or B"),
        (json!({"template": "Pay {amount}"}), "JSON Pointer"),
        (rule("file:///a"), "<resource>:<operation>"),
        (rule(&format!("sha256:{}", "0".repeat(64))), "by its place"),
        (rule("file:///a:create"), "is a `write`"),
        (rule("udp://a.test:1:connect"), "only for connecting over TCP"),
        (
            json!({"rules": [{"id": "r", "entry": "file:///a:read", "when": []}]}),
            "only a tool call",
        ),
        (json!({"rules": on_wires(json!([{"parameter": "sum", "at_least": 1}]))}), "JSON Pointer"),
        (json!({"rules": on_wires(json!([{"parameter": "/sum"}]))}), "a condition needs"),
        (
            json!({"rules": on_wires(json!([{"parameter": "/sum", "at_least": "1,000"}]))}),
            "a bound is",
        ),
        (
            json!({"rules": on_wires(json!([{"parameter": "/sum", "at_least": 0.5}]))}),
            "write it as a string",
        ),
    ] {
        let error = gates(vec![policy(changes)]).unwrap_err();
        assert!(error.contains(words), "{words}: {error}");
    }
    assert!(gates(vec![policy(json!({})); 2]).unwrap_err().contains("the same id"));
    let mut approvals = crate::test_approvers().approvals();
    approvals.policies[0].policy.required_approvals = 1;
    assert!(
        Gates::of(&Scope { approvals: Some(approvals), ..Scope::default() })
            .unwrap_err()
            .message
            .contains("`policyHash` pins")
    );
}

#[test]
fn a_template_keeps_the_initiators_values_apart_from_its_words() {
    let rendered =
        policy(json!({"template": "Pay {/to}{/none}."})).render(&json!({"to": "x\" {/to}"}));
    let (words, value) =
        (|text: &str| Piece::Words(text.into()), |text: &str| Piece::Value(text.into()));
    assert_eq!(
        rendered,
        [words("Pay "), value(r#""x\" {/to}""#), words(""), value("(missing)"), words(".")]
    );
}
