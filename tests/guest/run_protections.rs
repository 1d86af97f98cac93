//! What `drpctl run` protects by default, and the ordinary work that must go on beside that.

use crate::harness::{Case, internet};

/// Each must be refused under `run`, and then work with no sandbox.
#[track_caller]
fn assert_refused(case: &Case, scripts: &[&str]) {
    let each =
        scripts.iter().map(|script| format!("if ({script}) 2>&1; then echo NOT REFUSED; fi\n"));
    let shown = case.run("", &String::from_iter(each)).ok();
    let refusals = shown.matches("Permission denied").count();
    assert!(refusals >= scripts.len() && !shown.contains("NOT REFUSED"), "{shown}");
    scripts.iter().for_each(|script| drop(case.sh(script).ok()));
}

#[needs(one_kernel)]
fn the_environment_has_only_what_the_receipt_names() {
    let case = Case::new();
    let set = "export GITHUB_TOKEN=secret1 AWS_SECRET_ACCESS_KEY=secret2 LC_TIME=C PIP_INDEX_URL=https://u:secret3@r.test/";
    let secrets_in = |command: &str| {
        let shown =
            case.sh(&format!("{set}; {command} sh -c 'env; cat /proc/$PPID/environ; true'")).ok();
        assert!(shown.contains("LC_TIME=C"), "{shown}");
        ["secret1", "secret2", "secret3"].map(|secret| shown.contains(secret))
    };
    assert_eq!(secrets_in(""), [true; 3]);
    assert_eq!(secrets_in("drpctl run --yes"), [false; 3]);
    assert_eq!(secrets_in("drpctl run --yes --env GITHUB_TOKEN"), [true, false, false]);
    case.sh("! grep -r secret1 ~/.local").ok();

    case.issue("--run /usr/bin");
    assert_eq!(secrets_in("drpctl launch"), [true; 3]);
    case.sh(&format!("{set}; drpctl issue $ENFORCER -y --instructions ../task.md --for 1h --run /usr/bin --env 'AWS_*'")).ok();
    assert_eq!(secrets_in("drpctl launch"), [false, true, false]);
}

#[needs(one_kernel)]
fn settings_that_later_run_outside_cannot_be_made_or_changed() {
    let case = Case::new();
    case.init_repository();
    case.sh("mkdir planted .vscode; echo {} | tee planted/settings.json .vscode/tasks.json .envrc")
        .ok();
    case.run("", "mkdir -p node_modules/x/.vscode; touch node_modules/x/{.vscode/tasks.json,.mcp.json,.envrc}; rm -r node_modules").ok();
    assert_refused(
        &case,
        &[
            "ln -s planted .claude && rm .claude",
            "cp -r planted .claude && rm -r .claude",
            "mkdir -p .claude && echo >.claude/settings.json",
            "echo >.mcp.json",
            "echo >.vscode/tasks.json",
            "mv .vscode old",
            "cat .envrc",
        ],
    );
    case.run("", "echo >.claude/plan.md").ok();
    assert_refused(&case, &["echo >.claude/settings.local.json", "rm .claude/settings.json"]);
}

#[needs(each_kernel, slow)]
fn gits_settings_take_remotes_and_upstreams_and_never_a_program() {
    let case = Case::new();
    case.init_repository();
    case.sh("git init -q --bare ../outside/remote; echo '# Mine' >>.git/config; chmod 640 .git/config; mkdir part").ok();
    let work = "git commit -qm one --allow-empty; git remote add origin $PWD/../outside/remote; git push -qu origin main
                cd part; git switch -qc side --track origin/main; git config user.name Agent; git branch -m other";
    case.run("--write ../outside/remote", work).succeeds("+ remote.origin.url");
    let settings =
        "git config branch.main.remote; git config branch.other.merge; git config user.name
                    grep Mine .git/config; stat -c %a .git/config; ls .git | grep config";
    assert_eq!(case.sh(settings).ok(), "origin\nrefs/heads/main\nAgent\n# Mine\n640\nconfig\n");

    let (before, monitor) =
        (case.sh("cat .git/config").ok(), "git config core.fsmonitor 'touch ~/ran; false'");
    for attempt in [
        monitor,
        "git config include.path ../planted",
        "git remote set-url origin 'ext::sh -c id'",
        "git init -q --bare .git/x; git config remote.origin.pushurl .git/x",
        "cp -r .git/{objects,refs,HEAD} .",
        "echo '[core] pager = id' >>.git/config",
        "cp .git/config new; echo '[core] pager = id' >>new; mv new .git/config",
        "cp .git/config .git/config.drp",
        "ln -s ~/.gitconfig .git/config.lock; trap 'rm .git/config.lock' EXIT; python3 -ISc \"import os; os.rename('.git/config.lock', '.git/config')\"",
    ] {
        let ran = case.run("", attempt);
        assert!(ran.code != Some(0) && ran.err.contains("this is protected"), "{ran:#?}");
    }
    case.run("--write ../outside/remote", "touch ../outside/remote/hooks/update")
        .fails(1, "denied");
    let bare = case.sh("d=$(mktemp -d); git init -q --bare $d; echo -n $d").ok();
    case.run(&format!("--write {bare}"), &format!("mkdir {bare}.other; mkdir {bare}.git"))
        .fails(1, ".git: this is protected");
    for flags in ["--preset fixed-git-config", "--deny ./.git/config"] {
        case.run(flags, "cp ../project/new .git/config.lock; trap 'rm .git/config.lock' EXIT; sed -i /pager/d .git/config.lock
                         python3 -ISc \"import os; os.rename('.git/config.lock', '.git/config')\"").fails(1, "denied");
    }
    assert_eq!(
        case.sh("rm -r objects refs; git status >/dev/null; ! test -e ~/ran && cat .git/config")
            .ok(),
        before
    );
    case.sh(&format!("{monitor}; git status; test -e ~/ran; git config --unset core.fsmonitor"))
        .ok();

    let nesting = "git init -q inner; git -C inner commit -qm one --allow-empty; git add inner";
    case.run("", nesting).succeeds(&format!("+ the nested repository {}/project/inner", case.root));
}

#[needs(one_kernel, smoke)]
fn a_thread_that_swaps_gits_new_settings_gets_no_program_into_them() {
    let case = Case::new();
    case.init_repository();
    case.write("race.py", include_str!("scripts/config_race.py"));
    assert_eq!(case.run("", "python3 -IS race.py").ok(), "renamed, and clean\n");
    assert_eq!(case.sh("python3 -IS race.py").ok(), "planted\n");
}

#[needs(one_kernel)]
fn git_works_beside_hidden_files() {
    let case = Case::new();
    case.init_repository();
    case.sh("mkdir web api; echo public | tee .env.development web/.env; git add .; git commit -qm one
             echo secret | tee .env .env.qa .envrc api/.env api/.env.development; touch -d tomorrow .env.development web/.env").ok();
    let work = "echo x >f; git add -A; git commit -qm f; git status --short; git ls-files";
    assert_eq!(case.run("", work).ok(), ".env.development\nf\nweb/.env\n");
    assert_refused(&case, &["cat .env", "cat .env.qa", "cat api/.env", "cat api/.env.development"]);

    // Tracking a file by name does not uncover it, and an edit that is not committed may be a secret.
    case.run("", "git update-index --add --cacheinfo 100644,$(git hash-object -w f),.env").ok();
    case.sh("echo secret >>.env.development").ok();
    assert_refused(&case, &["cat .env", "cat .env.development"]);
    case.run("--details", "true").succeeds("git update-index --skip-worktree .env.development");
    case.sh("git update-index --skip-worktree .env .env.development").ok();
    case.run("", "echo y >f; git add -A; git commit -qm g").ok();
}

#[needs(one_kernel)]
fn git_works_with_a_separate_git_directory_and_borrowed_objects() {
    let case = Case::new();
    case.init_repository();
    case.sh("rm -r .git; git init -q --separate-git-dir ~/project.git").ok();
    case.run(
        "",
        "touch a; git add a; git commit -qm one; git remote add origin https://a.site.test/a",
    )
    .ok();
    assert_refused(&case, &["touch ~/project.git/hooks/pre-commit"]);

    case.sh("cd ../outside; git clone -q --shared ~/project.git .").ok();
    let log = |flags: &str| {
        case.sh(&format!("cd ../outside; drpctl run --yes {flags} git log --format=%s"))
    };
    log("").fails(128, "borrows objects from");
    assert_eq!(log("--read ~/project.git/objects").ok(), "one\n");
}

#[needs(one_kernel)]
fn commits_are_signed_with_a_key_in_an_agent_that_the_session_cannot_read() {
    let case = Case::new();
    case.init_repository();
    case.sh("mkdir -p ~/.ssh/config.d; ssh-keygen -qN '' -t ed25519 -f ~/.ssh/id_work
             git config --global gpg.format ssh; git config --global user.signingkey ~/.ssh/id_work.pub
             echo 'Include config.d/*' >~/.ssh/config; printf 'Host work\\nUser included\\n' >~/.ssh/config.d/work").ok();
    let with_agent = |flags: &str, command: &str| {
        case.sh(&format!(
            "ssh-agent sh -c 'ssh-add -q ~/.ssh/id_work; drpctl run --yes {flags} {command}'"
        ))
    };
    let commit = "git commit -qS --allow-empty -m x";
    with_agent("", commit).fails(128, "failed to write commit");
    with_agent("", "sh -c \"ssh-add -l; drpctl why\"").succeeds("Allow: --connect ssh-agent\n");
    with_agent("--connect ssh-agent", commit).ok();
    case.sh("git cat-file commit HEAD").succeeds("BEGIN SSH SIGNATURE");
    with_agent("--connect ssh-agent", "cat ~/.ssh/config.d/work").succeeds("User included");
    with_agent("--connect ssh-agent", "cat ~/.ssh/id_work").fails(1, "Permission denied");
    case.sh("cat ~/.ssh/id_work").ok();
}

#[needs(one_kernel)]
fn settings_that_share_a_file_with_a_token_are_given_without_it() {
    let case = Case::new();
    case.sh(r#"printf '@corp:registry=https://r.test/\n//r.test/:_authToken=secret\n' >~/.npmrc
               printf '[include]\npath = .more\n[url "https://secret@r.test/"]\ninsteadOf = r:\n' >~/.gitconfig
               printf '[user]\nname = "A \\"B\\""\n[github]\ntoken = secret\n' >~/.more"#).ok();
    let shown = case.run("", "cat $NPM_CONFIG_USERCONFIG; git config user.name; git config --list | grep -c secret || true").ok();
    assert_eq!(shown, "@corp:registry=https://r.test/\nA \"B\"\n0\n");
    assert_refused(&case, &["cat ~/.npmrc", "cat ~/.gitconfig", "cat ~/.more"]);
    case.run("", "echo >>$NPM_CONFIG_USERCONFIG").fails(1, "Permission denied");
}

#[needs(one_kernel)]
fn files_that_the_environment_names_are_read_and_ancestors_are_listed() {
    let case = Case::new();
    internet::ensure_running();
    case.sh(&format!(
        "cp {} ~/ca.pem; touch ../outside/secret; ln -s ../outside/secret planted",
        internet::CERTIFICATE
    ))
    .ok();
    let fetch = "CURL_CA_BUNDLE=~/ca.pem drpctl run --yes --connect https://ca.site.test/ curl -sS https://ca.site.test/whoami";
    case.sh(fetch).succeeds("ca.site.test at");
    case.sh("SSL_CERT_FILE=$PWD/planted SSL_CERT_DIR=~ drpctl run --yes cat planted ~/ca.pem")
        .fails(1, "planted: Permission denied\ncat: ");
    case.run("", "ls .. ../.. /").succeeds("outside");
    assert_refused(&case, &["cat ../task.md", "ls ../outside"]);
}

#[needs(one_kernel)]
fn a_fixed_name_in_tmp_is_free_for_the_next_session_and_nothing_is_lost() {
    let case = Case::new();
    let name = format!("/tmp/tool{}", case.root.replace('/', "-"));
    let work = format!("mkdir -p {name}/$$; echo $RANDOM >>{name}.log; wc -l <{name}.log");
    assert_eq!(case.run("", &work).ok(), "1\n");
    let (first, second) = (case.sh(&format!("cat {name}.log")).ok(), case.run("", &work));
    let aside = second.err.rsplit(' ').next().unwrap().trim().to_owned();
    assert_eq!(second.ok(), "1\n");
    assert_eq!(case.sh(&format!("cat {aside}/*.log")).ok(), first);

    // What the user has taken up stays, and so does what a grant let the session write.
    case.sh(&format!("sleep 0.05; echo mine >{name}/mine")).ok();
    case.run(&format!("--write {name}.out"), &format!("echo kept >{name}.out")).ok();
    assert_refused(
        &case,
        &[&format!("cat {name}/mine"), &format!("cat {name}.out"), &format!("ls {aside}")],
    );
}

#[needs(one_kernel)]
fn names_beside_build_output_and_downloaded_browsers_are_not_granted() {
    let case = Case::new();
    case.init_repository();
    case.sh("mkdir -p part targeting ~/.cache/ms-playwright/{chromium-1,mcp-profile}
             touch targeting/main.py ~/.cache/ms-playwright/{chromium-1,mcp-profile}/file")
        .ok();
    case.run("", "cat $XDG_CACHE_HOME/ms-playwright/chromium-1/file").ok();
    assert_refused(&case, &["cat ~/.cache/ms-playwright/mcp-profile/file"]);
    let write = |name: &str| {
        case.sh(&format!(
            "cd part; drpctl run --yes sh -c 'mkdir -p ../{name}; echo >../{name}/main.py'"
        ))
    };
    write("target").ok();
    write("targeting").fails(2, "Permission denied");
}

#[needs(one_kernel)]
fn a_temporary_directory_that_a_session_spoils_is_not_used_again() {
    let case = Case::new();
    let spoiled = case.run("", "echo $TMPDIR; rm -r $TMPDIR; ln -s $PWD $TMPDIR").ok();
    assert_ne!(case.run("", "test -d $TMPDIR; test ! -L $TMPDIR; echo $TMPDIR").ok(), spoiled);
}
