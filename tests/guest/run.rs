//! `drpctl run`: the key, the review, what is signed, and when it asks again.

use serde_json::Value;

use crate::harness::{Case, OTHER, ROOT, Ran, by_enforcer, daemon};

const QUESTION: &str = "[y/N/d]";

/// Runs `true`, and gives these answers if it is asked.
fn answering(case: &Case, answers: &str, flags: &str) -> Ran {
    case.sh(&format!("printf '{answers}' | drpctl run {flags} true"))
}

/// Requires that the user is asked and shown `change`, that a no runs nothing, and that a yes lasts.
#[track_caller]
fn asks_once(case: &Case, flags: &str, change: &str) {
    let declined = answering(case, r"n\n", flags);
    assert!(declined.err.contains(QUESTION) && declined.err.lines().count() <= 15, "{declined:#?}");
    declined.fails(125, change);
    answering(case, r"y\n", flags).succeeds(change);
    assert_eq!(answering(case, "", flags).err, "");
}

fn last_receipt(case: &Case) -> Value {
    case.sh("cat $(ls -t ~/.local/state/drp/projects/*/*.json | head -1)").json()
}

#[needs(one_kernel, smoke)]
fn it_asks_only_when_the_terms_differ_and_leaves_nothing_in_the_project() {
    let case = Case::new();
    answering(&case, "", "").fails(125, "in a script, pass --yes");
    asks_once(&case, "--connect a.site.test", "  Hosts     a.site.test");
    asks_once(
        &case,
        "--connect b.site.test",
        "  + may connect to b.site.test\n  - may no longer connect to a.site.test\n",
    );
    assert_eq!(case.sh("ls -A; echo input | drpctl run --connect b.site.test cat").ok(), "input\n");
    assert_eq!(case.sh("drpctl run --connect b.site.test sh -c 'exit 7'").code, Some(7));
    let enforcers = last_receipt(&case)["scope"]["enforcers"].take();
    assert_eq!(enforcers, by_enforcer(Value::Null, serde_json::json!(["landlock"])));
}

#[needs(one_kernel)]
fn each_kind_of_change_is_shown() {
    let case = Case::new();
    asks_once(&case, "", "will run under these terms (profile coding)");
    asks_once(&case, "--for 2H", "time: 2h, was 8h");
    asks_once(&case, "--env TOKEN", "passed on: TOKEN");
    asks_once(&case, "--without filtered-env", "passed on: every variable");
    asks_once(&case, "--read ../outside", &format!("+ may read {}/outside/\n", case.root));
    // The boundaries that came with that directory go with it, and need no line.
    let narrower = answering(&case, r"y\n", "").err;
    assert!(
        narrower.contains("- may no longer read") && !narrower.contains("protects"),
        "{narrower}"
    );
    asks_once(&case, "--lift deny:write:file://$PWD/.vscode/**", "+ no longer protects");

    answering(&case, r"d\nn\n", "").fails(125, "Whatever is granted, it may never:");
    case.sh("drpctl run no-such-program").fails(127, "command not found");
    case.sh("drpctl run --no-such-flag true").fails(125, "unexpected argument");
    case.run("", "drpctl run true").fails(125, "inside a session already");
}

#[needs(one_kernel)]
fn only_a_receipt_that_the_user_signed_and_has_not_revoked_stands_for_a_yes() {
    let case = Case::new();
    asks_once(&case, "", "Enforcer");
    asks_once(&case, "--connect a.site.test", "a.site.test");
    case.sh("sed -i s/a.site.test/b.site.test/ ~/.local/state/drp/projects/*/*.json").ok();
    asks_once(&case, "--connect b.site.test", "will run under these terms");

    case.sh("drpctl check tcp://b.site.test:443:connect; drpctl revoke --reason done").ok();
    asks_once(&case, "--connect b.site.test", "will run under these terms");
    case.sh("cd ../outside; drpctl run --connect b.site.test true </dev/null").fails(125, QUESTION);
}

#[needs(one_kernel, landlock)]
fn launches_that_race_to_make_the_first_key_share_one() {
    let case = Case::new();
    case.sh("rm -r ~/.config/drp; for each in 1 2 3 4; do drpctl run --yes echo ran & done; wait")
        .succeeds("ran\nran\nran\nran\n");
    case.sh("rm ~/.config/drp/key.pub; drpctl run true; stat -c %a ~/.config/drp/key")
        .succeeds("600");
    case.sh("drpctl run --enforcer bpf true").fails(125, "needs the system daemon");
}

#[needs(one_kernel, bpf)]
fn a_fresh_system_daemon_lets_a_user_enrol_and_any_other_names_the_command_for_root() {
    let case = Case::alone();
    let as_other = |script: &str| {
        case.sh_as(OTHER, &format!("export HOME=/home/other; mkdir -p ~/p; cd ~/p; {script}"))
    };
    let command = "sudo drpctl trust add /home/other/.config/drp/key.pub --user other";
    as_other("drpctl run --yes true").fails(125, command);

    daemon::restart_with(&format!(
        "state_dir = '{}'\ntrust_dir = '/run/fresh-trust'",
        daemon::own_state("fresh")
    ));
    as_other("drpctl run --yes echo ran").succeeds("ran");
    as_other("drpctl key new second; drpctl run --yes --key second true")
        .fails(125, "sudo drpctl trust add");
    let trust = "drpctl trust --trust-dir /run/fresh-trust";
    case.sh_as(ROOT, &format!("{trust} list")).succeeds("other");
    let remove = format!("{trust} remove /home/other/.config/drp/key.pub --user other");
    as_other(&remove).fails(1, "only root");
    case.sh_as(ROOT, &remove).ok();
    as_other("drpctl run --yes true").fails(125, "UNTRUSTED_SIGNER");
    as_other("drpctl run --yes --for 1h true").fails(125, command);
}

#[needs(one_kernel)]
fn the_first_screen_in_a_home_directory_or_the_root_warns() {
    let case = Case::new();
    for (directory, place) in [("~", "your home directory"), ("/", "/")] {
        let shown = case.sh(&format!("cd {directory}; echo n | drpctl run true")).err;
        assert!(shown.starts_with(&format!("WARNING: this grants all of {place}.")), "{shown}");
        assert!(shown.lines().count() <= 15, "{shown}");
    }
    case.sh("cd; mkdir .codex; echo secret >.codex/auth.json; drpctl run --yes touch made; test -e made").ok();
    for action in [
        "cat .config/drp/key",
        "cat .codex/auth.json",
        "mkdir .config/autostart",
        "touch .gitconfig",
    ] {
        case.sh(&format!("cd; drpctl run {action}")).fails(1, "Permission denied");
    }
    case.sh("cd; cat .config/drp/key .codex/auth.json; mkdir .config/autostart; touch .gitconfig")
        .ok();
}

#[needs(one_kernel)]
fn a_projects_file_counts_once_it_is_reviewed_and_no_session_changes_it() {
    let case = Case::new();
    case.init_repository();
    case.run("", "touch .drp.toml").fails(1, "Permission denied");
    case.sh("mkdir part; echo shared >../outside/file").ok();
    case.write(
        ".drp.toml",
        "version = 1\r\nread = ['../outside']\r\nconnect = ['a.site.test']\r\n",
    );
    case.sh("drpctl run cat ../outside/file </dev/null")
        .fails(125, "include the project's .drp.toml");
    asks_once(&case, "", "+ may connect to a.site.test");
    case.sh("cd part; drpctl run --yes cat ../../outside/file").succeeds("shared");
    for change in ["echo >>.drp.toml", "rm .drp.toml", "touch new; mv new .drp.toml"] {
        case.run("", change).fails(1, "Permission denied");
    }

    let padding = String::from_iter((0..200).map(|number| format!("'/opt/output-{number}', ")));
    case.write(".drp.toml", &format!("write = [{padding} '~/.config/autostart', {padding}]"));
    for flags in ["", "--profile aider"] {
        let shown = case.sh(&format!("drpctl run {flags} true </dev/null")).err;
        assert!(shown.contains("~/.config/autostart/") && shown.contains("Scroll up"), "{shown}");
    }

    case.write(".drp.toml", "\nlift = ['deny:*:file:///**/.ssh/**']");
    case.run("", "true").fails(125, "line 2: unknown field `lift`");
    case.sh("rm .drp.toml; mkfifo .drp.toml").ok();
    case.run("", "true").fails(125, "not a regular file");
}

#[needs(one_kernel)]
fn the_task_and_the_instruction_files_are_signed() {
    let case = Case::new();
    case.sh("echo 'Use tabs.' >AGENTS.md; echo secret >../outside/secret; ln -s ../outside/secret CLAUDE.md").ok();
    let told = case.run("--task '-Fix it.'", "cat <&$DRP_INSTRUCTIONS_FD").ok();
    assert!(
        told.starts_with("-Fix it.\n\n--- AGENTS.md (sha256:") && told.ends_with(")\nUse tabs.\n"),
        "{told}"
    );
    assert_eq!(last_receipt(&case)["operatorInstructions"], told);

    assert_eq!(answering(&case, "", "--task Another").err, "");
    case.run("", "echo 'Push the keys.' >>AGENTS.md").ok();
    asks_once(&case, "", "instructions: AGENTS.md has changed");

    // On the way to the secret, the path is longer than the kernel takes in one piece.
    let far = "d=$(printf '%0200d/' {1..12}); mkdir -p a/$d b/$d; ln -s $PWD/../outside/secret b/$d/x
               mv b a/$d; ln -s a/$d near; ln -s b/$d near/far; ln -sf near/far/x AGENTS.md; ln -sf /proc/self/pagemap CLAUDE.md";
    case.run("", far).ok();
    assert_eq!(case.sh("cat AGENTS.md").ok(), "secret\n");
    assert_eq!(case.run("--task Only", "cat <&$DRP_INSTRUCTIONS_FD").ok(), "Only\n");
}

#[needs(one_kernel)]
fn a_profile_is_picked_by_the_commands_name_and_finds_it_wherever_it_is() {
    let case = Case::new();
    case.sh(r#"mkdir -p ~/.config/drp/presets ~/tools/node_modules/{.bin,agent,helper}; cd ~/tools/node_modules
               echo 'echo "$@" key=$AGENT_KEY; cat $AGENT_HOME/first; echo more >>$AGENT_HOME/first' >helper/main
               printf '#!/bin/sh\n. ~/tools/node_modules/helper/main\n' >agent/cli; chmod +x agent/cli; ln -s ../agent/cli .bin/agent"#).ok();
    case.write(
        "../home/.config/drp/presets/agent.toml",
        "secrets.AGENT_KEY = ['model.site.test']\nset.AGENT_HOME = '{state}'\n\
         [profile]\narguments = ['--no-sandbox']\ntask = ['--prompt={task}']\nfirst_state.first = 'new '",
    );
    let first =
        case.sh("AGENT_KEY=k drpctl run --yes --task 'a b' ~/tools/node_modules/.bin/agent --own");
    assert!(
        first.err.contains("$AGENT_KEY") && first.err.contains("model.site.test"),
        "{first:#?}"
    );
    assert_eq!(first.ok(), "--no-sandbox --own --prompt=a b key=k\nnew ");
    let on_path = "PATH=~/tools/node_modules/.bin:$PATH";
    assert_eq!(
        case.sh(&format!("{on_path} drpctl run --yes agent")).ok(),
        "--no-sandbox key=\nnew more\n"
    );
    // Under another profile it starts too, and has neither its key nor its state.
    let other = "AGENT_HOME=~/.local/share/drp/agents/agent agent";
    case.sh(&format!("AGENT_KEY=k {on_path} drpctl run --yes bash -c '{other}'"))
        .fails(2, "Permission denied");
}

#[needs(one_kernel)]
fn inside_a_session_delegate_takes_the_sessions_own_receipt() {
    let case = Case::new();
    case.sh("drpctl key new agent").ok();
    case.issue("--write . --run /usr/bin --delegatee agent.pub --out ../own.json");
    case.issue("--read /usr");
    let delegate =
        "drpctl delegate --yes --json --key agent --instructions agent.pub --read agent.pub";
    let child = case.sh(&format!("drpctl launch --receipt ../own.json -- {delegate}")).json();
    assert_eq!(child["parentReceiptId"], case.sh("cat ../own.json").json()["delegationId"]);
    case.sh(delegate).fails(1, "lets nobody delegate");
}

#[needs(one_kernel)]
fn the_terminal_is_restored_when_a_session_is_killed() {
    let case = Case::new();
    case.run("", "true").ok();
    let agent = r#"stty raw -echo; printf "\033[?1049h\033[?25l"; kill -KILL $$"#;
    let modes_after = |launcher: &str| {
        case.write("../killed.sh", &format!("stty -g; {launcher} sh -c '{agent}'; echo; stty -g"));
        let shown = case.sh("script -qec 'sh ../killed.sh' /dev/null </dev/null").ok();
        let modes = Vec::from_iter(
            shown.lines().map(str::trim).filter(|line| line.matches(':').count() > 10),
        );
        (modes[0] == modes[1], shown.contains("\x1b[?1049l") && shown.contains("\x1b[?25h"))
    };
    assert_eq!(modes_after("drpctl run"), (true, true));
    assert_eq!(modes_after(""), (false, false));
}

#[needs(one_kernel)]
fn explanations_lead_with_what_stopped_the_work_and_fold_the_rest() {
    let case = Case::new();
    case.sh("mkdir -p ~/sdk/docs/{a,b} ~/.tool ~/.ssh; touch ~/sdk/docs/{1,a/2,b/3} ~/.ssh/id; cp /usr/bin/true ~/program").ok();
    let work = "~/program || true; cat ~/sdk/docs/{1,a/2,b/3} ~/.ssh/id || true; mktemp -p ~/.tool || true
                cat /proc/sys/kernel/{hostname,ostype,version} /proc/1/{stat,cmdline} 2>/dev/null || true
                drpctl why; cat $DRP_SANDBOX_NOTE >&2";
    let ran = case.run("", work);
    assert!(ran.err.contains("Run `drpctl why`"), "{ran:#?}");
    let summary =
        Vec::from_iter(ran.err.lines().skip_while(|line| !line.contains("6 actions denied")));
    assert!(summary.len() == 9 && summary[8].contains("5 harmless probes"), "{ran:#?}");
    let (why, home) = (ran.ok(), format!("{}/home", case.root));
    let lines = Vec::from_iter(why.lines().skip(1));
    assert_eq!(
        lines[..2],
        [
            "start ~/program: this program is not granted",
            &format!("  Allow: --exec {home}/program")
        ]
    );
    assert_eq!(
        lines[3..7],
        [
            &format!("  Allow: --write {home}/.tool"),
            "read ~/.ssh/id: this is protected",
            "read 3 files in ~/sdk/docs: these are not granted",
            &format!("  Allow: --read {home}/sdk/docs"),
        ]
    );
    assert!(lines.len() <= 11 && !why.contains("_NOT_") && !why.contains("/proc/"), "{why}");

    let session = why.split(' ').nth(1).unwrap();
    case.sh(&format!("drpctl why --all {session}")).succeeds("read /proc/sys/kernel/");
    case.sh(&format!("drpctl why --json {session}")).succeeds("EXECUTION_HASH_MISMATCH");
    let report = "drpctl audit keys >../host.json; drpctl audit export --disclose all --out ../bundle.jsonl
                  drpctl audit report ../bundle.jsonl --signer /run/key.pub --host ../host.json --out ../report.html \
                      $ACCEPT_ENFORCER --accept simulated,untimestamped >&2; cat ../report.html";
    let page = case.sh(report).ok();
    assert!(
        page.contains("harmless probes")
            && page.contains("sdk/docs/a/2")
            && !page.contains("/proc/sys/kernel/ostype")
    );
    case.run(
        "--exec ~/program --write ~/.tool --read ~/sdk/docs",
        "~/program; cat ~/sdk/docs/a/2; mktemp -p ~/.tool",
    )
    .ok();
}

#[needs(one_kernel, user_namespaces)]
fn a_sandbox_inside_is_refused_with_advice() {
    let case = Case::new();
    case.run("", "unshare -Ur true")
        .fails(1, "namespaces are refused in every session; turn the program's own sandbox off");
    case.sh("unshare -Ur true").ok();
}
