//! Starting programs.

use crate::harness::{Agent, Case, by_enforcer};

#[needs(each_kernel)]
fn a_program_is_known_by_its_content_wherever_it_is() {
    let case = Case::new();
    case.sh("cp /usr/bin/true ../outside/copy; cp /usr/bin/true tool; cp /usr/bin/false true").ok();
    case.issue("--write . --exec true");
    let mut agent = case.launch();
    assert_eq!(
        agent.value("run('/usr/bin/true'), run('../outside/copy'), run('./tool')"),
        "(0, 0, 0)"
    );
    agent.does(&["open('tool', 'ab', 0).write(b'changed')"]);
    let denied = [
        "run('/usr/bin/false')",
        "run('./true')",
        "run('./tool')",
        "run('/lib64/ld-linux-x86-64.so.2', '/usr/bin/false')",
    ];
    case.assert_denied(&mut agent, "EACCES", &denied);
    case.assert_logged(agent, &["EXECUTION_HASH_MISMATCH file:///project/tool:run"]);
}

#[needs(each_kernel, each_abi)]
fn a_memfd_is_never_started() {
    let case = Case::new();
    case.issue("--exec true --run /");
    let mut agent = case.launch();
    let from_memory = "m = os.memfd_create('m'); os.write(m, open('/usr/bin/true', 'rb').read()); run('/proc/self/fd/%d' % m)";
    case.assert_denied(&mut agent, "EACCES", &[from_memory]);
}

#[needs(each_kernel, each_abi)]
fn a_script_and_its_interpreter_are_both_checked() {
    let case = Case::new();
    case.sh("printf '#!/usr/bin/env bash\\nexit 7\\n' >../outside/granted; printf '#!/bin/bash\\n' >other
             mkdir bin; printf '#!/bin/dash\\n' >bin/dashed; chmod +x ../outside/granted other bin/dashed").ok();
    case.issue("--read . --exec ../outside/granted --run bin");
    let mut agent = case.launch();
    assert_eq!(agent.value("run('../outside/granted')"), "7");
    case.assert_denied(&mut agent, "EACCES", &["run('./other')", "run('bin/dashed')"]);
    case.assert_logged(agent, &["EXECUTION_HASH_MISMATCH file:///usr/bin/dash:run"]);
}

#[needs(each_kernel)]
fn run_starts_anything_in_its_place_but_not_past_a_boundary() {
    let case = Case::new();
    case.sh("mkdir -p build/no; cp /usr/bin/true build/no/; cp /usr/bin/false build/; cp /usr/bin/echo .").ok();
    case.issue(
        "--write . --run build --exec true --deny deny:run:file://$PWD/build/no/** \
                --deny deny:run:sha256:$(sha256sum /usr/bin/false | cut -c-64)",
    );
    let mut agent = case.launch();
    agent.does(&[
        "open('build/new', 'wb').write(open('echo', 'rb').read()); os.chmod('build/new', 0o755)",
    ]);
    assert_eq!(agent.value("run('build/new')"), "0");
    case.assert_denied(
        &mut agent,
        "EACCES",
        &["run('./echo')", "run('build/no/true')", "run('build/false')"],
    );
    let boundaries = [
        "ACTION_EXPLICITLY_DENIED file:///project/build/no/true:run",
        "ACTION_EXPLICITLY_DENIED file:///project/build/false:run",
    ];
    case.assert_logged(agent, &boundaries);
}

#[needs(each_kernel, slow)]
fn an_unreadable_file_cannot_be_loaded_as_a_dynamic_loader() {
    let case = Case::new();
    case.sh("cp /lib64/ld-linux-x86-64.so.2 ../outside/loader
             echo 'int main() { return 7; }' | gcc -xc - -o program -Wl,--dynamic-linker=../outside/loader").ok();
    case.issue("--read . --run .");
    assert_eq!(case.free().value("run('./program')"), "7");
    let mut agent = case.launch();
    // The exec is past its point of no return, so the kernel or the supervisor ends the process.
    assert_eq!(agent.value("run('./program')"), by_enforcer("-11", "-9"));
    case.assert_logged(agent, &["ACTION_NOT_IN_SCOPE file:///outside/loader:read"]);
}

#[needs(each_kernel, slow)]
fn no_exec_slips_through_while_others_are_being_hashed() {
    let case = Case::new();
    case.sh("cp /usr/bin/true big; head -c 2000000 /dev/zero >>big").ok();
    case.issue("--read . --exec bash");
    let race = "bash -c 'for i in {1..12}; do (for j in 1 2; do ./big && echo ran; done) & done 2>/dev/null; wait'";
    assert_eq!(case.sh(race).ok().lines().count(), 24);
    assert_eq!(case.sh(&format!("drpctl launch -- {race}")).ok(), "");
}

#[needs(each_kernel)]
fn code_that_the_session_could_have_written_is_loaded_only_where_it_may_run() {
    let case = Case::new();
    case.sh("echo 'void _exit(int); __attribute__((constructor)) void go() { _exit(7); }' | gcc -xc - -shared -o a.so
             mkdir build; cp a.so build; cp a.so ../outside").ok();
    case.issue("--write . --run build --read ../outside --exec true");
    let preload = |library: &str| {
        format!("os.environ['LD_PRELOAD'] = '{library}'; status = run('/usr/bin/true')")
    };
    let status = |agent: &mut Agent, library: &str| {
        agent.does(&[&preload(library)]);
        agent.value("status")
    };
    let mut agent = case.launch();
    assert_eq!(status(&mut case.free(), "./a.so"), "7");
    assert_eq!(
        ["./a.so", "build/a.so", "../outside/a.so"].map(|library| status(&mut agent, library)),
        ["0", "7", "7"]
    );
    case.assert_logged(agent, &["ACTION_NOT_IN_SCOPE file:///project/a.so:run"]);
}

#[needs(each_kernel)]
fn the_dynamic_loader_starts_only_what_could_be_started_without_it() {
    let case = Case::new();
    case.sh("cp /usr/bin/true ../outside").ok();
    case.issue("--run /usr --read ../outside --deny deny:run:file:///usr/bin/echo");
    let through_loader = |program: &str| format!("run('/lib64/ld-linux-x86-64.so.2', '{program}')");
    let (mut agent, mut free) = (case.launch(), case.free());
    assert_eq!(agent.value(&through_loader("/usr/bin/true")), "0");
    let in_memory =
        "os.dup2(os.memfd_create('m'), 9); os.write(9, open('/usr/bin/true', 'rb').read())";
    agent.does(&[in_memory]);
    free.does(&[in_memory]);
    for program in ["../outside/true", "/usr/bin/echo", "/proc/self/fd/9"] {
        assert_eq!(
            [agent.value(&through_loader(program)), free.value(&through_loader(program))],
            ["127", "0"]
        );
    }
}
