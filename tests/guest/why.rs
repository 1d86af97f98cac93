//! `drpctl why` and `drpctl doctor`.

use serde_json::{Value, json};

use crate::harness::{Case, OTHER, ROOT, internet, is_bpf};

/// The flags that `why` suggests for the last session, as its text spells them.
fn suggested(case: &Case) -> String {
    let text = case.sh("drpctl why --all").ok();
    text.lines().filter_map(|line| line.strip_prefix("  Allow: ")).collect::<Vec<_>>().join(" ")
}

#[needs(one_kernel)]
fn the_flags_that_why_suggests_allow_what_was_refused_and_little_else() {
    // The last session of the user must be this test's.
    let case = Case::alone();
    internet::ensure_running();
    case.sh(r#"cd ../outside; touch "it's \$(a)" $'\e[2J*' secret; mkdir listed; touch listed/inner ../project/.env"#).ok();
    let mut free = case.free();
    free.does(&["serve('../outside/socket')"]);
    let actions = [
        r#"read("../outside/it's $(a)")"#,
        r"read('../outside/\x1b[2J*')",
        "os.listdir('../outside/listed')",
        "write('../outside/new')",
        "read('.env')",
        "read('/proc/%d/stat' % os.getppid())",
        "run('/usr/bin/true')",
        "connect('../outside/socket')",
        "connect(('2001:db8::1', 80))",
        "serve(('127.0.0.1', 0))",
        "dial('why.site.test', 443)",
    ];
    case.issue("");
    let mut agent = case.launch();
    assert!(actions.iter().all(|action| agent.attempt(action).is_err()));
    let flags = suggested(&case);
    assert!(!case.sh("drpctl why").ok().contains('\x1b'));
    let summary = agent.finish().err;
    assert!(
        summary.contains("see `drpctl why ") && summary.contains("allow with --exec /usr/bin/true"),
        "{summary}"
    );

    case.issue(&flags);
    let mut agent = case.launch();
    agent.does(&actions);
    case.assert_denied(
        &mut agent,
        "EACCES",
        &["read('../outside/secret')", "read('../outside/listed/inner')"],
    );
}

#[needs(one_kernel)]
fn why_names_the_rule_and_a_session_can_ask_about_itself_alone() {
    let mut case = Case::new();
    case.issue("--write . --write /run --run /usr/bin --deny private");
    let mut other = case.launch();
    case.sh_in_session(&format!("drpctl why {}", other.session())).fails(1, "only that session");
    let why = case
        .sh_in_session("touch private ../outside/x || kill -0 $PPID || drpctl why --json")
        .json();
    let explained = |action: &str| {
        let denials = why["denials"].as_array().unwrap().iter();
        let denial =
            denials.into_iter().find(|denial| denial["action"].as_str().unwrap().ends_with(action));
        denial.map(|denial| json!([denial["rule"], denial["flags"]])).unwrap_or(Value::Null)
    };
    let boundary = "deny:*:file:///**/private/**";
    assert_eq!(explained("/private:write"), json!([boundary, ["--lift", boundary]]));
    assert_eq!(
        explained("/outside/x:write"),
        json!(["no entry grants it", ["--write", format!("{}/outside/x", case.root)]])
    );
    assert_eq!(explained("outside the session"), json!(["no receipt can grant it", []]));

    case.sh("touch private ../outside/x").ok();
    let session = why["sessionId"].as_str().unwrap();
    assert_eq!(case.sh(&format!("drpctl why --json {session}")).json()["denials"], why["denials"]);
    case.sh_as(OTHER, &format!("drpctl why {session}")).fails(1, "NOT_FOUND");
    if is_bpf() {
        case.user = ROOT;
        case.sh_in_session("touch /run/drp/x || drpctl why")
            .succeeds("Rule:  deny:write:file:///run/drp/** holds under every receipt");
    }
}

#[needs(one_kernel, bpf, smoke)]
fn doctor_passes_a_fit_host_and_says_that_its_quotes_are_simulated() {
    let case = Case::new();
    let report = case.sh("drpctl doctor --json").json();
    let checks = report["checks"].as_array().unwrap().iter();
    let amiss: Vec<&Value> =
        checks.filter(|check| check["status"] != "ok").map(|check| &check["found"]).collect();
    assert_eq!(
        amiss,
        [
            "there is no /dev/sev-guest or /dev/tdx_guest; quotes are simulated",
            "the host's own, which an audit does not pass"
        ]
    );
    case.sh("drpctl doctor --socket /run/nothing").fails(1, "Fix: run `sudo systemctl start drpd`");
}
