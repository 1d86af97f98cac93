//! The system calls that each process of `drpd` may make.
//!
//! The lists are wider than what one C library needs, since `getaddrinfo` loads the host's own
//! modules. What matters most is what they leave out: only the supervisor can start a program, and
//! nothing can trace a process or load a kernel module.

use libc::*;

/// Some system calls.
#[derive(Clone, Copy)]
pub enum Group {
    /// These, with any arguments.
    Calls(&'static [c_long]),
    /// One call, if the `mask` bits of its first argument are one of `values`.
    WithFirstArgument {
        /// Its number.
        call: c_long,
        /// The bits that are compared.
        mask: u64,
        /// What they may be.
        values: &'static [u64],
    },
}

/// All that a thread may call.
pub type List = &'static [Group];

/// The main thread of the root process. Helpers inherit its filter, so it has every other list in it.
pub const SUPERVISOR: List =
    &[RUNTIME, READ_FILES, WRITE_FILES, SOCKETS, ANY_SOCKET, EVENTS, PRIVILEGED, START_HELPERS];

/// The threads of the root process that serve requests. They have no network.
pub const ENFORCER: List =
    &[RUNTIME, THREADS, READ_FILES, WRITE_FILES, SOCKETS, UNIX_SOCKET, PRIVILEGED];

/// The thread of the root process that waits for signals.
pub const SIGNAL_WAITER: List = &[RUNTIME, Group::Calls(&[SYS_rt_sigtimedwait])];

/// The core.
pub const CORE: List = &[
    RUNTIME,
    THREADS,
    THREAD_NAMES,
    READ_FILES,
    WRITE_FILES,
    SOCKETS,
    IP_SOCKET,
    EVENTS,
    MAP_LOOKUP,
];

/// The relay.
pub const RELAY: List =
    &[RUNTIME, THREADS, THREAD_NAMES, READ_FILES, SOCKETS, IP_SOCKET, EVENTS, MAP_ELEMENTS];

/// A user daemon's relay, which steers with symbolic links in place of BPF maps.
pub const ROOTLESS_RELAY: List = &[
    RUNTIME,
    THREADS,
    THREAD_NAMES,
    READ_FILES,
    SOCKETS,
    IP_SOCKET,
    EVENTS,
    Group::Calls(&[SYS_symlinkat, SYS_unlinkat]),
];
/// A socket maker.
pub const SOCKET_MAKER: List = &[RUNTIME, IP_SOCKET];

/// A file reader.
pub const FILE_READER: List = &[RUNTIME, THREADS, READ_FILES];

/// Memory, time, signal handling, and descriptors that are open already.
#[rustfmt::skip]
const RUNTIME: Group = Group::Calls(&[
    SYS_brk, SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise, SYS_futex, SYS_rseq,
    SYS_set_robust_list, SYS_sched_yield, SYS_sched_getaffinity, SYS_clock_gettime,
    SYS_clock_getres, SYS_gettimeofday, SYS_clock_nanosleep, SYS_nanosleep, SYS_getrandom,
    SYS_getpid, SYS_gettid, SYS_getuid, SYS_geteuid, SYS_getgid, SYS_getegid, SYS_uname,
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_sigaltstack, SYS_tgkill,
    SYS_restart_syscall, SYS_exit, SYS_exit_group, SYS_read, SYS_readv, SYS_write, SYS_writev,
    SYS_close, SYS_fcntl, #[cfg(target_arch = "x86_64")] SYS_poll, SYS_ppoll, SYS_sendmsg,
    SYS_recvmsg, SYS_sendto, SYS_recvfrom,
]);

/// Starting a thread, but not a process.
const THREADS: Group = Group::WithFirstArgument {
    call: SYS_clone,
    mask: CLONE_THREAD as u64,
    values: &[CLONE_THREAD as u64],
};

/// Opening and reading files.
const READ_FILES: Group = Group::Calls(&[
    #[cfg(target_arch = "x86_64")]
    SYS_access,
    #[cfg(target_arch = "x86_64")]
    SYS_lstat,
    #[cfg(target_arch = "x86_64")]
    SYS_open,
    #[cfg(target_arch = "x86_64")]
    SYS_readlink,
    #[cfg(target_arch = "x86_64")]
    SYS_stat,
    SYS_openat,
    SYS_openat2,
    SYS_pread64,
    SYS_lseek,
    SYS_fstat,
    SYS_newfstatat,
    SYS_statx,
    SYS_statfs,
    SYS_fstatfs,
    SYS_faccessat,
    SYS_faccessat2,
    SYS_readlinkat,
    SYS_getdents64,
    SYS_getcwd,
    SYS_ioctl,
]);

/// Making, changing and removing files.
const WRITE_FILES: Group = Group::Calls(&[
    #[cfg(target_arch = "x86_64")]
    SYS_chmod,
    #[cfg(target_arch = "x86_64")]
    SYS_mkdir,
    #[cfg(target_arch = "x86_64")]
    SYS_rename,
    #[cfg(target_arch = "x86_64")]
    SYS_rmdir,
    #[cfg(target_arch = "x86_64")]
    SYS_unlink,
    SYS_pwrite64,
    SYS_fsync,
    SYS_fdatasync,
    SYS_ftruncate,
    SYS_fallocate,
    SYS_flock,
    SYS_fchmod,
    SYS_fchmodat,
    SYS_mkdirat,
    SYS_renameat,
    SYS_renameat2,
    SYS_unlinkat,
]);

/// Using sockets.
#[rustfmt::skip]
const SOCKETS: Group = Group::Calls(&[
    SYS_socketpair, SYS_bind, SYS_listen, SYS_accept4, SYS_connect, SYS_shutdown, SYS_getsockname,
    SYS_getpeername, SYS_getsockopt, SYS_setsockopt, SYS_sendmmsg,
    SYS_recvmmsg,
]);

const ANY_SOCKET: Group = Group::Calls(&[SYS_socket]);
const UNIX_SOCKET: Group = socket_of(&[AF_UNIX as u64]);
/// `getaddrinfo` also asks local services, and lists the host's addresses by netlink.
const IP_SOCKET: Group =
    socket_of(&[AF_INET as u64, AF_INET6 as u64, AF_UNIX as u64, AF_NETLINK as u64]);

const fn socket_of(families: &'static [u64]) -> Group {
    Group::WithFirstArgument { call: SYS_socket, mask: u32::MAX as u64, values: families }
}

/// Naming a thread. With the rest of `prctl`, the core could arrange to outlive the root process.
const THREAD_NAMES: Group = Group::WithFirstArgument {
    call: SYS_prctl,
    mask: u32::MAX as u64,
    values: &[PR_SET_NAME as u64, PR_GET_NAME as u64],
};

/// An event loop.
const EVENTS: Group = Group::Calls(&[
    #[cfg(target_arch = "x86_64")]
    SYS_dup2,
    #[cfg(target_arch = "x86_64")]
    SYS_epoll_wait,
    SYS_epoll_create1,
    SYS_epoll_ctl,
    SYS_epoll_pwait,
    SYS_epoll_pwait2,
    SYS_pselect6,
    SYS_eventfd2,
    SYS_timerfd_create,
    SYS_timerfd_settime,
    SYS_pipe2,
    SYS_splice,
    SYS_dup3,
]);

/// Looking up, updating, deleting and listing the elements of BPF maps that are open already.
const MAP_ELEMENTS: Group =
    Group::WithFirstArgument { call: SYS_bpf, mask: u32::MAX as u64, values: &[1, 2, 3, 4] };

/// Only the first of those.
const MAP_LOOKUP: Group =
    Group::WithFirstArgument { call: SYS_bpf, mask: u32::MAX as u64, values: &[1] };

/// BPF, and inspecting callers.
#[rustfmt::skip]
const PRIVILEGED: Group = Group::Calls(&[
    SYS_bpf, SYS_pidfd_open, SYS_pidfd_getfd,
]);

/// Starting and ending helpers, and what they do before they install their own filters.
const START_HELPERS: Group = Group::Calls(&[
    #[cfg(target_arch = "x86_64")]
    SYS_arch_prctl,
    SYS_clone,
    SYS_execve,
    SYS_wait4,
    SYS_waitid,
    SYS_kill,
    SYS_rt_sigtimedwait,
    SYS_set_tid_address,
    SYS_prlimit64,
    SYS_setsid,
    SYS_getppid,
    SYS_chdir,
    SYS_umask,
    SYS_fchownat,
    SYS_unshare,
    SYS_mount,
    SYS_setgroups,
    SYS_setresgid,
    SYS_setresuid,
    SYS_capset,
    SYS_prctl,
    SYS_landlock_create_ruleset,
    SYS_landlock_restrict_self,
    SYS_seccomp,
]);
