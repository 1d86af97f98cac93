//! What the log says was allowed.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::harness::{Agent, Case, ROOT, Ran, internet};

/// How often the log says that each action was allowed, with the case's root left out.
pub fn allowed(case: &Case) -> BTreeMap<String, u64> {
    let mut by_entry: BTreeMap<u64, (String, u64)> = BTreeMap::new();
    for record in case.log() {
        let payload = &record["payload"];
        if payload["type"] == "allowed" {
            let action = payload["action"].as_str().unwrap().replace(&case.root, "");
            by_entry.insert(record["entry"]["sequence"].as_u64().unwrap(), (action, 1));
        }
        for repeat in payload["repeats"].as_array().into_iter().flatten() {
            by_entry.get_mut(&repeat["sequence"].as_u64().unwrap()).unwrap().1 +=
                repeat["count"].as_u64().unwrap();
        }
    }
    let counts: BTreeMap<String, u64> = by_entry.values().cloned().collect();
    assert_eq!(counts.len(), by_entry.len(), "an action has two entries");
    counts
}

#[needs(each_kernel)]
fn each_allowed_action_is_logged_once_and_its_repeats_are_counted() {
    let case = Case::new();
    internet::ensure_running();
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    // Each file has a second name, which the receipt does not grant.
    case.sh_as(ROOT, "mkdir ../alias; mount --bind . ../alias").ok();
    let mut free = case.free();
    free.does(&[
        "s = serve('../outside/socket')",
        "write('old'); write('replaced'); write('mode')",
    ]);
    case.issue(&format!(
        "--write . --exec true --connect 127.0.0.1:{port} --connect logged.site.test:80 \
         --connect udp://192.0.2.1:9 --connect $PWD/../outside/socket --listen 127.0.0.1:18080"
    ));
    let mut agent = case.launch();
    agent.does(&[
        "for _ in range(3): write('thrice')",
        "os.mkdir('directory'); os.rmdir('directory')",
        "os.chmod('mode', 0o600); os.utime('mode'); os.truncate('mode', 0)",
        "os.link('mode', 'link'); os.symlink('mode', 'symlink'); os.unlink('link')",
        "os.rename('old', 'replaced')",
        "run('/usr/bin/true'); run('/usr/bin/true')",
        &format!("connect(('127.0.0.1', {port})); connect('../outside/socket')"),
        "send(('192.0.2.1', 9)); send(('192.0.2.1', 9))",
        "s = serve(('127.0.0.1', 18080)); connect(('127.0.0.1', 18080))",
        "get(dial('logged.site.test', 80), 'logged.site.test')",
        "for _ in range(500): read('thrice')",
    ]);
    // Half of each of these is granted, and none of it may be logged as allowed.
    case.assert_denied(&mut agent, "EACCES", &["os.rename('thrice', '../outside/moved')"]);
    let session = agent.session();
    let mut follow =
        case.command(case.user, &["drpctl", "log", "--follow", "--json", "--session", &session]);
    let follower = follow.stdout(Stdio::piped()).spawn().unwrap();
    agent.finish().ok();

    let mut logged = allowed(&case);
    assert!(logged.remove("resolve logged.site.test").is_some());
    let python = std::fs::canonicalize("/usr/bin/python3").unwrap();
    assert_eq!(
        json!(logged),
        json!({
            format!("file://{}:run", python.display()): 1,
            "file:///usr/bin/true:run": 2,
            "file:///dev/null:write": 2,
            "file:///project/thrice:write": 3,
            "file:///project/directory:write": 1,
            "file:///project/directory:delete": 1,
            "file:///project/mode:write": 4,
            "file:///project/link:write": 1,
            "file:///project/link:delete": 1,
            "file:///project/symlink:write": 1,
            "file:///project/old:delete": 1,
            "file:///project/replaced:delete": 1,
            "file:///project/replaced:write": 1,
            format!("tcp://127.0.0.1:{port}:connect"): 1,
            "unix:///outside/socket:connect": 1,
            "udp://192.0.2.1:9:connect": 2,
            "tcp://127.0.0.1:18080:listen": 1,
            "tcp://127.0.0.1:18080:connect": 1,
            "tcp://logged.site.test:80:connect": 1,
        })
    );
    let (log, followed) = (case.log(), Ran::from(follower.wait_with_output().unwrap()).ok());
    assert_eq!(
        Vec::from_iter(followed.lines().map(|line| line.parse::<Value>().unwrap())),
        log[1..]
    );
    let end = &log.last().unwrap()["payload"];
    assert!(
        (500..1000).contains(&end["reads"].as_u64().unwrap()) && end["unitemized"] == 0,
        "{end}"
    );
    case.audit("").fails(1, "add --accept simulated,untimestamped\n");
}

#[needs(one_kernel)]
fn reads_are_itemized_on_request() {
    let case = Case::new();
    case.write("notes", "");
    case.issue("--read .");
    let mut agent =
        Agent::start(case.command(case.user, &["drpctl", "launch", "--log-reads", "python3"]));
    agent.does(&["read('notes'); read('notes'); read('/proc/self/status')"]);
    agent.finish().ok();
    let logged = allowed(&case);
    assert_eq!(logged["file:///project/notes:read"], 2);
    let reads =
        logged.iter().filter(|(action, _)| action.ends_with(":read")).map(|(_, count)| count);
    assert_eq!(case.log().pop().unwrap()["payload"]["reads"], reads.sum::<u64>());
    case.audit("--accept simulated,untimestamped").ok();
}
