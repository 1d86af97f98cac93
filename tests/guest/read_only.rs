//! What a descriptor that is open for reading can do to others: `ioctl`, locks and leases.

use crate::harness::{Case, ROOT, daemon, is_bpf};

#[needs(each_kernel, guest)]
fn only_listed_ioctls_reach_a_filesystem() {
    let case = Case::new();
    case.mount_disk("16m", "mkfs.ext4 -q -O encrypt");
    case.write("file", "text");
    case.issue("--read .");
    let (mut agent, mut free) = (case.launch(), case.free());
    let add_key = "k = bytearray(b'\\2' + bytes(39) + b'\\x40' + bytes(39) + b'k' * 64); \
                   syscall(16, os.open('.', 0), 0xc0506617, k); identifier = k[8:24].hex()";
    free.does(&[add_key]);
    let identifier = free.value("identifier");

    agent.does(&[
        "f = os.open('file', 0); assert not os.isatty(f)",
        "syscall(16, f, 0x80086601, bytearray(8))  # FS_IOC_GETFLAGS",
        "syscall(16, f, 0xc020660b, bytearray(bytes(8) + b'\\xff' * 8 + bytes(16)))  # FS_IOC_FIEMAP",
        "syscall(16, f, 0x541b, bytearray(4))  # FIONREAD",
    ]);
    let denied = [
        &format!(
            "syscall(16, os.open('.', 0), 0xc0406618, bytearray(b'\\2' + bytes(7) + bytes.fromhex('{identifier}') + bytes(40)))  # remove the key"
        ),
        "syscall(16, os.open('file', 0), 0x660c, 0)  # EXT4_IOC_ALLOC_DA_BLKS",
    ];
    case.assert_denied(&mut agent, "ENOTTY", &denied);
    agent.finish().ok();
    let mut logged = case.denials();
    logged.retain(|denial| denial.contains("ioctl"));
    let unlisted = "ACTION_NEVER_GRANTED make an ioctl that drp does not allow on /project";
    assert_eq!(logged, [unlisted.to_owned(), format!("{unlisted}/file")]);
}

#[needs(each_kernel)]
fn exclusive_locks_and_leases_need_write() {
    let case = Case::new();
    case.sh("mkdir own; touch own/file file leased").ok();
    case.issue("--read . --write own");
    let mut agent = case.launch();
    let lock = |path: &str, kind: u32| {
        format!("f = os.open('{path}', 0); syscall(73, f, {kind}); os.close(f)")
    };
    let lease = |path: &str, kind: u32| {
        format!("f = os.open('{path}', 0); syscall(72, f, 1024, {kind}); os.close(f)")
    };
    let (shared, exclusive, for_reading) = (1, 2, 0);
    agent.does(&[&lock("file", shared), &lock("own/file", exclusive), &lock("own", exclusive)]);
    case.assert_denied(&mut agent, "EACCES", &[&lock("file", exclusive), &lock(".", exclusive)]);
    let (own, leased) = (lease("own/file", for_reading), lease("leased", for_reading));
    if is_bpf() {
        agent.does(&[&own]);
        case.assert_denied(&mut agent, "EACCES", &[&leased]);
        case.assert_logged(agent, &["ACTION_NOT_IN_SCOPE file:///project/leased:write"]);
    } else {
        // The landlock enforcer refuses every lease.
        assert!(agent.attempt(&own).is_err() && agent.attempt(&leased).is_err());
        case.free().does(&[&own, &leased]);
    }
}

#[needs(one_kernel, bpf)]
fn no_lock_that_a_root_agent_can_take_keeps_the_daemon_from_starting() {
    let mut case = Case::alone();
    case.issue("--read /sys");
    case.user = ROOT;
    let mut agent = case.launch();
    daemon::stop();
    agent.does(&["syscall(73, os.open('/sys/fs/cgroup/drp', 0), 1)  # flock"]);
    case.assert_denied(&mut agent, "EACCES", &["touch('/sys/fs/bpf/drp', 0)"]);
    daemon::ensure_running();
    case.sh("drpd").fails(1, "another drpd is running");
    agent.finish().ok();
}
