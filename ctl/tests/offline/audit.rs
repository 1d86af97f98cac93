//! `audit export --state-dir`, `audit verify` and `audit report`.

use std::fs;

use drp_protocol::log::{Event, Repeat};
use drp_protocol::reason::Reason;
use drp_testkit::{Host, Tsa};
use serde_json::json;

use crate::home::Home;

const KEYS: &str = "--signer signer.pub --host host.json --tsa-roots root.pem";
const HOSTILE: &str = "<script>alert(1)</script>\"'&\u{1b}]0;title\u{7}\u{202e}";

/// A host whose state directory is the project.
fn host(home: &Home) -> Host {
    let tsa = Tsa::new(Tsa::P256);
    fs::copy(tsa.path("root.pem"), home.path("project/root.pem")).unwrap();
    Host::new(&home.path("project"), Some(tsa))
}

fn export(session: &str) -> String {
    format!("drpctl audit export --state-dir . --session {session} --out bundle.jsonl")
}

#[test]
fn a_bundle_passes_only_with_its_caveats_accepted_and_names_what_was_done_to_it() {
    let home = Home::new();
    let host = host(&home);
    let receipt = host.issue("Tidy up.");
    let mut run = host.launch(&receipt, "agent");
    host.allow(&mut run, ["file:///work/private:write", "file:///work/b:delete"]);
    let verify = format!("drpctl audit verify bundle.jsonl {KEYS}");
    home.says(0, &export(&run.id), "no path, host or command");
    home.says(1, &verify, "Scope      NOT checked for 2 allowed actions");
    home.says(1, &verify, "add --accept simulated,untimestamped,unfinished");
    home.says(0, &format!("{verify} --accept simulated,untimestamped,unfinished"), "NO SIGNED END");

    host.end(&run);
    host.stamp();
    home.write("drp-receipt.json", receipt.to_json());
    home.expect(
        0,
        "drpctl audit export --state-dir . --out bundle.jsonl; ! grep private bundle.jsonl",
    );
    home.expect(
        0,
        &format!("{} --disclose resource,pid; grep -q private bundle.jsonl", export(&run.id)),
    );
    let answer = home.json(1, &format!("{verify} --json"));
    assert_eq!(
        json!([answer["verdict"], answer["notAccepted"], answer["entries"]]),
        json!(["not-accepted", ["simulated"], 5])
    );
    home.says(0, &format!("{verify} --accept simulated"), "SIMULATED (accepted)");
    home.says(
        1,
        "drpctl audit verify bundle.jsonl --signer signer.pub --host host.json --accept simulated",
        "--tsa-roots",
    );

    for (change, reason, sequence) in [
        ("sed s/private/public/", "ENTRY_EDITED", 2),
        ("sed '5s/}$//'", "ENTRY_EDITED", 2),
        ("sed '5s/,.disclosed.*/}}/'", "ENTRY_EDITED", 2),
        ("sed 5d", "ENTRY_MISSING", 2),
        ("sed '5{h;d};6G'", "ENTRY_REORDERED", 2),
        ("head -n5", "CUT_OFF", 3),
        ("head -c-3000", "CUT_OFF", 4),
    ] {
        let answer = home.json(
            1,
            &format!(
                "drpctl audit verify --json <({change} bundle.jsonl) {KEYS} --accept simulated"
            ),
        );
        assert_eq!(
            json!([answer["fault"]["reason"], answer["fault"]["sequence"]]),
            json!([reason, sequence]),
            "{change}"
        );
    }
    home.says(2, &format!("drpctl audit verify drp-receipt.json {KEYS}"), "not an audit bundle");
    home.says(
        2,
        "drpctl audit verify bundle.jsonl --signer signer.pub --host signer.pub",
        "drpctl audit keys",
    );
}

#[test]
fn a_terminal_is_shown_progress_and_a_pipe_is_not() {
    let home = Home::new();
    let host = host(&home);
    let run = host.launch(&host.issue(""), "agent");
    let verify = format!(
        "drpctl audit verify bundle.jsonl {KEYS} --accept simulated,untimestamped,unfinished"
    );
    for (command, amount) in [(export(&run.id), "/2 entries, "), (verify, " KiB, ")] {
        home.says(0, &format!("TERM=xterm script -qec '{command}' /dev/null </dev/null"), amount);
        assert!(!home.expect(0, &command).contains(amount));
    }
}

#[test]
fn no_other_file_is_overwritten_and_none_is_left_by_a_failure() {
    let home = Home::new();
    let host = host(&home);
    let run = host.launch(&host.issue(""), "agent");
    home.says(1, &export("0123456789abcdef"), "no session `0123456789abcdef`");
    home.says(1, &export(&run.id).replace("bundle.jsonl", "host.json"), "is something else");
    assert_eq!(home.expect(0, "ls -A | grep -c 'bundle\\|tmp' || true"), "0\n");
    assert_eq!(
        home.expect(0, &format!("{} >/dev/null; stat -c %a bundle.jsonl", export(&run.id))),
        "600\n"
    );
    home.says(
        2,
        &format!("drpctl audit report bundle.jsonl {KEYS} --out bundle.jsonl"),
        "is something else",
    );
}

#[test]
fn a_report_tells_the_story_and_keeps_hostile_text_as_text() {
    let home = Home::new();
    let mut host = host(&home);
    let receipt = host.issue(HOSTILE);
    let (since, until) = (host.now(), jiff::Timestamp::MAX);
    host.acknowledgement =
        Some(drp_protocol::log::Acknowledgement { reason: HOSTILE.into(), since, until });
    let mut run = host.launch(&receipt, HOSTILE);
    let sequence = host.allow(&mut run, ["file:///work/<img%20src=x>:write"]);
    host.deny(&mut run, &format!("send {HOSTILE}"), Reason::HostNameMismatch, 1);
    for count in [20, 3] {
        host.deny(&mut run, "file:///work/.env:read", Reason::ActionExplicitlyDenied, count);
    }
    run.ending.allowed += 40;
    host.append(run.signer.entry(Event::Repeats {
        repeats: vec![Repeat { sequence, count: 40 }],
        until: host.now(),
    }));
    host.revoke(&receipt, HOSTILE);
    host.end(&run);
    host.stamp();

    let report = format!("drpctl audit report bundle.jsonl {KEYS} --accept simulated,degraded");
    let page = || fs::read_to_string(home.path("project/bundle.html")).unwrap();
    let printed =
        home.expect(0, &format!("{} --disclose all; {report}; {report} --json", export(&run.id)));
    assert!(!printed.contains(['\u{1b}', '\u{7}', '\u{202e}']), "{printed}");
    let html = page();
    assert!(
        !html.contains(['\u{1b}', '\u{7}', '\u{202e}'])
            && !html.contains("<script")
            && !html.contains("<img")
    );
    // The caveat, the instructions, the command and the denial twice each, and the revocation twice.
    assert_eq!(html.matches("&lt;script&gt;").count(), 8);
    for expected in [
        "<h1>Verified, with caveats that were accepted</h1>",
        "deny:*:file:///**/.env",
        r#"<code>/work/.env</code></td><td>read</td><td class="why"><span title="ACTION_EXPLICITLY_DENIED">forbidden by a boundary</span></td><td class="number">23</td>"#,
        r#"<code>/work/&lt;img%20src=x&gt;</code></td><td class="number">41</td>"#,
    ] {
        assert!(html.contains(expected), "{expected}\n{html}");
    }

    home.expect(0, &format!("{}; {report}", export(&run.id)));
    assert!(page().contains("not disclosed") && !page().contains("/work/.env"));
    home.expect(1, &format!("sed -i 6d bundle.jsonl; {report}"));
    assert!(page().contains("<h1>Not valid</h1><p>ENTRY_MISSING: entry 3 is missing.</p>"));
}

#[test]
fn a_flood_of_one_kind_pushes_no_other_out_of_a_report() {
    let home = Home::new();
    let host = host(&home);
    let mut run = host.launch(&host.issue(""), "agent");
    host.allow(&mut run, (0..1005).map(|number| format!("file:///work/{number}:write")));
    (0..1002).for_each(|number| {
        host.deny(&mut run, &format!("file:///{number}:read"), Reason::ActionNotInScope, 1)
    });
    host.allow(&mut run, ["tcp://last.granted.test:443:connect"]);
    host.deny(&mut run, "file:///work/.env:read", Reason::ActionExplicitlyDenied, 1);
    home.expect(
        1,
        &format!("{} --disclose all; drpctl audit report bundle.jsonl {KEYS}", export(&run.id)),
    );
    let html = fs::read_to_string(home.path("project/bundle.html")).unwrap();
    for expected in
        ["<b>1005</b>Files written", "7 more events", "leaves out 2 denials", "last.granted.test"]
    {
        assert!(html.contains(expected), "{expected}");
    }
    assert_eq!(html.matches("<code>/work/.env</code>").count(), 2);
}

/// These were written by a daemon in a guest, and must be read by every later release.
#[test]
fn a_stored_log_of_schema_2_and_its_bundle_still_verify() {
    let (home, log) = Home::with_fixture("schema-2");
    let verify = |bundle: &str| {
        home.json(0, &format!("drpctl audit verify --json {bundle} {KEYS} --accept simulated"))
    };
    let stored = verify("bundle.jsonl");
    assert_eq!(json!(log.verify().unwrap()), stored["contents"]["head"]);
    let receipt = stored["contents"]["delegationId"].as_str().unwrap();
    home.expect(
        0,
        &format!(
            "drpctl audit export --state-dir . --receipt {receipt} --disclose all --out again.jsonl"
        ),
    );
    assert_eq!(verify("again.jsonl")["sessions"], stored["sessions"]);
    assert_eq!(stored["sessions"][0]["command"][0], "python3");

    let keyring =
        serde_json::from_slice(&fs::read(home.path("project/acta.key")).unwrap()).unwrap();
    let keys = json!(drp_protocol::acta::keyring::Keyring::open(keyring).unwrap().public());
    assert_eq!(keys["keys"], home.json(0, "cat host.json")["keys"]);
}
