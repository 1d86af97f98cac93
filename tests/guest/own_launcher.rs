//! An operator's own launcher, whose seccomp filter allows everything. The hooks alone confine it.

use std::fs;

use crate::harness::{Agent, Case, ROOT, eventually};

/// Has a process that is already running ask to be confined, as `drpctl launch` would.
fn confine(agent: &mut Agent) {
    agent.does(&["allow_all_calls()"]);
    let receipt = agent.value("read('drp-receipt.json')");
    let launched =
        agent.post("/v1/sessions", serde_json::json!({"receipt": receipt, "command": []}));
    assert!(launched["token"].is_object(), "{launched}");
}

#[needs(each_kernel, bpf)]
fn interfaces_that_the_filter_hides_are_refused_by_hooks_too() {
    let case = Case::new();
    // Debian keeps these two from ordinary users.
    fs::write("/proc/sys/kernel/perf_event_paranoid", "2").unwrap();
    fs::write("/proc/sys/kernel/dmesg_restrict", "0").unwrap();
    case.issue("--read . --write /dev/ptmx");
    let (mut agent, mut victim) = (case.free(), case.free());
    let pid = victim.value("os.getpid()");
    let segment = victim.value("syscall(29, 0, 4096, 0o1600)");
    let key = victim.value("syscall(248, b'user', b'drp-test', b'secret', 6, -4)");
    confine(&mut agent);

    let attach = format!("syscall(30, {segment}, 0, 0)  # shmat");
    let remove = format!("syscall(31, {segment}, 0, None)  # shmctl");
    case.assert_denied(&mut agent, "EACCES", &[&attach, &remove]);
    let denied = [
        "syscall(425, 1, bytearray(120))  # io_uring_setup",
        "syscall(323, 1)  # userfaultfd",
        "syscall(248, b'user', b'new', b'x', 1, -1)  # add_key",
        &format!("syscall(250, 6, {key}, None, 0)  # keyctl, to describe it"),
        "syscall(298, bytes([1, 0, 0, 0, 128]) + bytes(35) + b'\\x60' + bytes(87), 0, -1, -1, 0)  # perf_event_open",
        "syscall(103, 10, None, 0)  # syslog",
        &format!("syscall(302, {pid}, 4, bytes(16), None)  # prlimit"),
        "syscall(16, os.openpty()[1], 0x5423, bytes(4))  # TIOCSETD",
        "syscall(272, 0x10000000)  # unshare a user namespace",
    ];
    case.assert_denied(&mut agent, "EPERM", &denied);
    agent.finish().ok();
    let logged = [
        "io_uring",
        "userfaultfd",
        "keyrings",
        "System V",
        "counters",
        "terminal",
        "user namespace",
    ];
    eventually(|| {
        let denials = case.denials().join("\n");
        logged.iter().all(|words| denials.contains(words))
    });
}

#[needs(each_kernel, bpf)]
fn a_namespace_that_was_opened_before_the_launch_cannot_be_joined() {
    let case = Case::new();
    case.issue("--read .");
    let (mut agent, mut free, mut owner) = (case.free(), case.free(), case.free());
    let pid = owner.value("syscall(272, 0x10000000) or os.getpid()");
    let (open, join) = (format!("ns = os.open('/proc/{pid}/ns/user', 0)"), "syscall(308, ns, 0)");
    agent.does(&[&open]);
    confine(&mut agent);
    agent.fails("EPERM", &[join]);
    free.does(&[&open, join]);
}

#[needs(each_kernel, bpf)]
fn root_cannot_start_a_child_outside_the_cgroup() {
    let mut case = Case::new();
    case.issue("--read .");
    case.user = ROOT;
    let mut agent = case.free();
    // It keeps only the capabilities that a session may have.
    agent.does(&["from struct import pack; syscall(126, bytearray(pack('II', 0x20080522, 0)), pack('6I', 0x4fb, 0x4fb, 0, 0, 0, 0))"]);
    confine(&mut agent);
    let clone = "from struct import pack; top = os.open('/sys/fs/cgroup', os.O_PATH); \
                 syscall(435, pack('11Q', 1 << 33, 0, 0, 0, 17, 0, 0, 0, 0, 0, top), 88) or os._exit(0)";
    case.assert_denied(&mut agent, "EPERM", &[clone]);
    agent.finish().ok();
    let denial = "ACTION_NEVER_GRANTED start a process in another cgroup".to_owned();
    eventually(|| case.denials().contains(&denial));
}

#[needs(one_kernel, bpf)]
fn flags_cannot_be_set_by_path() {
    let case = Case::new();
    case.sh("mkdir own; touch own/file file").ok();
    case.issue("--read . --write own");
    let mut agent = case.free();
    confine(&mut agent);
    let set = |path: &str| {
        format!("syscall(469, -100, b'{path}', b'\\x80' + bytes(23), 24, 0)  # file_setattr")
    };
    // Before Linux 6.17 there is no such call.
    let unconfined = case.free().attempt(&set("file"));
    assert_eq!(agent.attempt(&set("own/file")), unconfined);
    let refusal = if unconfined.is_ok() { "EACCES" } else { "ENOSYS" };
    agent.fails(refusal, &[&set("file")]);
}

#[needs(each_kernel, bpf)]
fn a_ring_that_was_made_before_the_launch_is_held_to_the_scope() {
    let case = Case::new();
    case.mount_disk("16m", "mkfs.ext4 -q");
    case.write("ring.py", include_str!("scripts/ring.py"));
    case.sh("mkdir own; touch own/file file").ok();
    case.issue("--read . --write own");
    let (mut agent, mut free) = (case.free(), case.free());
    agent.does(&["exec(read('ring.py'))"]);
    confine(&mut agent);
    // The second line gives it new credentials, which the ring's worker then has to borrow.
    agent.does(&["set_attribute('own/file')", "syscall(157, 8, 1, 0, 0, 0)  # PR_SET_KEEPCAPS"]);
    agent.fails("EACCES", &["set_attribute('file')"]);
    free.does(&["exec(read('ring.py'))", "set_attribute('file')"]);
}
