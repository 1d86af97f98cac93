//! Which enforcer the tests run under, and whether they may run here.

use std::fs;
use std::sync::LazyLock;

/// Whether `DRP_TEST_ENFORCER` is `landlock`. If it is not set, the enforcer is bpf.
pub fn is_landlock() -> bool {
    static IS_LANDLOCK: LazyLock<bool> =
        LazyLock::new(|| match std::env::var("DRP_TEST_ENFORCER").as_deref() {
            Ok("landlock") => true,
            Ok("bpf") | Err(_) => false,
            Ok(other) => panic!("DRP_TEST_ENFORCER is `{other}`; it must be bpf or landlock"),
        });
    *IS_LANDLOCK
}

pub fn is_bpf() -> bool {
    !is_landlock()
}

/// A value that differs by enforcer.
pub fn by_enforcer<T>(bpf: T, landlock: T) -> T {
    if is_landlock() { landlock } else { bpf }
}

pub fn is_in_guest() -> bool {
    fs::read_to_string("/proc/cmdline").unwrap().contains("drp.guest")
}

pub fn assert_in_guest() {
    assert!(
        is_in_guest(),
        "this test attaches LSM programs or changes the whole machine; run it with `cargo xtask test`"
    );
}

/// `#[needs]` calls this before each test, so that none runs where it could do harm.
pub fn assert_marks_are_met(marks: &[&str]) {
    let other = by_enforcer("landlock", "bpf");
    assert!(!marks.contains(&other), "this test is for the {other} enforcer only");
    if is_bpf() || marks.contains(&"guest") {
        assert_in_guest();
    }
    assert!(
        is_in_guest() || fs::exists("/in-test-namespaces").unwrap(),
        "this test writes all over the root; run it with `cargo xtask test --enforcer landlock`"
    );
    if is_landlock() && is_in_guest() {
        assert_guest_is_restricted(marks.contains(&"user_namespaces"));
    }
}

/// A kernel ignores a boot parameter that it does not know, and the tests would then prove less.
fn assert_guest_is_restricted(has_user_namespaces: bool) {
    let read = |path| fs::read_to_string(path).unwrap();
    let modules = read("/sys/kernel/security/lsm");
    assert!(modules.contains("landlock") && !modules.contains("bpf"), "{modules}");
    assert_eq!(read("/proc/sys/kernel/yama/ptrace_scope"), "1\n");
    assert_eq!(read("/proc/sys/user/max_user_namespaces") != "0\n", has_user_namespaces);
}
