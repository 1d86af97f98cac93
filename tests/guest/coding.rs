//! `--preset coding`: real tools do real work, and nothing that they do is denied.

use crate::harness::Case;

const AUTHOR: &str = "git config --global user.name n; git config --global user.email e";

/// Runs `script` under the preset alone, requires that nothing was denied, and returns its output.
#[track_caller]
fn works(case: &Case, script: &str) -> String {
    case.sh("drpctl issue $ENFORCER --yes --preset coding --instructions ../task.md --for 1h").ok();
    let output = case.sh_in_session(script).ok();
    assert_eq!(case.denials(), [""; 0]);
    output
}

#[needs(one_kernel)]
fn git_works_with_linked_dotfiles_and_its_hooks_run_but_cannot_be_changed() {
    let case = Case::new();
    case.sh("mkdir ../outside/dotfiles; cd ../outside/dotfiles; ln -s $PWD/gitconfig ~/.gitconfig
             printf '[include]\\npath = ~/.author\\n[core]\\nexcludesFile = ~/.ignored\\n' >gitconfig
             printf '[user]\\nname = Linked\\nemail = e\\n' >~/.author; echo drp-receipt.json >~/.ignored; cd ../../project
             git init -qb main; printf '#!/bin/sh\\necho hook ran\\n' >check; chmod +x check; ln -s ../../check .git/hooks/pre-commit").ok();
    let work = "echo 1 >a; git add .; git commit -qm one 2>&1; git switch -qc side; git mv a b; git commit -qnm two
                git switch -q main; git merge -q side; git config user.email f; git gc -q; git worktree add -q inner side
                git clone -q . $TMPDIR/clone; git log -1 --format=%an; git ls-files";
    assert_eq!(works(&case, work), "hook ran\nLinked\nb\ncheck\n");

    let denied = [
        "write('.git/hooks/post-commit')",
        "write('check')",
        "write('.git/commondir', '.')",
        "os.unlink('.git/hooks/pre-commit')",
        "os.rename('.git/hooks', '.git/old')",
        "os.listdir('../home')",
    ];
    let mut agent = case.launch();
    agent.fails("EXDEV", &["os.rename('.git', 'moved')"]);
    agent.does(&["open('.git/config', 'a', 1).write('[core] hooksPath = elsewhere\\n')"]);
    agent.fails("EACCES", &denied);
    let told = agent.finish().err;
    assert!(told.contains("1 change to git's") && told.contains("+ core.hookspath\n"), "{told}");

    case.free()
        .does(&[&denied[..], &["os.rename('.git', 'moved'); os.rename('moved', '.git')"]].concat());

    case.issue("--preset coding --preset fixed-git-config");
    case.assert_denied(
        &mut case.launch(),
        "EACCES",
        &["write('.git/config')", "os.unlink('.git/config')"],
    );
}

#[needs(one_kernel)]
fn git_works_in_a_linked_worktree_and_in_a_new_project() {
    let case = Case::new();
    case.sh(&format!(
        "{AUTHOR}; cd ../outside; git init -q; echo secret >untracked; git commit -qm one --allow-empty; git worktree add -q ../project"
    ))
    .ok();
    assert_eq!(
        works(&case, "touch a; git add a; git commit -qm two; git log --format=%s"),
        "two\none\n"
    );
    let denied = [
        "write('../outside/.git/hooks/pre-push')",
        "read('../outside/untracked')",
        "os.unlink('.git')",
    ];
    case.assert_denied(&mut case.launch(), "EACCES", &denied);

    works(&case, "git init -q; git add a; git commit -qm first");
    case.assert_denied(&mut case.launch(), "EACCES", &["write('.git/hooks/pre-commit')"]);

    // Where the session makes the repository, it can put the hooks elsewhere, and the user is told.
    case.sh("rm -r .git; drpctl issue $ENFORCER --yes --preset coding --instructions ../task.md --for 1h")
        .ok();
    let planting =
        "git init -q --template=; mkdir mine; touch mine/pre-commit; ln -s ../mine .git/hooks";
    case.sh_in_session(planting)
        .succeeds(&format!("+ {}/project/.git/hooks/pre-commit", case.root));
}

#[needs(each_kernel, slow)]
fn test_suites_have_temporary_files_terminals_pools_sockets_and_any_name() {
    let case = Case::new();
    case.write("everyday.py", include_str!("scripts/everyday.py"));
    let (theirs, shared) = ("/tmp/theirs", "/dev/shm/theirs");
    case.sh(&format!("echo secret | tee {theirs} {shared}")).ok();
    works(&case, "python3 -IS everyday.py");
    let denied = [theirs, shared].map(|file| format!("read('{file}')"));
    case.assert_denied(&mut case.launch(), "EACCES", &denied.each_ref().map(String::as_str));
}

#[needs(one_kernel)]
fn gcc_builds_what_then_runs_and_so_does_a_toolchain_in_the_home_directory() {
    let case = Case::new();
    case.sh("mkdir -p ~/sdk/{bin,lib}; echo 'int main() { return 7; }' >~/sdk/lib/main.c
             printf '#!/bin/sh\\nexec gcc $(dirname $0)/../lib/main.c \"$@\"\\n' >~/sdk/bin/build; chmod +x ~/sdk/bin/build
             PATH=~/sdk/bin:$PATH drpctl issue $ENFORCER --yes --preset coding --instructions ../task.md --for 1h").ok();
    assert_eq!(case.sh_in_session("~/sdk/bin/build -o built; ./built").code, Some(7));
    assert_eq!(case.denials(), [""; 0]);
    case.assert_denied(&mut case.launch(), "EACCES", &["write('../home/sdk/bin/build')"]);
}

#[needs(time)]
fn cargo_unpacks_into_its_cache_and_runs_tests() {
    let case = Case::new();
    let manifest = |name: &str| {
        format!(
            "[package]\nname = '{name}'\nversion = '1.0.0'\nedition = '2021'\n[lib]\npath = 'lib.rs'\ndoctest = false\nharness = false\n"
        )
    };
    case.write("needed.toml", &manifest("needed"));
    case.write(
        "Cargo.toml",
        &(manifest("tested") + "[dependencies]\nneeded = '1'\n[profile.dev]\ndebug = false\n"),
    );
    case.write("lib.rs", "fn main() { std::process::exit(needed::PASSED) }");
    // A registry on the disk. Like many a published package, this one has a `.env` in it.
    case.sh(r#"mkdir -p needed-1.0.0 registry/index/ne/ed ~/.cargo; mv needed.toml needed-1.0.0/Cargo.toml
               echo '#![no_std] pub const PASSED: i32 = 0;' >needed-1.0.0/lib.rs; touch needed-1.0.0/.env
               tar czf registry/needed-1.0.0.crate --remove-files needed-1.0.0
               printf '{"name":"needed","vers":"1.0.0","deps":[],"features":{},"cksum":"%.64s"}' \
                   "$(sha256sum registry/*.crate)" >registry/index/ne/ed/needed
               printf "[source]\ncrates-io.replace-with = 'disk'\ndisk.local-registry = '$PWD/registry'" >~/.cargo/config.toml"#).ok();
    assert!(works(&case, "cargo test 2>&1").contains("Running unittests lib.rs"));
    case.sh("test -e ~/.cargo/registry/src/*/*/.env").ok();
    let denied = [
        "write('.env')",
        "write('../home/.cargo/config.toml')",
        "os.rename('../home/.cargo/registry', 'taken')",
    ];
    case.assert_denied(&mut case.launch(), "EACCES", &denied);
}

#[needs(time)]
fn npm_installs_through_its_cache_and_runs_scripts() {
    let case = Case::new();
    case.write(
        "package.json",
        r#"{"dependencies": {"needed": "file:needed.tgz"}, "scripts": {"postinstall": "needed"}}"#,
    );
    case.sh(r#"mkdir package; echo '{"name": "needed", "version": "1.0.0", "bin": "run.sh"}' >package/package.json
               printf '#!/bin/sh\necho it ran\n' >package/run.sh; touch package/.env; tar czf needed.tgz package; rm -r package
               printf 'audit=false\nfund=false\nupdate-notifier=false\noffline=true\n' >~/.npmrc"#).ok();
    assert!(works(&case, "npm install").contains("it ran"));
    case.sh("test -d ~/.npm/_cacache/content-v2").ok();
}

#[needs(time)]
fn pip_installs_into_a_virtual_environment_and_has_its_cache() {
    let case = Case::new();
    case.sh(r"mkdir needed-1.dist-info; echo 'print(42)' >needed.py; cd needed-1.dist-info; touch RECORD
              printf 'Metadata-Version: 2.1\nName: needed\nVersion: 1\n' >METADATA
              printf 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\n' >WHEEL; cd ..
              python3 -ISm zipfile -c needed-1-py3-none-any.whl needed.py needed-1.dist-info; rm -r needed.py needed-1.dist-info").ok();
    let work = "python3 -m venv --without-pip --system-site-packages .venv
                .venv/bin/python -m pip install -q --no-index *.whl; .venv/bin/python -m needed; mkdir ~/.cache/pip/http";
    assert_eq!(works(&case, work), "42\n");
}
