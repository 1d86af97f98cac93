//! Entries and boundaries, one to a line, and after `?` the actions that are asked about.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use drp_common::verdict::Refusal;
use drp_protocol::compile::Compiled;
use drp_protocol::scope::{Action, Boundary, Entry, Rules};

pub fn check(input: &[u8]) -> Option<String> {
    let (mut rules, mut actions) = (Rules::default(), Vec::new());
    for line in str::from_utf8(input).ok()?.lines() {
        match line.strip_prefix('?') {
            Some(action) => actions.extend(action.parse::<Action>()),
            None if line.starts_with("deny:") => rules.boundaries.extend(read::<Boundary>(line)),
            None => rules.grants.extend(read::<Entry>(line)),
        }
    }
    let compiled = Compiled::new(rules).ok()?;
    for action in &actions {
        // The table is what the kernel runs. The rules are what the user read.
        let rules = compiled.rules();
        let is_allowed = rules.grant_for(action).is_some() && rules.boundary_for(action).is_none();
        let decision = compiled.decide(action, None);
        assert!(
            decision.is_ok() == is_allowed || decision == Err(Refusal::PathTooLong),
            "{decision:?} for {} under {rules:#?}",
            action.entry()
        );
    }
    None
}

/// What is shown for review must mean what was parsed, and be safe to show.
fn read<T: FromStr + Display + Debug + PartialEq>(line: &str) -> Option<T> {
    let rule: T = line.parse().ok()?;
    let shown = rule.to_string();
    assert_eq!(shown.parse::<T>().ok().as_ref(), Some(&rule), "{shown}");
    assert!(!shown.contains(char::is_control), "{shown:?}");
    Some(rule)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let program = format!("sha256:{}", "ab".repeat(32));
    let seeds = [
        "file:///a/**:read\ndeny:*:file:///**/.e*\n?file:///a/b/.env:read\n?file:///a/b:read",
        "file:///a/*.k/%FF:write\nfile:///t/*:create\ndeny:write:file:///a/x*\n?file:///a/b.k/%FF:write",
        "tcp://10.0.0.0/8:1-99:connect\ndeny:connect:tcp://10.1.2.3:*\n?tcp://10.1.2.4:80:connect",
        "udp://[2001:db8::/32]:*:connect\ntcp://localhost:*:listen\n?udp://[2001:db8::1]:53:connect\n\
         ?tcp://127.0.0.1:8:listen\ntcp://*:443:connect\n?tcp://[::ffff:1.2.3.4]:443:connect",
        "tcp://*.a.test:443:connect\ndeny:*:tcp://b.a.test:*\n?tcp://c.a.test:443:connect",
        "unix:///run/*:connect\n?unix:///run/s:connect\nmcp://it/*:call\n?mcp://it/echo:call",
        &format!(
            "{program}\ndeny:run:{program}\nfile:///bin/*:run\n?file:///bin/sh:run\n?{program}"
        ),
    ];
    seeds.map(|seed| seed.as_bytes().to_vec()).into()
}
