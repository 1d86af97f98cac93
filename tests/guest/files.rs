//! Reading, writing, deleting, and attributes.

use crate::harness::{Case, ROOT, by_enforcer};

#[needs(each_kernel, each_abi)]
fn reading_needs_a_grant_and_no_boundary() {
    let case = Case::new();
    case.sh(
        "mkdir sub; echo a >sub/a; echo s >../outside/s; echo e >sub/.env; ln -s ../outside/s link",
    )
    .ok();
    case.issue("--read .");
    let mut agent = case.launch();
    assert_eq!(agent.value("read('sub/a'), sorted(os.listdir('sub'))"), "('a', ['.env', 'a'])");
    let denied = [
        "read('../outside/s')",
        "read('link')",
        "read('sub/.env')",
        "os.listdir('../outside')",
        "os.listdir('/')",
        "read('/proc/self/fd/%d' % os.open('../outside/s', os.O_PATH))",
        "syscall(254, syscall(294, 0), b'../outside', 0x100)  # inotify_add_watch",
    ];
    case.assert_denied(&mut agent, "EACCES", &denied);
    case.assert_logged(
        agent,
        &[
            "ACTION_NOT_IN_SCOPE file:///outside/s:read",
            "ACTION_EXPLICITLY_DENIED file:///project/sub/.env:read",
            "ACTION_NOT_IN_SCOPE file:///:read",
        ],
    );
    let check = |reason: &str| {
        let mut payloads = case.log().into_iter().map(|mut record| record["payload"].take());
        payloads.find(|payload| payload["reason"] == reason).unwrap()["check"].as_u64()
    };
    assert_eq!(["ACTION_NOT_IN_SCOPE", "ACTION_EXPLICITLY_DENIED"].map(check), [Some(4), Some(5)]);
}

const CHANGES: &[&str] = &[
    "write('new')",
    "write('old')",
    "touch('old', os.O_RDWR)",
    "touch('old', os.O_WRONLY | os.O_APPEND)",
    "touch('old', os.O_RDONLY | os.O_TRUNC)",
    "touch('made', os.O_RDONLY | os.O_CREAT)",
    "touch('.', os.O_TMPFILE | os.O_WRONLY)",
    "os.mkdir('dir')",
    "os.symlink('old', 'link')",
    "os.mkfifo('fifo')",
    "serve('socket')",
    "os.truncate('old', 1)",
    "os.chmod('old', 0o600)",
    "os.fchmod(os.open('old', os.O_RDONLY), 0o644)",
    "os.chown('old', 1000, 1000)",
    "os.utime('old', (1, 1))",
    "os.utime(os.open('old', os.O_RDONLY))",
    "os.setxattr('old', 'user.a', b'1')",
    "os.removexattr('old', 'user.kept')",
    "os.setxattr('old', 'system.posix_acl_access', bytes.fromhex('02000000 01000600ffffffff 04000400ffffffff 20000400ffffffff'))",
    "os.removexattr('old', 'system.posix_acl_access')",
    "syscall(16, os.open('old', os.O_RDONLY), 0x40086602, bytes.fromhex('4000080000000000'))  # chattr +d",
];

/// A case whose project is on ext4, which has every kind of attribute, with a file `old`.
fn on_ext4() -> Case {
    let case = Case::new();
    case.mount_disk("16m", "mkfs.ext4 -q");
    case.write("old", "content");
    case.free().value("os.setxattr('old', 'user.kept', b'1')");
    case
}

#[needs(each_kernel, guest, each_abi)]
fn every_change_needs_a_grant_to_write() {
    let case = on_ext4();
    case.issue("--read .");
    let mut agent = case.launch();
    agent.fails("EACCES", CHANGES);
    assert_eq!(case.sh("ls; cat old").ok(), "drp-receipt.json\nlost+found\nold\ncontent");
    case.free().does(CHANGES);
    case.assert_logged(agent, &["ACTION_NOT_IN_SCOPE file:///project/old:write"]);
}

#[needs(each_kernel, guest, each_abi)]
fn a_grant_to_write_allows_every_change() {
    let case = on_ext4();
    case.issue("--write .");
    let mut agent = case.launch();
    agent.does(CHANGES);
    agent.finish().ok();
    assert_eq!(case.denials(), [""; 0]);
}

#[needs(each_kernel, guest)]
fn extended_attributes_are_read_only_with_the_file() {
    let case = on_ext4();
    case.issue("--read old --out ../readable.json");
    let read = "drpctl launch --receipt ../readable.json -- python3 -ISc 'import os; print(os.listxattr(\"old\"), os.getxattr(\"old\", \"user.kept\"))'";
    assert_eq!(case.sh(read).ok(), "['user.kept'] b'1'\n");
    case.issue("");
    let mut agent = case.launch();
    case.assert_denied(&mut agent, "EACCES", &["os.getxattr('old', 'user.kept')"]);
    case.assert_denied(&mut agent, "ENOTSUP", &["os.listxattr('old')"]);
}

#[needs(each_kernel)]
fn reading_writing_and_deleting_are_separate_rights() {
    let case = Case::new();
    case.sh("mkdir -p w/dir d/dir; touch w/file d/file").ok();
    case.issue("--allow file://$PWD/w/**:write --allow file://$PWD/d/**:delete");
    let mut agent = case.launch();
    agent.does(&["write('w/file')", "os.unlink('d/file')", "os.rmdir('d/dir')"]);
    let denied = [
        "read('w/file')",
        "touch('w/file', os.O_RDWR)",
        "os.unlink('w/file')",
        "os.rmdir('w/dir')",
        "write('d/new')",
    ];
    case.assert_denied(&mut agent, "EACCES", &denied);
    case.assert_logged(agent, &["ACTION_NOT_IN_SCOPE file:///project/w/dir:delete"]);
}

#[needs(each_kernel)]
fn default_boundaries_hold_when_the_whole_home_is_granted() {
    let case = Case::new();
    case.sh("cd ~; mkdir -p .ssh .aws dotfiles .local/state/drp; touch .ssh/id .aws/credentials .bashrc dotfiles/zshrc .env.example
             ln -s dotfiles/zshrc .zshrc; cp .config/drp/key own-key; touch ../project/.env ../project/.env.local").ok();
    case.issue("--key ~/own-key --write ~ --write .");
    let mut agent = case.launch();
    agent.does(&[
        "write('../home/notes')",
        "read('../home/.bashrc')",
        "read('../home/.env.example')",
    ]);
    let denied = [
        "read('../home/own-key')",
        "read('../home/.config/drp/key')",
        "os.listdir('../home/.local/state/drp')",
        "read('../home/.ssh/id')",
        "write('../home/.ssh/authorized_keys')",
        "read('../home/.aws/credentials')",
        "read('.env')",
        "read('.env.local')",
        "write('../home/.bashrc')",
        "write('../home/.profile')",
        "write('../home/dotfiles/zshrc')",
        "os.unlink('../home/.zshrc')",
        "os.unlink('drp-receipt.json')",
    ];
    case.assert_denied(&mut agent, "EACCES", &denied);
}

#[needs(each_kernel)]
fn any_legal_name_is_matched_and_logged_as_text() {
    let case = Case::new();
    case.sh(r"touch $'a b\n\e[2J\xff%:' '*' other").ok();
    case.issue(r"--read $'a b\n\e[2J\xff%:' --read '*'");
    let mut agent = case.launch();
    agent.does(&[r"read(b'a b\n\x1b[2J\xff%:')", "read('*')"]);
    case.assert_denied(
        &mut agent,
        "EACCES",
        &["read('other')", r"write(b'\x1b]0;\xfe\n')", "write('n' * 255)"],
    );
    case.assert_logged(agent, &["ACTION_NOT_IN_SCOPE file:///project/%1B]0;%FE%0A:write"]);
}

#[needs(each_kernel)]
fn paths_are_decided_up_to_path_max_and_refused_past_it() {
    let case = Case::new();
    case.issue("--write .");
    // Short components make the walk as long as it can be.
    let descend = "while len(os.getcwd()) < 4088: os.makedirs('d', exist_ok=True); os.chdir('d')";
    let (mut agent, mut free) = (case.launch(), case.free());
    free.does(&[descend]);
    agent.does(&[
        descend,
        // The kernel tells a supervisor no path of more than 4,095 bytes.
        &format!("name = 'f' * ({} - len(os.getcwd()))", by_enforcer(4095, 4094)),
        "write(name)",
        "read(name)",
        "os.utime(name)",
    ]);
    let denied = ["write('.env')", "write('longer-than-path-max')"];
    agent.fails("EACCES", &denied);
    free.does(&denied);
    agent.finish().ok();
    let denials = case.denials();
    assert!(denials[0].starts_with("ACTION_EXPLICITLY_DENIED file:///project/d/d/"), "{denials:?}");
    assert!(denials[1].starts_with("PATH_TOO_LONG file://.../"), "{denials:?}");
}

#[needs(each_kernel)]
fn names_are_followed_across_mounts() {
    let case = Case::new();
    case.sh("mkdir tmpfs bound ../outside/shared; touch ../outside/shared/a ../outside/b").ok();
    case.sh_as(ROOT, "mount -t tmpfs -o uid=1000 x tmpfs; mount --bind ../outside/shared bound")
        .ok();
    case.issue("--write .");
    let mut agent = case.launch();
    agent.does(&[
        "write('tmpfs/a')",
        "os.utime('tmpfs/a')",
        "write('bound/a')",
        "os.utime('bound/a')",
    ]);
    let denied = [
        "write('tmpfs/.env')",
        "read('../outside/shared/a')",
        "os.chmod('../outside/shared/a', 0o600)",
        "os.utime('../outside/b')",
    ];
    case.assert_denied(&mut agent, "EACCES", &denied);
}

#[needs(each_kernel)]
fn overlayfs_is_decided_by_the_names_on_top() {
    let case = Case::new();
    case.sh("cd ../outside; mkdir -p lower/dir upper work; touch lower/{a,b,c,.env,dir/d}").ok();
    case.sh_as(ROOT, "o=$PWD/../outside; mount -t overlay -o lowerdir=$o/lower,upperdir=$o/upper,workdir=$o/work x $PWD").ok();
    case.issue("--write .");
    let mut agent = case.launch();
    agent.does(&[
        "read('a')",
        "write('a')",
        "os.utime('b')",
        "os.rename('c', 'dir/c')",
        "os.unlink('dir/d')",
        "os.listdir('.')",
    ]);
    let outside = format!("read('{}/outside/lower/a')", case.root);
    case.assert_denied(&mut agent, "EACCES", &["read('.env')", "os.utime('.env')", &outside]);
}

#[needs(each_kernel, guest, slow)]
fn btrfs_allows_reflinks_but_no_snapshots() {
    let case = Case::new();
    case.mount_disk("128m", "mkfs.btrfs -q");
    case.sh("btrfs -q subvolume create work; echo x >work/a; touch work/.env").ok();
    case.issue("--write . --exec cp");
    let mut agent = case.launch();
    assert_eq!(
        agent.value("run('/usr/bin/cp', '--preserve', '--reflink=always', 'work/a', 'work/b')"),
        "0"
    );
    let snapshot = "syscall(16, os.open('.', 0), 0x50009401, os.open('work', 0).to_bytes(8, 'little') + b'copy'.ljust(4088, bytes(1)))";
    case.assert_denied(&mut agent, "EPERM", &[snapshot]);
    case.assert_denied(&mut agent, "EACCES", &["read('work/.env')", "os.utime('work/.env')"]);
}

#[needs(each_kernel)]
fn proc_self_is_any_process_of_the_session_and_no_other() {
    let case = Case::new();
    case.issue("--deny deny:read:file:///proc/self/environ");
    let mut agent = case.launch();
    agent.does(&[
        "read('/proc/self/status')",
        "read('/proc/thread-self/status')",
        "os.listdir('/proc/%d/fd' % sleeper())",
        "r, w = os.pipe(); touch('/dev/fd/%d' % w, os.O_WRONLY)",
    ]);
    let denied = [
        "read('/proc/%d/status' % os.getppid())",
        "read('/proc/1/cmdline')",
        "read('/proc/self/environ')",
    ];
    case.assert_denied(&mut agent, "EACCES", &denied);
}

#[needs(each_kernel, slow)]
fn git_works_with_no_denial() {
    let case = Case::new();
    case.sh("git config --global user.name D; git config --global user.email d@example.com; echo '*.json' >.gitignore").ok();
    case.issue("--write . --exec bash --exec git");
    let work = "git init -q -b main; echo 1 >a; git add .; git commit -qm one; git checkout -qb b; echo 2 >b
                git add b; git commit -qm two; git checkout -q main; git merge -q b; git mv a c; git stash -q
                git gc -q; git fsck; git log --format=%s";
    case.write("work.sh", work);
    assert_eq!(case.sh("drpctl launch -- bash -e work.sh").ok(), "two\none\n");
    assert_eq!(case.denials(), [""; 0]);
}
