//! Renames and links never give a right.

use crate::harness::Case;

#[needs(each_kernel, each_abi)]
fn moves_inside_a_granted_tree_work() {
    let case = Case::new();
    case.sh("mkdir -p a/deep b; touch a/deep/.env file").ok();
    case.issue("--write .");
    let mut agent = case.launch();
    agent.does(&[
        "write('file.tmp', 'saved'); os.rename('file.tmp', 'file')",
        "os.link('file', 'b/link')",
        "os.rename('a', 'b/a')",
        "exchange('b/a', 'file')",
        "syscall(265, -100, b'/proc/self/fd/%d' % os.open('.', os.O_TMPFILE | os.O_WRONLY), -100, b'named', 0x400)",
    ]);
    assert_eq!(agent.value("read('b/a')"), "saved");
    case.assert_denied(&mut agent, "EACCES", &["read('file/deep/.env')"]);
}

#[needs(each_kernel, each_abi)]
fn nothing_is_moved_or_linked_into_reach() {
    let case = Case::new();
    case.sh("touch ../outside/{a,b,c} .env mine; mkdir ../outside/dir").ok();
    case.issue("--write . --deny deny:read:file:///**/*.key");
    let mut agent = case.launch();
    agent.does(&["write('write-only.key')"]);
    let denied = [
        "os.link('../outside/a', 'a')",
        "os.rename('../outside/b', 'b')",
        "exchange('mine', '../outside/c')",
        "os.rename('../outside/dir', 'dir')",
        "os.link('.env', 'linked')",
        "os.rename('.env', 'renamed')",
        "os.link('write-only.key', 'key')",
        "exchange('mine', 'write-only.key')",
        "os.rename('write-only.key', 'readable')",
    ];
    case.assert_denied(&mut agent, "EACCES", &denied);
}

#[needs(each_kernel)]
fn nothing_is_moved_out_of_scope_or_over_what_may_not_be_deleted() {
    let case = Case::new();
    case.sh("touch a b c d ../outside/kept").ok();
    case.issue("--write . --allow file://${PWD%/*}/outside/k*:write");
    let mut agent = case.launch();
    agent.does(&["os.rename('d', '../outside/k-new')"]);
    let denied = [
        "os.rename('a', '../outside/a')",
        "os.link('b', '../outside/b')",
        "os.rename('b', '../outside/kept')",
        "os.rename('c', '.env')",
    ];
    case.assert_denied(&mut agent, "EACCES", &denied);
    case.assert_logged(agent, &["ACTION_NOT_IN_SCOPE file:///outside/kept:delete"]);
}

#[needs(each_kernel)]
fn a_parent_cannot_be_renamed_around_a_boundary() {
    let case = Case::new();
    case.sh("mkdir -p conf/secret planted/hooks; touch conf/secret/key planted/hooks/pre-commit")
        .ok();
    case.issue("--write . --deny conf/secret --deny deny:write:file://$PWD/.git/hooks/**");
    let mut agent = case.launch();
    case.assert_denied(
        &mut agent,
        "EXDEV",
        &["os.rename('conf', 'moved')", "os.rename('planted', '.git')"],
    );
    case.assert_logged(agent, &["MOVE_WOULD_WIDEN_RIGHTS file:///project/moved:write"]);
}

#[needs(each_kernel)]
fn a_move_that_would_gain_a_right_becomes_a_copy() {
    let case = Case::new();
    case.sh("mkdir -p bin data/{up,up2} bin/down; echo x >data/file; touch data/{a,b} ../outside/read-only").ok();
    case.issue("--write . --run bin --read ../outside --exec mv");
    let mut agent = case.launch();
    // Losing a right is fine, for a whole directory too.
    agent.does(&["os.rename('bin/down', 'data/down')"]);
    let gaining = [
        "os.rename('data/a', 'bin/a')",
        "os.link('data/b', 'bin/b')",
        "os.rename('data/up', 'bin/up')",
        "os.link('../outside/read-only', 'rw')",
    ];
    case.assert_denied(&mut agent, "EXDEV", &gaining);
    assert_eq!(agent.value("run('/usr/bin/mv', 'data/file', 'data/up2', 'bin')"), "0");
    assert_eq!(
        agent.value("read('bin/file'), os.path.isdir('bin/up2'), os.path.exists('data/file')"),
        "('x', True, False)"
    );
}
