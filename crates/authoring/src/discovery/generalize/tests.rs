use std::fs;

use tempfile::TempDir;

use super::*;

/// `existing` and the actions' paths are below a root that has `home`, `home/project` and `tmp`.
fn rules(project: &str, existing: &[String], actions: &[String]) -> Vec<String> {
    let directory = TempDir::new().unwrap();
    let root = directory.path().canonicalize().unwrap();
    for path in existing.iter().map(String::as_str).chain([
        "home/project/README",
        "home/notes",
        "tmp/other",
    ]) {
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), path).unwrap();
    }
    let places = Places {
        project: root.join(project),
        home: root.join("home"),
        temporary: vec![root.join("tmp")],
    };
    let prefix = format!("file://{}/", root.display());
    let parse = |action: &String| {
        if action.contains("://") { action.clone() } else { format!("{prefix}{action}") }
            .parse::<Action>()
            .unwrap()
    };
    let actions = Vec::from_iter(actions.iter().map(parse));
    let drawn = generalize(&Vec::from_iter(&actions), &places);
    drawn.entries.iter().map(|entry| entry.to_string().replace(&prefix, "")).collect()
}

fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(str::to_owned).collect()
}

fn reading(project: &str, read: &[String], unread: &str) -> Vec<String> {
    rules(
        project,
        &[read, &words(unread)].concat(),
        &Vec::from_iter(read.iter().map(|path| format!("{path}:read"))),
    )
}

#[test]
fn twenty_thousand_opens_under_one_tree_become_one_rule() {
    let read = Vec::from_iter(
        (0..20_000).map(|index| format!("data/set/{}/{}/{index}", index % 3, index % 50)),
    );
    assert_eq!(reading("home/project", &read, "data/secret"), ["data/set/**:read"]);
}

#[test]
fn a_few_files_stay_as_they_are_and_nothing_widens_to_a_home() {
    assert_eq!(
        reading("home/project", &words("home/project/a home/project/b"), ""),
        words("home/project/a:read home/project/b:read")
    );
    let all = Vec::from_iter(
        (0..200)
            .map(|index| format!("home/{index}"))
            .chain(words("home/notes home/project/README tmp/other")),
    );
    for project in ["home/project", "home", ""] {
        let rules = reading(project, &all, "");
        assert!(
            rules.len() == 203 && rules.iter().all(|rule| !rule.contains('*')),
            "{project}: {rules:?}"
        );
    }
}

#[test]
fn a_programs_directory_is_not_granted_past_a_file_that_was_left_alone() {
    let read = Vec::from_iter(
        (0..99)
            .map(|index| format!("home/.cargo/registry/{index}"))
            .chain((0..5).map(|index| format!("home/.cargo/{index}"))),
    );
    assert_eq!(reading("home/project", &read, ""), ["home/.cargo/**:read"]);
    let careful = reading("home/project", &read, "home/.cargo/credentials.toml");
    assert_eq!((careful.len(), careful[5].as_str()), (6, "home/.cargo/registry/**:read"));
}

#[test]
fn random_names_become_patterns_and_new_directories_trees() {
    let done = "tmp/ccAb12Xy.s:write tmp/pytest/a/b:write tmp/other:read home/project/sedqwerty:write home/project/sedqwerty:delete
        home/project/out/a/b.o:write home/project/run-20270101.log:write home/.agent.json.4711.tmp:write home/.agent.json.4711.tmp:delete
        home/.cache:write home/.cache/tool/index:write home/project/README:write";
    let full = |glob: &str| {
        ["delete", "read", "write"].map(|operation| format!("{glob}:{operation}")).to_vec()
    };
    let expected = [
        words("home/.agent.json.*.tmp:create"),
        full("home/.cache/tool/**"),
        words("home/.cache:write home/project/*:create home/project/README:write"),
        full("home/project/out/**"),
        full("home/project/run-*.log"),
        words("tmp/*:create tmp/other:read"),
        full("tmp/pytest/**"),
    ];
    assert_eq!(rules("home/project", &[], &words(done)), expected.concat());
}

#[test]
fn what_was_there_is_run_by_content_and_what_was_built_by_place() {
    let done = "bin/cc:run home/project/out/test:write home/project/out/test:run home/project/out/lib.so:read lib/libc.so.6:read";
    let rules = rules("home/project", &words("bin/cc lib/libc.so.6"), &words(done));
    let running = Vec::from_iter(
        rules.iter().filter(|rule| rule.ends_with(":run") || rule.starts_with("sha256:")),
    );
    assert_eq!(running, ["home/project/out/**:run", &Digest::of("bin/cc").to_string()]);
}

#[test]
fn numbers_that_the_kernel_picks_are_not_kept() {
    let done = "tcp://127.0.0.1:40123:listen tcp://[::1]:8080:listen tcp://api.test:443:connect file:///proc/77/stat:read file:///proc/78/stat:read";
    assert_eq!(
        rules("home/project", &[], &words(done)),
        words(
            "file:///proc/*/stat:read tcp://api.test:443:connect tcp://localhost:*:listen tcp://localhost:8080:listen"
        )
    );
}

#[test]
fn a_few_files_of_one_directory_do_not_grant_its_neighbour() {
    let all = Vec::from_iter((0..100).map(|index| format!("home/data/clients/a/{index}")));
    let unread = all[5..].join(" ") + " home/data/clients/b/1";
    assert_eq!(reading("home/project", &all[..5], &unread).len(), 5);
}

#[test]
fn an_agent_cannot_win_any_name_where_a_new_file_would_be_run() {
    let done = "home/12345:write home/12345:run home/.local/bin/x:write home/.local/bin/x:delete";
    let rules = rules("home/project", &words("home/.local/bin/tool"), &words(done));
    assert!(rules.len() == 7 && rules.iter().all(|rule| !rule.contains('*')), "{rules:?}");
}

#[test]
fn what_is_prepared_under_another_name_has_the_same_rights_there() {
    let done = "targetAbcdef:write targetAbcdef:delete targetAbcdef/TAG:write target:write target/debug/it:write target/debug/it:run
        test.tmp4f2a:write test.tmp4f2a:delete test:write test:run";
    let done = Vec::from_iter(words(done).iter().map(|action| format!("home/project/{action}")));
    let mut granted = rules("home/project", &words("home/project/test.c"), &done);
    granted.retain(|rule| rule.ends_with(":run") || rule.ends_with(":create"));
    assert_eq!(
        granted,
        words("home/project/target*/**:run home/project/test.tmp*:run home/project/test:run")
    );
}

#[test]
fn temporary_files_in_many_directories_become_one_rule() {
    let directories = || (0..500).map(|index| format!("home/project/src/{index}"));
    let done = directories()
        .flat_map(|directory| ["write", "delete"].map(|verb| format!("{directory}/tmp:{verb}")));
    let existing = Vec::from_iter(directories().map(|directory| directory + "/file"));
    assert_eq!(
        rules("home/project", &existing, &Vec::from_iter(done)),
        ["home/project/src/**:create"]
    );
}
