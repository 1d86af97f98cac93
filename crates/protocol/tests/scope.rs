//! Scopes: their syntax, their limits, and the automaton against the plain reading of the rules.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::net::Ipv4Addr;

use drp_common::automaton::Table;
use drp_common::verdict::Refusal;
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::reason::Refused;
use drp_protocol::receipt::Scope;
use drp_protocol::scope::{Action, Entry, MAX_RULES, Rules};
use fastrand::Rng;

fn compile(rules: &[impl AsRef<str>]) -> Result<Compiled, Refused> {
    let (mut scope, mut boundaries) = (Scope::default(), Vec::new());
    for rule in rules.iter().map(AsRef::as_ref) {
        match rule.parse::<Entry>().ok().and_then(|entry| entry.class()) {
            _ if rule.starts_with("deny") => &mut boundaries,
            Some("reads") => &mut scope.reads,
            Some("deletes") => &mut scope.deletes,
            Some("executes") => &mut scope.executes,
            _ => &mut scope.writes,
        }
        .push(rule.to_owned());
    }
    Compiled::new(Rules::parse(&scope, &boundaries)?)
}

fn decide(compiled: &Compiled, action: &str) -> Result<(), Refusal> {
    compiled.decide(&action.parse().unwrap(), None)
}

fn assert_agrees_with_rules(compiled: &Compiled, action: &str) {
    let parsed: Action = action.parse().unwrap();
    let rules = compiled.rules();
    let expected = match (rules.grant_for(&parsed), rules.boundary_for(&parsed)) {
        (None, _) => Err(Refusal::NotInScope),
        (_, Some(_)) => Err(Refusal::Boundary),
        _ => Ok(()),
    };
    assert_eq!(decide(compiled, action), expected, "{action} under {rules:#?}");
}

fn path(rng: &mut Rng, names: &[&str], depth: usize) -> String {
    (0..rng.usize(1..=depth)).map(|_| format!("/{}", rng.choice(names).unwrap())).collect()
}

const NAMES: &[&str] = &["a", "b", "ab", "aba", ".e"];
const PATTERNS: &[&str] = &["a", "b", "ab", ".e", "*", "**", "**", "a*", "*a", "*b*", "a*a"];
const OPERATIONS: &[&str] = &["read", "write", "delete"];

fn file_rules(rng: &mut Rng) -> Compiled {
    let rule = |rng: &mut Rng| {
        let (pattern, operation) = (path(rng, PATTERNS, 3), rng.choice(OPERATIONS).unwrap());
        match rng.u8(..8) {
            0 => vec![format!("deny:*:file://{pattern}")],
            1 => vec![format!("deny:{operation}:file://{pattern}")],
            2..5 => OPERATIONS.iter().map(|all| format!("file://{pattern}/**:{all}")).collect(),
            _ => vec![format!("file://{pattern}:{operation}")],
        }
    };
    compile(&(0..rng.usize(1..8)).flat_map(|_| rule(rng)).collect::<Vec<_>>()).unwrap()
}

#[test]
fn the_automaton_agrees_with_the_rules_on_paths() {
    let rng = &mut Rng::with_seed(1);
    for _ in 0..300 {
        let compiled = file_rules(rng);
        for _ in 0..100 {
            let action =
                format!("file://{}:{}", path(rng, NAMES, 5), rng.choice(OPERATIONS).unwrap());
            assert_agrees_with_rules(&compiled, &action);
        }
    }
}

#[test]
fn the_automaton_agrees_with_the_rules_on_peers() {
    let rng = &mut Rng::with_seed(2);
    let address = |rng: &mut Rng| 0xc000_0200 + rng.u32(..1024);
    for _ in 0..200 {
        let peers = |rng: &mut Rng| {
            let (free, first) = (rng.u32(..11), rng.u16(..600));
            let block = Ipv4Addr::from(address(rng) >> free << free);
            format!("tcp://{block}/{}:{first}-{}", 32 - free, first + rng.u16(..600))
        };
        let rules =
            [peers(rng) + ":connect", peers(rng) + ":connect", format!("deny:*:{}", peers(rng))];
        let compiled = compile(&rules).unwrap();
        for _ in 0..100 {
            let peer =
                format!("tcp://{}:{}:connect", Ipv4Addr::from(address(rng)), rng.u16(..1200));
            assert_agrees_with_rules(&compiled, &peer);
        }
    }
}

#[test]
fn a_directory_that_may_be_renamed_carries_everything_below_it() {
    let rng = &mut Rng::with_seed(3);
    let mut between_different_states = 0;
    for _ in 0..300 {
        let compiled = file_rules(rng);
        let state = |path: &str| compiled.state_after(path.as_bytes()).unwrap();
        let verdict = |path: String| compiled.verdict(path.as_bytes()).unwrap();
        for _ in 0..20 {
            let (old, new) = (path(rng, NAMES, 2), path(rng, NAMES, 2));
            if compiled.cells().carries_contents(state(&old), state(&new)).unwrap() {
                between_different_states +=
                    u32::from(state(&format!("{old}/")) != state(&format!("{new}/")));
                for below in (0..30).map(|_| path(rng, NAMES, 3)) {
                    let (from, to) = (verdict(old.clone() + &below), verdict(new.clone() + &below));
                    assert!(
                        from.carries_to(to),
                        "{old} to {new}, {below}: {:#?}",
                        compiled.rules()
                    );
                }
            }
        }
    }
    assert!(between_different_states > 100, "{between_different_states}");
}

#[test]
fn peers_are_matched_by_family_transport_and_operation() {
    let compiled = compile(&[
        "tcp://localhost:80:connect",
        "udp://[2001:db8::]/33:*:connect",
        "tcp://[::]/0:22:connect",
        "tcp://*:443:connect",
        "tcp://*.Example.com:8443:connect",
        "deny:connect:tcp://[::ffff:192.0.2.9]:*",
        "deny:connect:tcp://localhost:443",
    ])
    .unwrap();
    for (peer, allowed) in [
        ("tcp://127.0.0.1:80:connect", true),
        ("tcp://[::1]:80:connect", true),
        ("tcp://[::ffff:127.0.0.1]:80:connect", true),
        ("tcp://0.0.0.0:80:connect", true),
        ("tcp://127.0.0.2:80:connect", false),
        ("udp://127.0.0.1:80:connect", false),
        ("tcp://127.0.0.1:80:listen", false),
        ("udp://[2001:db8:7fff::1]:53:connect", true),
        ("udp://[2001:db8:8000::1]:53:connect", false),
        ("tcp://192.0.2.1:22:connect", false),
        ("tcp://192.0.2.1:443:connect", true),
        ("tcp://192.0.2.9:443:connect", false),
        ("tcp://127.0.0.2:443:connect", false),
        ("tcp://api.example.com:8443:connect", true),
        ("tcp://example.com:8443:connect", false),
        ("tcp://badexample.com:8443:connect", false),
    ] {
        assert_eq!(decide(&compiled, peer).is_ok(), allowed, "{peer}");
        assert_agrees_with_rules(&compiled, peer);
    }
}

#[test]
fn programs_start_by_content_or_by_place_but_not_past_a_boundary() {
    let (good, bad, other) = (Digest::of("good"), Digest::of("bad"), Digest::of("other"));
    let rules = [
        &good.to_string(),
        "file:///build/**:run",
        "deny:run:file:///tmp/**",
        &format!("deny:run:{bad}"),
    ];
    let compiled = compile(&rules).unwrap();
    let start = |path: &str, content| {
        compiled.decide(&format!("file://{path}:run").parse().unwrap(), Some(content))
    };
    assert_eq!(start("/bin/x", good), Ok(()));
    assert_eq!(start("/bin/x", other), Err(Refusal::HashMismatch));
    assert_eq!(start("/build/x", other), Ok(()));
    assert_eq!(start("/build/x", bad), Err(Refusal::Boundary));
    assert_eq!(start("/tmp/x", good), Err(Refusal::Boundary));
}

#[test]
fn application_actions_are_matched_like_paths() {
    let compiled =
        compile(&["email:read", "mcp://github/*:call", "deny:*:mcp://github/delete_*"]).unwrap();
    assert_eq!(decide(&compiled, "email:read"), Ok(()));
    assert_eq!(decide(&compiled, "email:send"), Err(Refusal::NotInScope));
    assert_eq!(decide(&compiled, "mcp://github/create_issue:call"), Ok(()));
    assert_eq!(decide(&compiled, "mcp://github/delete_repo:call"), Err(Refusal::Boundary));
    assert_eq!(decide(&compiled, "file:///email:read"), Err(Refusal::NotInScope));
}

#[test]
fn a_rule_that_would_protect_nothing_is_refused_by_name() {
    for rule in [
        "deny sending email",
        "deny:read:/home/a/.ssh",
        "deny:read:~/.ssh",
        "deny:write:secrets/**",
        "deny:read:FILE:///etc",
        "deny:read:file://etc/shadow",
        "deny:raed:file:///etc",
        "deny:delete:*",
        "deny:connect:example.com:443",
        "deny:*:https://example.com",
        "deny:*:tcp://127.1:80",
        "deny:*:tcp://10.0.0.1/8:80",
        "deny:*:tcp://[::1]",
        "manage my calendar",
        "file:///etc",
        "tcp://example.com:443:read",
    ] {
        let message = compile(&[rule]).unwrap_err().message;
        assert!(message.contains(&format!("`{rule}` cannot be enforced")), "{message}");
    }
    let hidden = Scope { reads: vec!["file:///**:write".into()], ..Scope::default() };
    assert!(Rules::parse(&hidden, &[]).unwrap_err().message.contains("belongs in `writes`"));
}

#[test]
fn executes_holds_only_digests() {
    let parse = |entry: &str| {
        Rules::parse(&Scope { executes: vec![entry.into()], ..Scope::default() }, &[])
    };
    assert_eq!(parse(&Digest::of("program").to_string()).unwrap().grants.len(), 1);
    for entry in ["git", "file:///usr/bin/git:run", "mcp://it/echo:call", "https://a.test/tool"] {
        assert!(parse(entry).unwrap_err().message.contains(entry));
    }
}

#[test]
fn a_boundary_by_host_name_is_refused_beside_a_grant_by_address() {
    let enforceable = |grant| {
        compile(&[grant, "deny:*:tcp://example.com:*"]).unwrap().rules().check_enforceable()
    };
    assert!(enforceable("tcp://localhost:80:connect").is_ok());
    assert!(enforceable("tcp://*:443:connect").is_err());
}

#[test]
fn ten_thousand_unrelated_entries_compile() {
    let rng = &mut Rng::with_seed(4);
    let mut name = || (0..12).map(|_| rng.alphanumeric()).collect::<String>();
    let paths: Vec<String> =
        (0..10_000).map(|_| format!("/srv/{}/{}/{}", name(), name(), name())).collect();
    let mut rules: Vec<String> =
        paths.iter().map(|path| format!("file://{path}/**:read")).collect();
    rules.extend(["deny:*:file:///**/.env", "deny:*:file:///**/.ssh/**"].map(String::from));
    let compiled = compile(&rules).unwrap();
    for path in &paths {
        assert_eq!(decide(&compiled, &format!("file://{path}/x:read")), Ok(()));
        assert_eq!(decide(&compiled, &format!("file://{path}/.env:read")), Err(Refusal::Boundary));
        assert_eq!(decide(&compiled, &format!("file://{path}-:read")), Err(Refusal::NotInScope));
    }
}

#[test]
fn scopes_past_the_limits_are_refused() {
    let too_many = vec!["email:read"; MAX_RULES + 1];
    assert!(compile(&too_many).unwrap_err().message.contains("the limit is 50000"));
    let exponential = format!("file:///**/a{}:read", "/*".repeat(40));
    assert!(compile(&[exponential]).unwrap_err().message.contains("automaton is past the limit"));
}
