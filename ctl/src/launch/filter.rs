//! The seccomp filter: system calls whose effects the LSM hooks cannot see or name.

use std::collections::BTreeMap;

use anyhow::Result;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

/// Changes a file's flags by path, from Linux 6.17.
const SYS_FILE_SETATTR: i64 = 469;

/// These answer `ENOSYS`, so that programs fall back as they do on an older kernel.
const ABSENT: &[i64] = &[
    // Its flags are behind a pointer, and one starts the child in another cgroup.
    libc::SYS_clone3,
    // Its requests pass this filter by, and can run under other credentials.
    libc::SYS_io_uring_setup,
    libc::SYS_io_uring_enter,
    libc::SYS_io_uring_register,
    // Secrets and channels that are shared with the user's other processes, and have no path.
    libc::SYS_add_key,
    libc::SYS_keyctl,
    libc::SYS_request_key,
    libc::SYS_mq_open,
    libc::SYS_mq_unlink,
    libc::SYS_msgget,
    libc::SYS_msgctl,
    libc::SYS_msgrcv,
    libc::SYS_msgsnd,
    libc::SYS_semget,
    libc::SYS_semctl,
    libc::SYS_semop,
    libc::SYS_semtimedop,
    libc::SYS_shmget,
    libc::SYS_shmctl,
    libc::SYS_shmat,
    // Views of what the rest of the machine is doing.
    libc::SYS_perf_event_open,
    libc::SYS_syslog,
    SYS_FILE_SETATTR,
];

/// The x32 ABI numbers the same calls with this bit set, except that it has its own `ioctl`, which
/// does not pass the hook for that call.
const X32: i64 = 0x4000_0000;
const X32_IOCTL: i64 = X32 + 514;

/// Applies the filter to this process and all that it starts. A call through the 32-bit ABI kills
/// the process.
pub fn apply() -> Result<()> {
    let argument = |index: u8, test: SeccompCmpOp, value: u64| {
        SeccompRule::new(vec![SeccompCondition::new(index, SeccompCmpArgLen::Dword, test, value)?])
    };
    // Every other namespace needs a capability that the session lacks, unless it has this one.
    let new_user = libc::CLONE_NEWUSER as u64;
    let user_namespace = vec![argument(0, SeccompCmpOp::MaskedEq(new_user), new_user)?];
    // These type into the terminal, where the user's shell would read it.
    let typing = vec![
        argument(1, SeccompCmpOp::Eq, libc::TIOCSTI)?,
        argument(1, SeccompCmpOp::Eq, libc::TIOCLINUX)?,
        // This changes the terminal for good, and has the kernel load a module.
        argument(1, SeccompCmpOp::Eq, libc::TIOCSETD)?,
    ];
    // A limit on processor time ends a process, and the hook for this is not told which.
    let is_set =
        |index: u8| SeccompCondition::new(index, SeccompCmpArgLen::Qword, SeccompCmpOp::Ne, 0);
    let limits_of_another = SeccompRule::new(vec![is_set(0)?, is_set(2)?])?;
    let forbidden = [
        (libc::SYS_clone, user_namespace.clone()),
        (libc::SYS_unshare, user_namespace),
        (libc::SYS_setns, Vec::new()),
        (libc::SYS_ioctl, typing),
        (X32_IOCTL, Vec::new()),
        (libc::SYS_prlimit64, vec![limits_of_another]),
    ];
    refuse(forbidden, libc::EPERM)?;
    refuse(ABSENT.iter().map(|&call| (call, Vec::new())), libc::ENOSYS)
}

/// Makes each call fail when one of its rules matches, or always if it has none.
fn refuse(calls: impl IntoIterator<Item = (i64, Vec<SeccompRule>)>, errno: i32) -> Result<()> {
    let both_abis =
        calls.into_iter().flat_map(|(call, rules)| [(call, rules.clone()), (call | X32, rules)]);
    let rules: BTreeMap<i64, Vec<SeccompRule>> = both_abis.collect();
    let architecture = std::env::consts::ARCH.try_into()?;
    let filter = SeccompFilter::new(
        rules,
        SeccompAction::Allow,
        SeccompAction::Errno(errno as u32),
        architecture,
    )?;
    Ok(seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?)
}
