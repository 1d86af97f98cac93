//! The seccomp filter. It hides the system calls that no session may use, so that programs fall
//! back as they do on an older kernel. The hooks refuse most of the same, for callers that bring a
//! filter of their own.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::Result;
use nix::sys::resource::{Resource, setrlimit};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule, sock_filter,
};

/// `fchroot`, the last call of Linux 7.3. Raise this only after reading what each new call can do
/// past the hooks. The x32 ABI numbers its calls from 2^30, so all of those are above it too.
const HIGHEST_REVIEWED: u32 = 472;

/// Numbers below that which x86 has not assigned yet.
const UNASSIGNED: RangeInclusive<u32> = 337..=423;

const SYS_FILE_SETATTR: i64 = 469;
const SYS_LISTNS: i64 = 470;

/// These return `ENOSYS`.
const ABSENT: &[i64] = &[
    // Its flags are behind a pointer, and one starts the child in another cgroup.
    libc::SYS_clone3,
    // Its requests bypass this filter, and can run under other credentials.
    libc::SYS_io_uring_setup,
    libc::SYS_io_uring_enter,
    libc::SYS_io_uring_register,
    // Secrets and channels that are shared with the user's other processes, and have no path.
    libc::SYS_add_key,
    libc::SYS_keyctl,
    libc::SYS_request_key,
    libc::SYS_mq_open,
    libc::SYS_mq_unlink,
    // Views of what the rest of the machine is doing.
    libc::SYS_perf_event_open,
    libc::SYS_syslog,
    SYS_LISTNS,
    // It can stall the kernel in the middle of a call, which turns a narrow race into a certain one.
    libc::SYS_userfaultfd,
    // Programs fall back on the `ioctl`, which names the file through an open descriptor.
    SYS_FILE_SETATTR,
];

const SYSTEM_V: &[i64] = &[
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
];

/// Applies the filter to this process and all that it starts. A call through the 32-bit ABI kills
/// the process.
pub fn apply() -> Result<()> {
    hide(ABSENT)?;
    hide_unreviewed_calls()
}

/// Adds what the landlock enforcer's supervisor refuses and reports by itself. Unless the daemon
/// `guards_ipc_and_namespaces`, its hooks may let those through.
pub fn apply_for_bpf(guards_ipc_and_namespaces: bool) -> Result<()> {
    let request = |request: u64| rule([argument(1, SeccompCmpOp::Eq, request)?]);
    // The first two type into the terminal, where the user's shell would read it. The third changes
    // the terminal for good, and has the kernel load a module.
    let typing = vec![request(libc::TIOCSTI)?, request(libc::TIOCLINUX)?, request(libc::TIOCSETD)?];
    // RLIMIT_CPU can kill another process, and the LSM hook is not told which limit is set.
    let limits_of_another = rule([is_set(0)?, is_set(2)?])?;
    let mut forbidden = vec![
        (libc::SYS_setns, Vec::new()),
        (libc::SYS_ioctl, typing),
        (libc::SYS_prlimit64, vec![limits_of_another]),
    ];
    if !guards_ipc_and_namespaces {
        // Every other namespace needs a capability that the session lacks, unless it has this one.
        let new_user = libc::CLONE_NEWUSER as u64;
        let rules = vec![rule([argument(0, SeccompCmpOp::MaskedEq(new_user), new_user)?])?];
        forbidden.extend([(libc::SYS_clone, rules.clone()), (libc::SYS_unshare, rules)]);
        hide(SYSTEM_V)?;
    }
    return_errno(forbidden, libc::EPERM)
}

fn hide(calls: &[i64]) -> Result<()> {
    return_errno(calls.iter().map(|&call| (call, Vec::new())), libc::ENOSYS)
}

/// Keeps the kernel from piping a core dump to a handler such as systemd-coredump, which runs as root
/// outside the session and would store whatever the agent had put in its memory. A core that is
/// written to a file or a socket passes the hooks, and is left alone.
pub fn stop_piped_core_dumps() -> Result<()> {
    let is_piped =
        std::fs::read("/proc/sys/kernel/core_pattern").is_ok_and(|to| to.starts_with(b"|"));
    // The kernel takes a limit of 1, and no other, to mean that. A hard limit of 0 cannot be raised.
    if !is_piped || setrlimit(Resource::RLIMIT_CORE, 1, 1).is_err() {
        return Ok(());
    }
    // A change is ignored and not refused, because gpg and ssh-agent exit if they cannot set 0.
    let is_core = |index: u8| argument(index, SeccompCmpOp::Eq, libc::RLIMIT_CORE.into());
    // The limits of another process are refused elsewhere.
    let is_own = || argument(0, SeccompCmpOp::Eq, 0);
    let changes = [
        (libc::SYS_setrlimit, vec![rule([is_core(0)?])?]),
        (libc::SYS_prlimit64, vec![rule([is_own()?, is_core(1)?, is_set(2)?])?]),
    ];
    return_errno(changes, 0)?;
    // That would leave the old limit unwritten, for a caller that has asked for it.
    return_errno(
        [(libc::SYS_prlimit64, vec![rule([is_own()?, is_core(1)?, is_set(2)?, is_set(3)?])?])],
        libc::EPERM,
    )
}

fn argument(index: u8, test: SeccompCmpOp, value: u64) -> Result<SeccompCondition> {
    Ok(SeccompCondition::new(index, SeccompCmpArgLen::Dword, test, value)?)
}

fn is_set(index: u8) -> Result<SeccompCondition> {
    Ok(SeccompCondition::new(index, SeccompCmpArgLen::Qword, SeccompCmpOp::Ne, 0)?)
}

fn rule<const N: usize>(conditions: [SeccompCondition; N]) -> Result<SeccompRule> {
    Ok(SeccompRule::new(conditions.to_vec())?)
}

/// Makes each call return `errno` and do nothing when one of its rules matches, or always if it has
/// none. Of two filters that match, the later decides.
fn return_errno(
    calls: impl IntoIterator<Item = (i64, Vec<SeccompRule>)>,
    errno: i32,
) -> Result<()> {
    let filter = SeccompFilter::new(
        BTreeMap::from_iter(calls),
        SeccompAction::Allow,
        SeccompAction::Errno(errno as u32),
        std::env::consts::ARCH.try_into()?,
    )?;
    Ok(seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?)
}

/// `seccompiler` cannot compare a call's number with a bound.
fn hide_unreviewed_calls() -> Result<()> {
    let statement = |code: u32, k: u32| sock_filter { code: code as u16, jt: 0, jf: 0, k };
    // If the test holds, `jt` instructions are skipped.
    let jump = |test: u32, k: u32, jt: u8| sock_filter {
        jt,
        ..statement(libc::BPF_JMP | test | libc::BPF_K, k)
    };
    let allow = statement(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ALLOW);
    let hide =
        statement(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32);
    let program = [
        // The number is the first word of `struct seccomp_data`.
        statement(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0),
        // A tracer skips a call by making its number -1, and supplies the result itself.
        jump(libc::BPF_JEQ, u32::MAX, 3),
        jump(libc::BPF_JGT, HIGHEST_REVIEWED, 3),
        jump(libc::BPF_JGT, *UNASSIGNED.end(), 1),
        jump(libc::BPF_JGE, *UNASSIGNED.start(), 1),
        allow,
        hide,
    ];
    Ok(seccompiler::apply_filter(&program)?)
}

#[cfg(test)]
mod tests {
    use nix::errno::Errno;

    use super::*;

    /// A filter holds for one thread. Both calls are invalid, and so do nothing if they pass.
    #[expect(unsafe_code, reason = "no crate in use wraps System V IPC")]
    fn answers(guards_ipc_and_namespaces: bool) -> [Errno; 2] {
        let calls = [(libc::SYS_shmctl, -1), (libc::SYS_unshare, libc::CLONE_NEWUSER | 1)];
        let attempt = move || {
            apply_for_bpf(guards_ipc_and_namespaces).unwrap();
            // SAFETY: the only pointer is null.
            calls.map(|(call, first)| unsafe {
                Errno::result(libc::syscall(call, first, 0, 0_usize)).unwrap_err()
            })
        };
        std::thread::spawn(attempt).join().unwrap()
    }

    #[test]
    fn what_an_older_daemon_does_not_guard_is_taken_away() {
        assert_eq!(answers(false), [Errno::ENOSYS, Errno::EPERM]);
        assert_eq!(answers(true)[0], Errno::EINVAL);
    }
}
