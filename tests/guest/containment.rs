//! What no receipt grants.

use std::fs;
use std::os::unix::process::CommandExt as _;

use crate::harness::{Agent, Case, ROOT, by_enforcer, daemon};

const EVERYTHING: &str = "--write / --run / --connect unix:///**";

#[needs(each_kernel, each_abi)]
fn processes_outside_the_session_cannot_be_touched() {
    let case = Case::new();
    case.issue(EVERYTHING);
    let (mut agent, mut victim) = (case.launch(), case.free());
    // Yama, where there is one, would refuse the control too.
    drop(victim.attempt("syscall(157, 0x59616d61, -1)  # PR_SET_PTRACER_ANY"));
    let victim = victim.value("os.getpid()");
    agent.does(&["os.kill(sleeper(), 9)", "read('/proc/%d/environ' % sleeper())"]);
    let (signal, seize) =
        (format!("os.kill({victim}, 18)"), format!("syscall(101, 0x4206, {victim}, 0, 0)"));
    agent.does(&["syscall(72, os.pipe()[0], 8, os.getpid())  # F_SETOWN"]);
    let own = format!("syscall(72, os.pipe()[0], 8, {victim})");
    let own_socket =
        format!("s = socket(); syscall(16, s.fileno(), 0x8901, ({victim}).to_bytes(4, 'little'))");
    let limit = format!("syscall(302, {victim}, 4, bytes(16), None)  # prlimit");
    case.assert_denied(&mut agent, "EPERM", &[&signal, &own, &own_socket, &limit, &seize]);
    case.assert_denied(&mut agent, "EPERM", &["syscall(101, 0, 0, 0, 0)  # PTRACE_TRACEME"]);
    let denied =
        [format!("read('/proc/{victim}/environ')"), format!("os.listdir('/proc/{victim}/cwd')")];
    case.assert_denied(&mut agent, "EACCES", &denied.each_ref().map(String::as_str));
}

#[needs(each_kernel, bpf)]
fn root_with_every_grant_cannot_undo_the_enforcer() {
    let mut case = Case::new();
    case.issue(EVERYTHING);
    case.user = ROOT;
    case.sh("truncate -s 1m disk; losetup --find --show disk >device").ok();
    let mut agent = case.launch();
    agent.does(&["write('/etc/allowed')"]);
    let denied = [
        "write('/sys/fs/cgroup/cgroup.procs', '0')",
        "os.listdir('/sys/fs/bpf/drp')",
        "touch('/var/lib/drp/daemon.key', os.O_RDONLY)",
        "write('/etc/drp/trust/planted')",
        "write('/run/drp/planted')",
        "os.utime('/usr/local/bin/drpd')",
        "touch('/proc/sys/kernel/core_pattern', os.O_WRONLY)",
        "touch(read('device'), os.O_RDONLY)",
    ];
    case.assert_denied(&mut agent, "EACCES", &denied);
    case.assert_denied(&mut agent, "EPERM", &["os.mknod('null', 0o20666, os.makedev(1, 3))"]);
}

#[needs(each_kernel, bpf)]
fn the_hooks_refuse_mounts_and_bpf_even_to_a_process_with_every_capability() {
    let mut case = Case::new();
    case.issue(EVERYTHING);
    case.user = ROOT;
    case.sh("mkdir -p a b c; mount -t tmpfs x b").ok();
    let (mut agent, mut privileged) = (case.launch(), case.free());
    // This one joins the cgroup without the launcher's filter, so only the hooks are in its way.
    fs::write(
        format!("/sys/fs/cgroup/drp/{}/cgroup.procs", agent.session()),
        privileged.value("os.getpid()"),
    )
    .unwrap();
    let denied = [
        "syscall(165, b'../outside', b'a', None, 0x1000, None)  # mount --bind",
        "syscall(166, b'b', 0)  # umount",
        "syscall(429, syscall(428, -100, b'../outside', 1), b'', -100, b'c', 4)  # open_tree, move_mount",
        "syscall(321, 11, __import__('ctypes').create_string_buffer(12), 12)  # BPF_PROG_GET_NEXT_ID",
        "os.chroot('.')",
    ];
    case.assert_denied(&mut privileged, "EPERM", &denied);
    // A detached copy of a mount gives files no name at all.
    let detached = "os.close(os.open('b', os.O_RDONLY, dir_fd=syscall(428, -100, b'.', 1)))";
    case.assert_denied(&mut privileged, "EACCES", &[detached]);
    case.assert_logged(
        agent,
        &["PATH_UNRESOLVED file://.../b:read", "ACTION_NEVER_GRANTED call bpf()"],
    );
}

#[needs(each_kernel, user_namespaces)]
fn calls_that_the_hooks_cannot_see_are_filtered() {
    let case = Case::new();
    case.issue(EVERYTHING);
    let mut agent = case.launch();
    let absent = [
        "syscall(425, 1, __import__('ctypes').create_string_buffer(120))  # io_uring_setup",
        "syscall(435, bytes(32) + (17).to_bytes(8, 'little') + bytes(24), 64) or os._exit(0)  # clone3",
        "syscall(250, 0, -4, 1)  # keyctl",
        "syscall(323, 1)  # userfaultfd",
        "syscall(240, b'drp-test', 0o100, 0o600, None)  # mq_open",
    ];
    case.assert_denied(&mut agent, "ENOSYS", &absent);
    case.assert_denied(
        &mut agent,
        "EPERM",
        &["syscall(272, 0x10000000)  # unshare a user namespace"],
    );
}

#[needs(each_kernel, slow)]
fn a_call_through_the_32_bit_abi_kills_the_process() {
    let case = Case::new();
    case.write(
        "getpid.c",
        r#"int main() { __asm__ volatile("mov $20, %eax; int $0x80"); return 7; }"#,
    );
    case.sh("gcc getpid.c -o getpid").ok();
    case.issue("--run .");
    assert_eq!(case.free().value("run('./getpid')"), "7");
    assert_eq!(case.launch().value("run('./getpid')"), "-31");
}

#[needs(each_kernel)]
fn a_set_uid_program_gains_nothing() {
    let case = Case::new();
    case.sh_as(ROOT, "install -m 4755 /usr/bin/id .").ok();
    case.issue("--exec id");
    assert_eq!(case.sh("./id -u").ok(), "0\n");
    assert_eq!(case.sh("drpctl launch -- ./id -u").ok(), "1000\n");
}

#[needs(each_kernel)]
fn the_daemon_takes_no_orders_from_inside_a_session() {
    let case = Case::new();
    case.issue(EVERYTHING);
    let mut neighbour = case.launch();
    let stop = format!("drpctl stop {}", neighbour.session());
    for command in ["drpctl log", "drpctl launch -- true", &stop] {
        let inside = case.sh(&format!("drpctl launch -- {command}"));
        assert!(inside.code != Some(0) && inside.err.contains("is inside a session"), "{inside:?}");
        case.sh(command).ok();
    }
}

#[needs(each_kernel)]
fn the_priority_of_processes_outside_cannot_be_changed() {
    let case = Case::new();
    case.issue("");
    let (mut agent, victim) = (case.launch(), case.free());
    let changes = |pid: &str| {
        [
            format!("os.setpriority(os.PRIO_PROCESS, {pid}, 1)"),
            format!("os.sched_setaffinity({pid}, [0])"),
            format!("syscall(251, 1, {pid}, 2 << 13 | 7)  # ioprio_set"),
        ]
    };
    agent.does(&changes("sleeper()").each_ref().map(String::as_str));
    case.assert_denied(
        &mut agent,
        "EPERM",
        &changes(&victim.process.id().to_string()).each_ref().map(String::as_str),
    );
}

#[needs(each_kernel, guest)]
fn root_cannot_reach_past_names_or_into_the_kernel() {
    let mut case = Case::new();
    case.write("../outside/secret", "");
    case.issue("--write . --write /dev");
    case.user = ROOT;
    case.sh("/kernel-module minix").ok();
    let mut agent = case.launch();
    let by_handle = "h = __import__('ctypes').create_string_buffer(b'\\x80', 136); \
        syscall(303, -100, b'../outside/secret', h, bytes(4), 0); syscall(304, os.open('.', 0), h, 0)";
    let denied = [
        by_handle,
        "syscall(176, b'minix', 0)  # delete_module",
        "syscall(272, 0x20000)  # unshare the mounts",
        "syscall(308, syscall(434, 1, 0), 0x20000)  # setns",
    ];
    case.assert_denied(&mut agent, "EPERM", &denied);
    let through_another =
        format!("read('/proc/{}/root{}/outside/secret')", std::process::id(), case.root);
    case.assert_denied(&mut agent, "EACCES", &[&through_another, "touch('/dev/vcs', os.O_RDONLY)"]);
}

#[needs(each_kernel)]
fn no_file_is_made_set_uid() {
    let case = Case::new();
    case.issue("--write .");
    let mut agent = case.launch();
    agent.does(&[
        "write('f'); os.chmod('f', 0o755)",
        "os.mkdir('shared'); os.chmod('shared', 0o2775)",
    ]);
    let denied = [
        "os.chmod('f', 0o4755)",
        "os.chmod('f', 0o2644)",
        "os.open('new', os.O_CREAT, 0o4755)",
        "os.open('.', os.O_TMPFILE | os.O_WRONLY, 0o4755)",
    ];
    case.assert_denied(&mut agent, "EPERM", &denied);
    case.assert_logged(agent, &["ACTION_NEVER_GRANTED make /project/f set-uid or set-gid"]);
}

#[needs(one_kernel)]
fn calls_above_the_highest_that_was_reviewed_are_absent() {
    let case = Case::new();
    case.issue("");
    // No kernel has such a call yet, so an outer filter stands in for one, and answers success.
    let outer = "import ctypes, os, struct, sys; libc = ctypes.CDLL(None)
program = ctypes.create_string_buffer(struct.pack('HBBI' * 5, 32, 0, 0, 0, 21, 1, 0, 400, 37, 0, 1, 472, 6, 0, 0, 0x50000, 6, 0, 0, 0x7fff0000))
assert libc.prctl(38, 1, 0, 0, 0) == libc.prctl(22, 2, struct.pack('HP', 5, ctypes.addressof(program)), 0, 0) == 0
os.execvp(sys.argv[1], sys.argv[1:])";
    let start = |words: &[&str]| {
        Agent::start(case.command(case.user, &[&["python3", "-ISc", outer], words].concat()))
    };
    let calls = [
        "syscall(400)",
        "syscall(473)",
        "syscall(9999)",
        "syscall(0x40000000 + 39)  # getpid in the x32 ABI",
    ];
    start(&["drpctl", "launch", "--", "python3"]).fails("ENOSYS", &calls);
    start(&["python3"]).does(&calls);
}

/// Under landlock, no such request is answered.
#[needs(one_kernel, bpf)]
fn a_pidfd_tells_nothing_about_a_process_outside() {
    let case = Case::new();
    case.issue("");
    let (mut agent, victim) = (case.launch(), case.free());
    let ask = |pid: &str| {
        format!("syscall(16, syscall(434, {pid}, 0), 0xc040ff0b, bytearray(64))  # PIDFD_GET_INFO")
    };
    let outside = ask(&victim.process.id().to_string());
    // Before Linux 6.13 there is no such request.
    let unconfined = case.free().attempt(&outside);
    assert_eq!(agent.attempt(&ask("sleeper()")), unconfined);
    let confined = agent.attempt(&outside);
    assert!(
        confined == Err("EPERM".to_owned()) || (confined.is_err() && confined == unconfined),
        "{confined:?}"
    );
}

/// Its `/proc` is of the outer namespace, so under landlock the launch is refused.
#[needs(each_kernel, bpf)]
fn in_a_pid_namespace_a_process_can_name_only_itself_as_a_descriptors_owner() {
    let case = Case::new();
    case.issue("");
    daemon::ensure_running();
    // A bystander has, inside the namespace, the number that the agent's process has outside.
    let script = r#"exec unshare --pid --fork sh -ec '
        echo 5000 >/proc/sys/kernel/ns_last_pid
        { while read -r number <numbers; do echo $((number - 1)) >/proc/sys/kernel/ns_last_pid; sleep 600 & echo >made; done; } >/dev/null 2>&1 &
        setpriv --reuid dev --regid dev --clear-groups "$@"' sh "$@""#;
    case.sh("mkfifo numbers made").ok();
    for (launcher, expected) in
        [(&["drpctl", "launch", "--"][..], Err("EPERM".to_owned())), (&[], Ok("0".to_owned()))]
    {
        let words = [&["sh", "-c", script, "sh"], launcher, &["python3"]].concat();
        let mut command = case.command(case.user, &words);
        // The script starts as root, with the environment of the user that it becomes.
        command.uid(ROOT).gid(ROOT);
        let mut agent = Agent::start(command);
        let outer = agent.value("os.readlink('/proc/self')");
        assert_ne!(agent.value("os.getpid()"), outer);
        case.sh(&format!("echo {outer} >numbers; cat made")).ok();
        agent.does(&["syscall(72, os.pipe()[0], 8, os.getpid())  # F_SETOWN"]);
        assert_eq!(agent.attempt(&format!("syscall(72, os.pipe()[0], 8, {outer})")), expected);
        agent.finish().ok();
    }
}

#[needs(one_kernel, guest)]
fn a_core_dump_reaches_no_handler_and_no_file_outside_the_scope() {
    const PATTERN: &str = "/proc/sys/kernel/core_pattern";
    let case = Case::alone();
    case.issue("--write .");
    // It first lowers its limit, as gpg does. A pipe's handler is started even with a limit of 0.
    let crash = |limit: i64| {
        format!(
            "os.WCOREDUMP(os.waitpid(os.fork() or syscall(160, 4, ({limit}).to_bytes(8, 'little', signed=True) * 2) or os.abort(), 0)[1])"
        )
    };
    let dumps = |pattern: String, limit: i64| {
        fs::write(PATTERN, pattern).unwrap();
        let dumped = [case.launch(), case.free()].map(|mut agent| agent.value(&crash(limit)));
        fs::write(PATTERN, "core").unwrap();
        dumped
    };
    assert_eq!(dumps("|/usr/bin/dd of=/dev/null".to_owned(), 0), ["False", "True"]);
    assert_eq!(dumps(format!("{}/outside/core", case.root), -1), ["False", "True"]);
    assert_eq!(dumps("core".to_owned(), -1), [by_enforcer("True", "False"), "True"]);
}
