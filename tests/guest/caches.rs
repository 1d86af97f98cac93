//! What the kernel remembers never outlives a rename, a mount, a new file or another scope.

use crate::harness::{Agent, Case, ROOT};
use crate::hashing::assert_content_is_enforced;

#[needs(each_kernel)]
fn a_name_of_any_length_is_read_whole_before_and_after_a_rename() {
    let case = Case::new();
    // Names change their place in a dentry at 9, 17 and about 40 bytes.
    let lengths = "[*range(1, 19), *range(31, 42), 255]";
    let name = "lambda n, last: ('abcdefghijklmnopqrstuvwxyz' * 10)[:n - 1] + last";
    let helpers =
        format!("lengths = {lengths}; name = {name}; path = lambda *a: name(*a) + '/' + name(*a)");
    let opens = "exec('def opens(path):\\n try: return bool(read(path))\\n except PermissionError: return False')";
    let mut free = case.free();
    free.does(&[
        &helpers,
        opens,
        "[(os.mkdir(name(n, last)), write(path(n, last))) for n in lengths for last in 'YN']",
    ]);
    case.issue(r#"--allow "file://$PWD/*Y/*Y:read""#);
    let mut agent = case.launch();
    agent.does(&[&helpers, opens]);
    let outcomes = "[{opens(path(n, last)) for n in lengths} for last in 'YN']";
    assert_eq!(agent.value(outcomes), "[{True}, {False}]");
    assert_eq!(free.value(outcomes), "[{True}, {True}]");

    // Each granted directory gives its name to one with a name of another length.
    free.does(&["[exchange(name(n, 'Y'), name(m, 'N')) for n, m in zip(lengths, lengths[::-1])]"]);
    let moved =
        "{opens(name(m, 'N') + '/' + name(n, 'Y')) for n, m in zip(lengths, lengths[::-1])}";
    assert_eq!([agent.value(moved), free.value(moved)], ["{False}", "{True}"]);
    let longest = free.value("path(255, 'N')");
    case.assert_logged(agent, &[&format!("ACTION_NOT_IN_SCOPE file:///project/{longest}:read")]);
}

#[needs(each_kernel)]
fn a_file_that_was_just_read_is_judged_by_its_present_name() {
    let case = Case::new();
    case.sh("mkdir -p granted/directory/deeper view; echo text >granted/directory/deeper/file")
        .ok();
    case.issue("--read granted");
    let (mut agent, mut free) = (case.launch(), case.free());
    agent.does(&["os.chdir('granted/directory/deeper')", "read('file')", "read('file')"]);

    free.does(&["os.rename('granted/directory', '../outside/directory')"]);
    agent.fails("EACCES", &["read('file')"]);
    free.does(&["read('../outside/directory/deeper/file')"]);
    free.does(&["os.rename('../outside/directory', 'granted/directory')"]);
    agent.does(&["read('file')", "os.chdir('../../..')"]);

    // The same entries, by way of another mount.
    case.sh_as(ROOT, "mount --bind granted view").ok();
    agent.does(&["read('granted/directory/deeper/file')"]);
    case.assert_denied(&mut agent, "EACCES", &["read('view/directory/deeper/file')"]);
    case.sh_as(ROOT, "umount view").ok();

    free.does(&["write('secret'); os.unlink('granted/directory/deeper/file')"]);
    free.does(&["os.symlink('../../../secret', 'granted/directory/deeper/file')"]);
    case.assert_denied(&mut agent, "EACCES", &["read('granted/directory/deeper/file')"]);
}

#[needs(each_kernel, slow)]
fn a_session_learns_nothing_from_the_one_whose_place_it_takes() {
    // Alone, each scope is given the pages of the one before, and differs in one transition.
    let case = Case::alone();
    case.sh(
        "for tree in 1 2; do mkdir -p $tree/a-directory; echo text >$tree/a-directory/file; done",
    )
    .ok();
    for (granted, other) in [(1, 2), (2, 1), (1, 2)] {
        case.issue(&format!(r#"--allow "file://$PWD/{granted}/**:read""#));
        let mut agent = case.launch();
        for processor in 0..2 {
            agent.does(&[&format!("os.sched_setaffinity(0, [{processor}])")]);
            agent.does(&[&format!("read('{granted}/a-directory/file')")]);
            agent.fails("EACCES", &[&format!("read('{other}/a-directory/file')")]);
        }
        agent.finish().ok();
    }
    assert_eq!(case.sh("cat {1,2}/a-directory/file").ok(), "text\ntext\n");
}

#[needs(each_kernel, bpf)]
fn the_kernels_digest_goes_with_any_change_to_the_file() {
    assert_content_is_enforced(&Case::new());
}

const SIZE: u64 = 3 << 20;

/// An agent that has started `tool` twice, and whether the kernel read all of it each time.
fn start_twice(case: &Case) -> (Agent, [bool; 2]) {
    case.sh(&format!("cp /usr/bin/true tool; truncate -s {SIZE} tool")).ok();
    case.issue("--read . --exec ./tool");
    let mut agent = case.launch();
    // That counts what was read for a child that has been waited for.
    agent.does(&["so_far = lambda: int(read('/proc/self/io').split()[1])"]);
    let is_read = format!("-so_far() + run('tool') + so_far() > {SIZE}");
    let were_read = [(); 2].map(|()| agent.value(&is_read) == "True");
    (agent, were_read)
}

#[needs(each_kernel, bpf)]
fn a_program_is_hashed_once_and_what_takes_its_name_is_hashed_anew() {
    let case = Case::new();
    let (mut agent, were_read) = start_twice(&case);
    assert_eq!(were_read, [true, false]);

    case.sh_as(ROOT, "cp /usr/bin/false other; mount --bind other tool").ok();
    case.assert_denied(&mut agent, "EACCES", &["run('tool')"]);
    case.sh_as(ROOT, "umount tool").ok();
    assert_eq!(agent.value("run('tool')"), "0");
    case.sh("mv -f other tool").ok();
    case.assert_denied(&mut agent, "EACCES", &["run('tool')"]);
}

#[needs(each_kernel, bpf, slow)]
fn a_program_in_an_image_is_hashed_each_time() {
    let case = Case::new();
    case.mount_disk("16M", "mkfs.ext4 -q");
    assert_eq!(start_twice(&case).1, [true, true]);
}
