//! Kernels that cannot do all that is asked. Each test has a boot of its own.

use std::fs;
use std::process::Command;

use crate::harness::{Case, Ran, daemon, eventually};

#[needs(no_bpf_lsm, bpf)]
fn without_the_bpf_module_the_daemon_does_not_start() {
    daemon::assert_in_guest();
    let sh = |script| Ran::of(Command::new("sh").args(["-c", script]));
    sh("drpd").fails(1, ",bpf` to the kernel's command line");
    sh("drpctl doctor").fails(1, ",bpf` to the kernel's command line, and reboot");
    // With no list of modules to read, only the probe can tell, unless the kernel refuses a map.
    sh("umount /sys/kernel/security && drpd").fails(1, "`lsm=` on the kernel's command line");
    sh("touch /tmp/file; printf '\\n\\n' | drpd --probe /tmp/file")
        .fails(1, "the probe was let through");
}

#[needs(ima_sha1, bpf)]
fn without_sha256_from_ima_the_daemon_hashes_programs_by_itself() {
    let case = Case::new();
    assert!(case.sh("drpctl doctor").ok().contains("the daemon hashes programs"));
    crate::hashing::assert_content_is_enforced(&case);
    daemon::restart_with("");
    assert_eq!(daemon::get("/v1/status")["programHashing"], "daemon");
    // The probe's program had no digest, which the kernel programs said through `aya-log`.
    eventually(|| fs::read_to_string(daemon::OUTPUT).unwrap().contains("IMA answered 2"));
}
