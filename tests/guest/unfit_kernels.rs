//! Kernels that cannot do all that is asked. Each test has a boot of its own.

use std::fs;
use std::process::Command;

use crate::harness::{Case, Ran, daemon, eventually};

#[test]
fn without_the_bpf_module_the_daemon_does_not_start() {
    daemon::assert_in_guest();
    let sh = |script| Ran::of(Command::new("sh").args(["-c", script]));
    sh("drpd").fails(1, ",bpf` to the kernel's command line");
    // With no list of modules to read, the programs attach, and only the probe can tell.
    sh("umount /sys/kernel/security && drpd").fails(1, "the kernel denied nothing");
}

#[test]
fn without_sha256_a_program_is_refused_and_the_kernel_logs_why() {
    let case = Case::new();
    case.issue("--exec true --run /usr/bin/echo");
    case.sh("/usr/bin/true; drpctl launch -- echo").ok();
    case.sh("drpctl launch -- true").fails(126, "PROGRAM_HASH_UNAVAILABLE");
    eventually(|| {
        fs::read_to_string(daemon::OUTPUT).unwrap().contains("boot with ima_hash=sha256")
    });
}
