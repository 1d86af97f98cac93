//! Delegation: the comparison of scopes against brute force, and the rules of a chain.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::collections::HashMap;
use std::convert::Infallible;

use drp_protocol::delegation::{self, Comparison, compare};
use drp_protocol::digest::Digest;
use drp_protocol::enforcer::{EnforcerKind, Enforcers};
use drp_protocol::keys::SigningKey;
use drp_protocol::reason::Reason;
use drp_protocol::receipt::{
    Limits, MAX_INSTRUCTIONS, Receipt, Scope, Terms, TimeWindow, sign_body,
};
use drp_protocol::revocation::{self, Known, Revocation};
use drp_protocol::scope::{Action, Rules};
use drp_protocol::signed::Signed;
use drp_protocol::verify::{Facts, verify};
use drp_protocol::version::V1;
use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};

fn rules<S: AsRef<str>>(texts: impl IntoIterator<Item = S>) -> Rules {
    let mut rules = Rules::default();
    for text in texts {
        match text.as_ref() {
            text if text.starts_with("deny:") => rules.boundaries.push(text.parse().unwrap()),
            text => rules.grants.push(text.parse().unwrap()),
        }
    }
    rules
}

/// Holds `compare` against the rules themselves, tried one by one on every action of `universe`.
fn against_brute_force(
    seed: u64,
    universe: &[String],
    rule: impl Fn(&mut Rng) -> (String, &'static str),
) {
    let universe = Vec::from_iter(universe.iter().map(|action| action.parse::<Action>().unwrap()));
    let (mut random, mut outcomes) = (Rng::with_seed(seed), HashMap::new());
    for _ in 0..400 {
        let one = |random: &mut Rng| match (rule(random), random.u8(..6)) {
            ((resource, verb), 0) => format!("deny:{verb}:{resource}"),
            ((resource, verb), _) => format!("{resource}:{verb}"),
        };
        // Scopes that have nothing in common would hardly ever be subsets.
        let parent = Vec::from_iter((0..random.usize(1..6)).map(|_| one(&mut random)));
        let mut child = Vec::from_iter(parent.iter().filter(|_| random.u8(..4) > 0).cloned());
        child.extend((0..random.usize(..2)).map(|_| one(&mut random)));
        let (above, below) = (rules(&parent), rules(&child));
        let judge = |action: &Action| {
            let [(parent_grants, parent_denies), (child_grants, child_denies)] = [&above, &below]
                .map(|rules| {
                    (rules.grant_for(action).is_some(), rules.boundary_for(action).is_some())
                });
            match (parent_grants && !parent_denies, child_grants && !child_denies) {
                (false, true) => 3,
                _ if parent_denies && !child_denies => 2,
                (true, false) => 1,
                _ => 0,
            }
        };
        let found = compare(&above, &below).unwrap();
        let (rank, witness) = match &found {
            Comparison::Equal => (0, None),
            Comparison::Narrower(action) => (1, Some(action)),
            Comparison::Unbounded(action) => (2, Some(action)),
            Comparison::Wider(action) => (3, Some(action)),
        };
        // Nothing is worse than what was found, and that is real.
        assert!(
            universe.iter().all(|action| judge(action) <= rank),
            "{parent:?} {child:?}: {found:?}"
        );
        let witness = witness.map(|action| action.replace('?', "other").parse::<Action>().unwrap());
        assert_eq!(
            witness.map_or(0, |action| judge(&action)),
            rank,
            "{parent:?} {child:?}: {found:?}"
        );
        *outcomes.entry(rank).or_insert(0) += 1;
    }
    assert!((0..4).all(|rank| outcomes[&rank] >= 10), "{outcomes:?}");
}

fn paths(depth: usize) -> Vec<String> {
    let longer =
        |path: &String| ["a", "b", "c", "ab", "ba", "aab"].map(|name| format!("{path}/{name}"));
    let levels = std::iter::successors(Some(vec![String::new()]), |level| {
        Some(level.iter().flat_map(longer).collect())
    });
    levels.skip(1).take(depth).flatten().collect()
}

fn glob(random: &mut Rng) -> String {
    (0..random.usize(1..4))
        .map(|_| {
            format!("/{}", random.choice(["a", "b", "ab", "*", "a*", "*b", "**", "**"]).unwrap())
        })
        .collect()
}

#[test]
fn paths_agree_with_brute_force() {
    let universe = paths(3)
        .into_iter()
        .flat_map(|path| ["read", "write"].map(|verb| format!("file://{path}:{verb}")));
    against_brute_force(1, &Vec::from_iter(universe), |random| {
        (format!("file://{}", glob(random)), random.choice(["read", "write"]).unwrap())
    });
}

#[test]
fn applications_agree_with_brute_force() {
    let universe = paths(3)
        .into_iter()
        .flat_map(|path| ["call", "list"].map(|verb| format!("mcp:/{path}:{verb}")));
    against_brute_force(2, &Vec::from_iter(universe), |random| {
        (format!("mcp:/{}", glob(random)), random.choice(["call", "list"]).unwrap())
    });
}

#[test]
fn peers_agree_with_brute_force() {
    let names = [
        "a.test",
        "b.a.test",
        "c.a.test",
        "d.b.a.test",
        "other.test",
        "127.0.0.1",
        "127.0.0.2",
        "[::1]",
        "[fd00::1]",
        "[2001:db8::1]",
    ];
    let hosts = (0..9).map(|last| format!("10.0.0.{last}")).chain(names.map(str::to_owned));
    let universe =
        hosts.flat_map(|host| (79..86).map(move |port| format!("tcp://{host}:{port}:connect")));
    against_brute_force(3, &Vec::from_iter(universe), |random| {
        let hosts = [
            "*",
            "10.0.0.0/29",
            "10.0.0.0/30",
            "10.0.0.4/30",
            "10.0.0.5",
            "a.test",
            "*.a.test",
            "b.a.test",
            "*.b.a.test",
            "localhost",
            "[fd00::]/8",
        ];
        let ports = ["*", "80", "80-82", "83-84", "80-84"];
        (
            format!("tcp://{}:{}", random.choice(hosts).unwrap(), random.choice(ports).unwrap()),
            "connect",
        )
    });
}

#[test]
fn scopes_are_compared_by_meaning_and_not_by_string() {
    let digest = Digest::of("").to_string();
    let cases = [
        ("file:///a/**:read", "file:///a:read file:///a/*/**:read", "Equal"),
        (
            "tcp://10.0.0.0/8:80-81:connect",
            "tcp://10.0.0.0/9:80-81:connect tcp://10.128.0.0/9:80:connect tcp://10.128.0.0/9:81:connect",
            "Equal",
        ),
        ("tcp://*:443:connect", "tcp://*.a.test:443:connect", "Narrower"),
        ("tcp://*.a.test:443:connect", "tcp://a.test:443:connect", "Wider"),
        ("tcp://*:443:connect", "udp://*:443:connect", "Wider"),
        (
            "file:///t/**:read file:///t/**:write file:///t/**:delete deny:read:file:///**/.env",
            "file:///t/*:create deny:read:file:///**/.env",
            "Narrower",
        ),
        ("file:///t/*:create", "file:///t/a*:create", "Narrower"),
        ("file:///t/*:create", "file:///t/a:read", "Wider"),
        ("file:///t/*:create", "file:///t/a/*:create", "Wider"),
        ("file:///t/**:read deny:create:file:///x/**", "file:///t/a:read", "Unbounded"),
        (
            "file:///t/**:read deny:read:file:///x/*",
            "file:///t/a:read deny:*:file:///x/**",
            "Narrower",
        ),
        ("file:///usr/**:run", &digest, "Wider"),
    ];
    for (parent, child, expected) in cases {
        let found = compare(&rules(parent.split(' ')), &rules(child.split(' '))).unwrap();
        assert!(format!("{found:?}").starts_with(expected), "{parent} / {child}: {found:?}");
    }
}

/// The user's receipt and two under it, with the keys that signed them and one more.
fn chain() -> ([Receipt; 3], [SigningKey; 4]) {
    let keys = [(); 4].map(|()| SigningKey::generate().unwrap());
    let sign = |body: Value, key: &SigningKey| {
        Receipt::parse(&sign_body(body, key).unwrap().to_string()).unwrap()
    };
    let root = sign(terms(0, &keys).body(&keys[0].public()), &keys[0]);
    let under = |parent: &Receipt, depth: usize| {
        sign(
            delegation::body(parent, &terms(depth, &keys), &keys[depth].public()).unwrap(),
            &keys[depth],
        )
    };
    let child = under(&root, 1);
    let grandchild = under(&child, 2);
    ([root, child, grandchild], keys)
}

fn at(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap()
}

fn terms(depth: usize, keys: &[SigningKey]) -> Terms {
    Terms {
        scope: Scope {
            reads: vec![format!("file://{}/**:read", "/a".repeat(depth))],
            ..Scope::default()
        },
        boundaries: vec!["deny:*:file:///**/.env".to_owned()],
        window: TimeWindow { not_before: at(100), not_after: at(200) },
        instructions: String::new(),
        limits: Limits { processes: 10.try_into().ok(), memory_bytes: None },
        temporary_directory: None,
        tee: None,
        model: None,
        tools: Some(Default::default()),
        delegatee: keys.get(depth + 1).map(SigningKey::public),
    }
}

#[test]
fn verification_walks_to_a_trusted_root_and_each_hop_narrows() {
    let ([root, child, grandchild], keys) = chain();
    let check = |text: String, trusted: usize| {
        let facts = Facts { revocation: None, trusted: &[keys[trusted].public()], now: at(150) };
        Receipt::parse(&text)
            .and_then(|receipt| verify(&receipt, &facts).map(drop))
            .err()
            .map(|refused| refused.reason)
    };
    assert_eq!(check(grandchild.to_json().to_string(), 0), None);
    assert_eq!(check(grandchild.to_json().to_string(), 2), Some(Reason::UntrustedSigner));
    let too_deep = delegation::body(&grandchild, &terms(3, &keys), &keys[3].public());
    assert_eq!(too_deep.unwrap_err().reason, Reason::MaxDepthExceeded);

    let resigned = |receipt: &Receipt, pointer: &str, value: Value, key: &SigningKey| {
        let mut body = receipt.to_json();
        body.as_object_mut()
            .unwrap()
            .retain(|name, _| name != "signature" && name != "delegationId");
        *body.pointer_mut(pointer).unwrap() = value;
        sign_body(body, key).unwrap()
    };
    for (pointer, value, key, reason) in [
        ("/scope/reads/0", json!("file:///b/**:read"), 2, Reason::ParentScopeViolation),
        (
            "/scope/reads",
            json!(["file:///a:read", "file:///a/*/**:read"]),
            2,
            Reason::ScopeNotStrictSubset,
        ),
        ("/boundaries/0", json!("deny:read:file:///**/.env"), 2, Reason::ParentScopeViolation),
        ("/timeWindow/notAfter", json!(at(201)), 2, Reason::ParentScopeViolation),
        ("/timeWindow/notBefore", json!(at(99)), 2, Reason::ParentScopeViolation),
        ("/toolPolicy/blockThreshold", json!(99), 2, Reason::ParentScopeViolation),
        ("/limits", json!({}), 2, Reason::ParentScopeViolation),
        ("/limits/processes", json!(11), 2, Reason::ParentScopeViolation),
        ("/signerPublicKey", json!(keys[1].public()), 1, Reason::ParentScopeViolation),
        (
            "/parentReceipt/parentReceipt/operatorInstructions",
            json!("Other."),
            2,
            Reason::InvalidSignature,
        ),
        ("/parentReceiptId", json!(root.id()), 2, Reason::MalformedReceipt),
        ("/depth", json!(1), 2, Reason::MalformedReceipt),
        ("/depth", json!(3), 2, Reason::MaxDepthExceeded),
    ] {
        assert_eq!(
            check(resigned(&grandchild, pointer, value, &keys[key]).to_string(), 0),
            Some(reason),
            "{pointer}"
        );
    }

    // A hop that widens is found even below one that narrows it again.
    let wide = resigned(&child, "/boundaries/0", json!("deny:*:file:///x"), &keys[1]);
    let below = delegation::body(
        &Receipt::parse(&wide.to_string()).unwrap(),
        &Terms { boundaries: vec!["deny:*:file:///x".into()], ..terms(2, &keys) },
        &keys[2].public(),
    );
    assert_eq!(
        check(sign_body(below.unwrap(), &keys[2]).unwrap().to_string(), 0),
        Some(Reason::ParentScopeViolation)
    );
}

#[test]
fn a_child_accepts_only_enforcers_that_its_parent_does() {
    use EnforcerKind::{Bpf, Landlock};
    let check = |parent: &[EnforcerKind], child: &[EnforcerKind], depth| {
        let [parent, child] = [(0, parent), (depth, child)].map(|(depth, kinds)| {
            let mut terms = terms(depth, &[]);
            terms.scope.enforcers = Enforcers::of(kinds);
            terms
        });
        delegation::check_narrows(&parent, &child).err().map(|refused| refused.reason)
    };
    let (absent, both): (&[_], &[_]) = (&[], &[Bpf, Landlock]);
    for (parent, child) in
        [(absent, &[Bpf][..]), (&[Bpf], absent), (both, absent), (both, &[Landlock]), (both, both)]
    {
        assert_eq!(check(parent, child, 1), None, "{parent:?} {child:?}");
    }
    for (parent, child) in
        [(absent, both), (absent, &[Landlock]), (&[Landlock], absent), (&[Landlock], both)]
    {
        assert_eq!(check(parent, child, 1), Some(Reason::ParentScopeViolation), "{child:?}");
    }
    // Accepting fewer enforcers does not make up for granting the same.
    assert_eq!(check(both, &[Bpf], 0), Some(Reason::ScopeNotStrictSubset));
}

#[test]
fn a_revocation_reaches_down_only_by_a_cascade_or_to_what_was_not_yet_anchored() {
    let (receipts, keys) = chain();
    let record = |depth: usize, cascade: bool, key: usize| {
        let body = Revocation {
            version: V1,
            revokes: receipts[depth].id(),
            reason: String::new(),
            revoked_at: at(150),
            cascade,
        };
        Signed::new(body, &keys[key]).unwrap()
    };
    let may_sign = |key| revocation::verify(&record(1, false, key), &receipts[1]).is_ok();
    assert_eq!([0, 1, 2].map(may_sign), [true, true, false]);
    assert_eq!(
        [false, true]
            .map(|cascade| revocation::verify(&record(0, cascade, 0), &receipts[2]).is_ok()),
        [false, true]
    );
    assert!(revocation::verify(&record(0, true, 1), &receipts[2]).is_err());

    let revoked = |depth: usize, cascade: bool, anchored: usize| {
        let look_up = |id: Digest| {
            let is_anchored = receipts[..anchored].iter().any(|receipt| receipt.id() == id);
            Ok::<_, Infallible>(Known {
                is_anchored,
                revocation: (id == receipts[depth].id()).then(|| record(depth, cascade, 0)),
            })
        };
        receipts.each_ref().map(|receipt| revocation::holding(receipt, look_up).unwrap().is_some())
    };
    assert_eq!(revoked(0, true, 3), [true; 3]);
    assert_eq!(revoked(1, true, 3), [false, true, true]);
    assert_eq!(revoked(0, false, 2), [true, false, false]);
    assert_eq!(revoked(0, false, 1), [true; 3]);
}

#[test]
fn long_instructions_anywhere_in_a_chain_stop_delegation() {
    let ([root, ..], keys) = chain();
    let long =
        |depth| Terms { instructions: "x".repeat(MAX_INSTRUCTIONS + 1), ..terms(depth, &keys) };
    let sign = |body, key| Receipt::parse(&sign_body(body, key).unwrap().to_string()).unwrap();
    let long_root = sign(long(0).body(&keys[0].public()), &keys[0]);
    for (parent, child) in [(&root, long(1)), (&long_root, terms(1, &keys))] {
        let refused = delegation::body(parent, &child, &keys[1].public()).unwrap_err();
        assert!(refused.message.contains("the limit is 1 MiB"), "{refused}");

        let mut body = child.body(&keys[1].public());
        body["depth"] = json!(1);
        body["parentReceiptId"] = json!(parent.id());
        body["parentReceipt"] = parent.to_json();
        let facts =
            Facts { revocation: None, trusted: &[keys[0].public()], now: child.window.not_before };
        assert_eq!(verify(&sign(body, &keys[1]), &facts).unwrap_err(), refused);
    }
}
