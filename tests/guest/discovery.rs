//! Real jobs are rehearsed, leave no trace, and then run under the scope that was drawn.

use std::net::TcpListener;

use serde_json::Value;

use crate::harness::{Case, ROOT, internet};

/// Every name, size, mode, time and content that the jobs could touch.
fn disk(case: &Case) -> String {
    let list = "find .. /tmp /var/tmp /dev/shm -path ../receipt -prune -o -mindepth 1 -printf '%p %s %m %C@\\n' | sort
        find .. -type f ! -path '../receipt/*' | sort | xargs cat | cksum";
    case.sh_as(ROOT, list).ok()
}

/// Discovers `job.sh`, and runs it under the receipt. Returns its output and the report.
#[track_caller]
fn discover_and_run(case: &Case, unseen: &str) -> (String, Value) {
    case.sh("mkdir ../receipt; echo private >../outside/private").ok();
    let before = disk(case);
    let rehearsed =
        case.sh("drpctl discover $ENFORCER --guided --json --out ../receipt/it -- bash -e job.sh");
    assert_eq!(disk(case), before);
    let (told, report) = (rehearsed.err.clone(), rehearsed.json());
    let draft = told.split("Draft scope:").nth(1).unwrap().split("Risk flags").next().unwrap();
    assert!(draft.lines().count() <= 24 && !draft.contains("/home/**"), "{told}");

    case.sh("drpctl discover --against ../receipt/it -- bash -e job.sh")
        .succeeds("allows all that it did");
    let launched = case.sh("drpctl launch --receipt ../receipt/it -- bash -e job.sh");
    assert!(launched.err.is_empty() && told.starts_with(&launched.out), "{launched:#?}\n{told}");
    for action in ["read -r line <../outside/private", unseen] {
        case.sh(&format!("drpctl launch --receipt ../receipt/it -- bash -ec '{action}'"))
            .fails(1, "this is not granted");
        case.sh(action).ok();
    }
    assert_ne!(disk(case), before);
    (launched.ok(), report)
}

#[needs(time, user_namespaces)]
fn a_git_compile_and_test_job() {
    let case = Case::alone();
    case.write("sum.c", "int sum(int a, int b) { return a + b; }\n");
    case.write("test.c", "#include <stdio.h>\nint sum(int, int);\nint main(void) { printf(\"%d\\n\", sum(2, 3)); }\n");
    case.write("job.sh", "mkdir build; gcc -c sum.c -o build/sum.o; gcc test.c build/sum.o -o build/test; build/test
        echo tested >>NOTES; mv OLD NEW; git add NOTES OLD NEW; git commit -qm Tested; git log --format=%s");
    case.sh("git config --global user.name n; git config --global user.email e; touch NOTES OLD; git init -q; git add .; git commit -qm First").ok();
    let (output, report) = discover_and_run(&case, "echo >>sum.c");
    assert_eq!(output, "5\nTested\nFirst\n");

    let flags = Vec::from_iter(
        report["riskFlags"].as_array().unwrap().iter().map(|flag| flag["flag"].as_str().unwrap()),
    );
    assert!(
        flags.contains(&"execute") && flags.contains(&"delete") && !flags.contains(&"refused"),
        "{report:#}"
    );
    assert!(report["suggestedDenials"].to_string().contains("deny:connect:tcp://*:*"));
    let receipt =
        case.sh("drpctl verify ../receipt/it --signer /run/key.pub >&2; cat ../receipt/it").json();
    assert_eq!(
        (&receipt["scopeSchema"], &receipt["discoveryMetadata"]["observationCount"]),
        (&report["draftScope"], &report["observationCount"])
    );
    case.sh("drpctl check --receipt ../receipt/it file://$PWD/.git/hooks/pre-commit:write")
        .fails(1, "EXPLICITLY_DENIED");
}

#[needs(one_kernel, user_namespaces)]
fn a_python_job_with_a_cache_temporary_files_and_a_server() {
    let case = Case::alone();
    case.sh("mkdir -p ../outside/data/{a,b}; cd ../outside/data; for n in $(seq 200); do echo $n >a/$n; echo $n >b/$n; done").ok();
    case.write(
        "helper.py",
        "def total(paths): return sum(int(open(path).read()) for path in paths)\n",
    );
    case.write("job.py", include_str!("scripts/job.py"));
    case.write("job.sh", "python3 -S job.py");
    let (output, report) = discover_and_run(&case, "echo >~/other");
    assert_eq!(output, "40200 served\n");
    let data = report["draftScope"]["allowedActions"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|pair| pair["resource"].as_str().unwrap().contains("/data"));
    assert_eq!(
        Vec::from_iter(data.map(|pair| pair["resource"].as_str().unwrap())),
        [format!("file://{}/outside/data/**", case.root)]
    );

    let changed = case.sh("drpctl discover --against ../receipt/it --json -- bash -c 'read -r line <../outside/private'");
    assert_eq!(changed.code, Some(1));
    assert_eq!(
        serde_json::from_str::<Value>(&changed.out).unwrap()["newEntries"][0],
        format!("file://{}/outside/private:read", case.root)
    );
}

#[needs(one_kernel, user_namespaces)]
fn connections_reach_a_stand_in_unless_they_are_let_through_and_boundaries_hold() {
    let case = Case::new();
    internet::ensure_running();
    let servers = ["192.0.2.1:0", "127.0.0.1:0"].map(|address| TcpListener::bind(address).unwrap());
    let [public, local] = servers.each_ref().map(|server| server.local_addr().unwrap());
    let local_model = TcpListener::bind("127.0.0.1:0").unwrap();
    let model = local_model.local_addr().unwrap();
    let mut listener = case.free();
    listener.does(&["serve('../outside/socket')", "write('.env', 'SECRET')"]);
    let job = format!(
        "curl -s http://rehearsed.site.test/ http://{public}/ http://model.site.test/whoami; echo
         curl -s http://{local}/ || echo no database; curl -s --unix-socket ../outside/socket http://x/ || echo no socket; cat .env || echo no secret
         : >/dev/tcp/127.0.0.1/{}", model.port()
    );
    let ran = case
        .sh(&format!("drpctl discover $ENFORCER --guided --connect model.site.test:80 --connect {model} -- bash -c '{job}'"))
        .ok();
    assert!(
        ran.starts_with("{}{}model.site.test at 192.0.2.1\nno database\nno socket\nno secret\n"),
        "{ran}"
    );
    assert!(
        ran.contains(&format!("model.site.test:80, {model} were REAL"))
            && ran.contains("no receipt grants: file://"),
        "{ran}"
    );
    assert_eq!(internet::questions_with("rehearsed"), [""; 0]);
    for server in &servers {
        server.set_nonblocking(true).unwrap();
        assert!(server.accept().is_err());
    }
    for peer in [
        "rehearsed.site.test:80".to_owned(),
        "model.site.test:80".to_owned(),
        public.to_string(),
        local.to_string(),
        model.to_string(),
    ] {
        case.sh(&format!("drpctl check tcp://{peer}:connect")).ok();
    }
    case.sh("drpctl check file://$PWD/.env:read").fails(1, "Denied");
    assert_eq!(
        case.sh_in_session("curl -s http://rehearsed.site.test/whoami").ok(),
        "rehearsed.site.test at 192.0.2.1"
    );
    listener.does(&[
        "connect('../outside/socket')",
        "read('.env')",
        &format!("connect(('127.0.0.1', {}))", local.port()),
    ]);
}

#[needs(one_kernel, user_namespaces)]
fn a_time_out_ends_it_and_the_user_edits_the_draft() {
    let case = Case::new();
    case.sh("touch one two").ok();
    let discover =
        "drpctl discover $ENFORCER --timeout 8s -- bash -c 'cat one two; sleep 600 & wait'";
    case.sh(&format!("echo quit | {}", discover.replace("; sleep 600 & wait", "")))
        .fails(2, "nothing was signed");
    assert!(!case.path("drp-receipt.json").exists());
    let answers = "nonsense\nremove 99\nremove file://$PWD/two:read\nremove sleep\nadd file:///etc/motd:read\ndeny 1\nsign\ny";
    case.sh(&format!("{discover} <<END\n{answers}\nEND")).succeeds("was ended for taking too long");
    let receipt = case.receipt();
    assert_eq!(
        (&receipt["discoveryMetadata"]["timedOut"], &receipt["boundaries"][0]),
        (&true.into(), &"deny:delete:file:///**".into())
    );
    let allows = |action: &str| case.sh(&format!("drpctl check file://{action}")).code == Some(0);
    assert_eq!(
        [
            "$PWD/one:read",
            "$PWD/two:read",
            "/etc/motd:read",
            "/usr/bin/cat:run",
            "/usr/bin/sleep:run"
        ]
        .map(allows),
        [true, false, true, true, false]
    );
}

#[needs(each_kernel, user_namespaces, slow)]
fn nothing_is_changed_beside_a_mount_or_by_root() {
    let case = Case::alone();
    case.sh("mkdir 'a mount'; echo old >beside; mkfifo ../outside/pipe").ok();
    case.sh_as(
        ROOT,
        "mount -t tmpfs -o uid=1000 inner 'a mount'; mkdir ../receipt; chown dev ../receipt",
    )
    .ok();
    let before = disk(&case);
    let job = r#"echo new >beside; echo new >"a mount/file"; echo new >/dev/shm/file; cat beside "a mount/file" /dev/shm/file
        rm beside ../task.md; chmod 0 ../outside; echo 5 >/proc/self/oom_score_adj || echo kept"#;
    for user in [case.user, ROOT] {
        let ran = case
            .sh_as(
                user,
                &format!(
                    "drpctl discover $ENFORCER --guided --out ../receipt/{user} -- bash -ec '{job}'"
                ),
            )
            .ok();
        assert!(ran.starts_with("new\nnew\nnew\nkept\n"), "{ran}");
        assert_eq!(disk(&case), before);
    }
    // The files beside a mount are copied to where the overlay keeps things.
    let peek = "drpctl discover --against ../receipt/1000 -- bash -c 'cd /var/tmp/drp-rehearsal-*/root; cat .$OLDPWD/beside'";
    case.sh(peek).fails(1, "Permission denied");
    assert_eq!(case.sh(&format!("{job}; rm /dev/shm/file")).ok(), "new\nnew\nnew\n");
}

#[needs(time, guest, user_namespaces)]
fn a_cargo_build_runs_twice_under_its_receipt() {
    let case = Case::new();
    // Before Linux 6.6, an overlay on tmpfs cannot rename the directory that cargo prepares.
    case.mount_disk("64M", "mkfs.ext4 -q");
    case.write("Cargo.toml", "[package]\nname = 'it'\nversion = '1.0.0'\n[[bin]]\nname = 'it'\npath = 'it.rs'\n[profile.dev]\ndebug = false");
    case.write("it.rs", "fn main() { print!(\"built\") }");
    case.sh("mkdir tmp; TMPDIR=$PWD/tmp drpctl discover $ENFORCER --guided -- env -u TMPDIR cargo run -q --offline").succeeds("built");
    assert_eq!(
        case.sh("drpctl launch -- cargo run -q --offline; drpctl launch -- cargo run -q --offline")
            .ok(),
        "builtbuilt"
    );
}

#[needs(one_kernel, user_namespaces)]
fn the_terminal_has_its_name_in_a_rehearsal_and_its_modes_back_afterwards() {
    let case = Case::new();
    case.write("job.sh", "echo heard >/dev/stderr; stty raw -echo");
    let ran = case.sh("script -qec 'stty -g >before; drpctl discover $ENFORCER --guided -- bash -e job.sh; stty -g >after' /dev/null");
    ran.succeeds("heard");
    case.sh("cmp before after").ok();
}
