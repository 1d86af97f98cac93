//! `create`: what a session makes in a place that it shares with others.

use std::fs;

use crate::harness::{Case, ROOT, eventually};

fn assert_only_the_maker_has_rights(case: &Case) {
    case.sh("mkdir -p tmp/theirs work; echo secret | tee tmp/secret tmp/theirs/file work/old work/older").ok();
    case.issue("--create tmp --write work --deny deny:write:file:///**/barred/f");
    let (mut agent, mut neighbour) = (case.launch(), case.launch());
    agent.does(&[
        "write('tmp/a'); read('tmp/a'); os.chmod('tmp/a', 0o600); os.utime('tmp/a'); os.truncate('tmp/a', 0)",
        "os.link('tmp/a', 'tmp/b'); os.rename('tmp/b', 'tmp/c'); os.unlink('tmp/c')",
        "os.makedirs('tmp/d/e'); write('tmp/d/e/f'); os.rename('tmp/d', 'tmp/g'); os.listdir('tmp/g/e'); read('tmp/g/e/f')",
        "touch('tmp', os.O_TMPFILE | os.O_RDWR)",
        "serve('tmp/socket'); connect('tmp/socket')",
        "os.rename('work/old', 'tmp/old'); read('tmp/old'); os.rename('tmp/old', 'work/older')",
        "os.symlink('secret', 'tmp/link')",
    ]);
    case.sh("echo theirs >tmp/g/planted").ok();
    case.assert_denied(&mut agent, "EXDEV", &["os.makedirs('tmp/h/x', exist_ok=True); write('tmp/h/x/f'); os.rename('tmp/h/x', 'tmp/h/barred')"]);
    case.assert_denied(&mut neighbour, "EACCES", &["read('tmp/a')", "write('tmp/g/new')"]);
    let denied = [
        "read('tmp/secret')",
        "read('tmp/link')",
        "read('tmp/g/planted')",
        "touch('tmp/secret', os.O_CREAT | os.O_WRONLY)",
        "os.listdir('tmp')",
        "write('tmp/theirs/planted')",
        "os.link('tmp/secret', 'tmp/mine')",
        "os.rename('tmp/theirs', 'tmp/taken')",
        "exchange('tmp/a', 'tmp/secret')",
        "os.rename('tmp/a', 'tmp/secret')",
        "os.unlink('tmp/secret')",
    ];
    case.assert_denied(&mut agent, "EACCES", &denied);
}

#[needs(each_kernel)]
fn on_tmpfs_a_session_has_what_it_made_and_nothing_else() {
    assert_only_the_maker_has_rights(&Case::new());
}

#[needs(each_kernel, guest)]
fn on_ext4_too_and_a_file_that_is_read_from_the_disk_is_not_taken_for_new() {
    let case = Case::new();
    case.mount_disk("16m", "mkfs.ext4 -q");
    case.sh("mkdir tmp; echo secret >tmp/cold").ok();
    case.sh_as(ROOT, "project=$PWD; cd ..; umount $project; mount -o loop disk $project").ok();
    case.issue("--create tmp");
    case.assert_denied(
        &mut case.launch(),
        "EACCES",
        &["touch('tmp/cold', os.O_CREAT | os.O_RDWR)", "read('tmp/cold')"],
    );
    assert_only_the_maker_has_rights(&case);
}

#[needs(each_kernel)]
fn a_single_file_is_saved_through_a_sibling_and_its_neighbours_stay_out_of_reach() {
    let case = Case::new();
    case.sh("echo 0 >notes.txt; echo secret | tee notes.txt.bak tmp-theirs other.txt").ok();
    case.issue("--write notes.txt --run /usr/bin");
    case.sh_in_session(
        r#"sed -i s/0/1/ notes.txt
           draft=$(mktemp notes.txt.XXXXXX); sed s/1/2/ notes.txt >$draft; mv $draft notes.txt
           python3 -ISc "import os, tempfile; d, p = tempfile.mkstemp(dir='.'); os.write(d, b'3'); os.replace(p, 'notes.txt')"
           mv notes.txt notes.txt~; sed s/3/4/ notes.txt~ >notes.txt; rm notes.txt~"#,
    )
    .ok();
    assert_eq!(case.sh("cat notes.txt").ok(), "4");
    let mut agent = case.launch();
    agent.does(&["write('.notes.txt.swp')"]);
    let denied = [
        "read('notes.txt.bak')",
        "write('tmp-theirs')",
        "write('Makefile')",
        "os.rename('.notes.txt.swp', 'other.txt')",
        "os.rename('notes.txt.bak', 'notes.txt')",
    ];
    case.assert_denied(&mut agent, "EACCES", &denied);
}

#[needs(each_kernel)]
fn a_session_may_use_the_terminals_that_it_makes_and_no_others() {
    let case = Case::new();
    case.issue("--write /dev/ptmx");
    let (mut agent, mut neighbour, mut free) = (case.launch(), case.launch(), case.free());
    let make = "os.ttyname(os.openpty()[1])";
    let own = agent.value(make);
    agent.does(&[&format!("write('{own}'); os.chmod('{own}', 0o600)")]);
    // What could reach the user's shell through a shared terminal is refused on every one.
    let denied = [
        "syscall(72, os.openpty()[1], 4, os.O_ASYNC)  # F_SETFL",
        "syscall(16, os.openpty()[1], 0x5452, bytes([1] * 4))  # FIOASYNC",
        "syscall(16, os.openpty()[1], 0x5423, bytes(4))  # TIOCSETD",
    ];
    case.assert_denied(&mut agent, "EPERM", &denied);
    let others = [neighbour.value(make), free.value(make)]
        .map(|name| format!("touch('{name}', os.O_RDWR | os.O_NOCTTY)"));
    case.assert_denied(&mut agent, "EACCES", &others.each_ref().map(String::as_str));
}

/// Drops every inode that nothing holds, as a shortage of memory would.
fn evict_inodes(case: &Case) {
    // An overlay's inodes hold those of its layers, so it takes more than one round.
    case.sh_as(ROOT, "sync; for round in 1 2 3; do echo 2 >/proc/sys/vm/drop_caches; done").ok();
}

fn assert_the_maker_is_remembered(case: &Case) {
    case.sh("mkdir -p tmp work; echo secret >tmp/theirs").ok();
    case.issue("--create tmp --write work");
    let (mut agent, mut neighbour, mut free) = (case.launch(), case.launch(), case.free());
    agent.does(&[
        "write('tmp/file'); write('tmp/replaced'); os.symlink('file', 'tmp/link'); os.makedirs('tmp/d/e'); write('tmp/d/e/f')",
        "write('work/moved'); os.rename('work/moved', 'tmp/moved')",
    ]);
    evict_inodes(case);
    // Where inode numbers are used again, the new file gets that of the old one.
    free.does(&["os.unlink('tmp/replaced'); write('tmp/replaced')"]);
    evict_inodes(case);
    case.assert_denied(&mut neighbour, "EACCES", &["read('tmp/file')"]);
    case.assert_denied(&mut agent, "EACCES", &["read('tmp/theirs')", "read('tmp/replaced')"]);
    evict_inodes(case);
    agent.does(&[
        "read('tmp/file'); os.chmod('tmp/file', 0o600); read('tmp/moved'); os.unlink('tmp/link')",
        "os.listdir('tmp/d'); write('tmp/d/new'); read('tmp/d/e/f')",
    ]);
    [agent, neighbour].into_iter().for_each(|agent| drop(agent.finish().ok()));
}

#[needs(each_kernel, bpf, slow)]
fn a_session_keeps_its_files_on_ext4_when_its_memory_limit_evicts_their_inodes() {
    let mut case = Case::alone();
    case.mount_disk("300m", "mkfs.ext4 -q");
    case.sh("mkdir tmp").ok();
    case.issue("--create tmp --memory 64M");
    let mut agent = case.launch();
    agent.does(&[
        "[write(f'tmp/{number}') for number in range(200)]; os.sync()",
        "f = open('tmp/large', 'w+b', 0); [(f.write(bytes(10 << 20)), os.fsync(f.fileno())) for _ in range(20)]",
        "[f.seek(0) + sum(map(len, iter(lambda: f.read(1 << 20), b''))) for _ in range(4)]; f.close()",
    ]);
    // Whether that alone evicts them depends on the kernel. This fails once nothing is left to evict.
    fs::write(agent.cgroup().join("memory.reclaim"), "1G").unwrap_err();
    assert_eq!(agent.value("sum(read(f'tmp/{number}') == 'x' for number in range(200))"), "200");

    // A record goes with its file, and what is left goes with the session.
    case.user = ROOT;
    let records = || {
        case.sh("/usr/sbin/bpftool --json map dump pinned /sys/fs/bpf/drp/v1/maps/MADE")
            .json()
            .as_array()
            .unwrap()
            .len()
    };
    eventually(|| records() == 201);
    agent.does(&["os.unlink('tmp/large'); [os.unlink(f'tmp/{number}') for number in range(150)]"]);
    eventually(|| records() == 50);
    agent.finish().ok();
    eventually(|| records() == 0);
    case.sh("project=$PWD; cd ..; umount $project; rm disk").ok();
}

#[needs(each_kernel, guest, slow)]
fn the_maker_is_remembered_on_each_disk_filesystem() {
    for (size, mkfs) in [
        ("16m", "mkfs.ext4 -q"),
        ("300m", "mkfs.xfs -q"),
        ("128m", "mkfs.btrfs -q"),
        ("64m", "mkfs.f2fs -q"),
    ] {
        let case = Case::new();
        case.mount_disk(size, mkfs);
        assert_the_maker_is_remembered(&case);
    }
    let case = Case::new();
    case.mount_disk("16m", "mkfs.ext4 -q");
    let overlay = "install -do dev lower upper scratch; mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=scratch overlay $PWD";
    case.sh_as(ROOT, overlay).ok();
    assert_the_maker_is_remembered(&case);
}

#[needs(one_kernel, guest)]
fn a_file_with_the_same_number_in_another_btrfs_subvolume_is_not_taken_for_the_sessions() {
    let case = Case::new();
    case.mount_disk("128m", "mkfs.btrfs -q");
    case.sh("btrfs -q subvolume create a; btrfs -q subvolume create b").ok();
    case.issue("--create a --create b");
    let (mut agent, mut free) = (case.launch(), case.free());
    // Files that are made in one transaction have the same generation too.
    case.sh("sync .; sync").ok();
    agent.does(&["write('a/file')"]);
    free.does(&["write('b/file')"]);
    let number =
        |path| std::os::unix::fs::MetadataExt::ino(&fs::metadata(case.path(path)).unwrap());
    assert_eq!(number("a/file"), number("b/file"));
    evict_inodes(&case);
    agent.does(&["read('a/file')"]);
    case.assert_denied(&mut agent, "EACCES", &["read('b/file')"]);
}
