//! Which system calls come to the supervisor, and what handles each. The filter is made from this table.
//!
//! A call that is not here needs a capability, is refused by the launcher's filter, or works only on a
//! descriptor that the session has been given.

use libc::*;
use rustix::io::Errno;

use drp_common::event::Subject;
use drp_common::verdict::Operation;

use super::call::{Answer, Call, SUCCESS};
use super::files::attributes::{self, Precision};
use super::files::{descriptors, entries, moves, open, watches};
use super::makers::Object;
use super::resolve::At;
use super::sockets::{addresses, create, messages, options};
use super::{exec, ipc, processes};
use crate::filter::When::{self, Always, IfAny, IfSet, Steps, UnlessAny};
use crate::filter::{OTHERWISE, Step, assemble, equals, has, lacks};
use crate::sys::ipc::Kind::{Memory, Queue, Semaphores};

pub type Handler = fn(&Call) -> Answer;
type Route = (c_long, When, Handler);

const SYS_FCHMODAT2: c_long = 452;
const IOPRIO_WHO_PROCESS: i32 = 1;

pub fn filter() -> Vec<sock_filter> {
    assemble(all().map(|&(number, when, _)| (number, when)))
}

pub fn handler(number: c_long) -> Option<Handler> {
    all().find(|route| route.0 == number).map(|route| route.2)
}

fn all() -> impl Iterator<Item = &'static Route> {
    [FILES, ATTRIBUTES, SOCKETS, PROCESSES, SYSTEM_V, WITHHELD, OLDER_FORMS].into_iter().flatten()
}

/// A directory and a path, from this argument on.
fn at(call: &Call, first: usize) -> At {
    At(call.int(first), call.arguments[first + 1])
}

/// A path alone.
fn here(call: &Call, index: usize) -> At {
    At(AT_FDCWD, call.arguments[index])
}

// The three ways in which a call's first argument names a file.

fn followed(call: &Call) -> Result<Object, Errno> {
    call.object(here(call, 0), 0)
}

fn unfollowed(call: &Call) -> Result<Object, Errno> {
    call.object(here(call, 0), AT_SYMLINK_NOFOLLOW)
}

fn held(call: &Call) -> Result<Object, Errno> {
    call.descriptor(call.int(0))
}

#[rustfmt::skip]
const FILES: &[Route] = &[
    (SYS_openat, UnlessAny(&[has(2, O_PATH)]), |c| open::open(c, at(c, 0), c.int(2), c.int(3))),
    (SYS_mmap, UnlessAny(&[lacks(2, PROT_EXEC), has(3, MAP_ANONYMOUS)]), exec::map_code),
    (SYS_execve, Always, |c| exec::exec(c, here(c, 0), 0)),
    (SYS_execveat, Always, |c| exec::exec(c, at(c, 0), c.int(4))),
    (SYS_mkdirat, Always, |c| entries::mkdir(c, at(c, 0), c.int(2))),
    (SYS_mknodat, Always, |c| entries::mknod(c, at(c, 0), c.int(2))),
    (SYS_symlinkat, Always, |c| entries::symlink(c, c.arguments[0], at(c, 1))),
    (SYS_unlinkat, Always, |c| entries::unlink(c, at(c, 0), c.int(2))),
    (SYS_linkat, Always, |c| moves::link(c, at(c, 0), at(c, 2), c.int(4))),
    (SYS_renameat, Always, |c| moves::rename(c, at(c, 0), at(c, 2), 0)),
    (SYS_renameat2, Always, |c| moves::rename(c, at(c, 0), at(c, 2), c.int(4))),
    (SYS_ioctl, descriptors::GUARDED_REQUESTS, descriptors::ioctl),
    (SYS_fcntl, descriptors::GUARDED_COMMANDS, descriptors::fcntl),
    (SYS_flock, IfAny(&[has(1, LOCK_EX)]), descriptors::lock_exclusively),
    (SYS_inotify_init1, Always, |c| watches::init(c, c.int(0))),
    (SYS_inotify_add_watch, Always, watches::add),
];

#[rustfmt::skip]
const ATTRIBUTES: &[Route] = &[
    (SYS_truncate, Always, |c| attributes::truncate(c, &followed(c)?, c.arguments[1])),
    (SYS_fchmod, Always, |c| attributes::chmod(c, &held(c)?, c.int(1))),
    (SYS_fchmodat, Always, |c| attributes::chmod(c, &c.object(at(c, 0), 0)?, c.int(2))),
    (SYS_FCHMODAT2, Always, |c| attributes::chmod(c, &c.object(at(c, 0), c.int(3))?, c.int(2))),
    (SYS_fchown, Always, |c| attributes::chown(c, &held(c)?, c.int(1), c.int(2))),
    (SYS_fchownat, Always, |c| attributes::chown(c, &c.object(at(c, 0), c.int(4))?, c.int(2), c.int(3))),
    (SYS_utimensat, Always, |c| attributes::set_times_at(c, at(c, 0), c.int(3), c.arguments[2], Precision::Nanoseconds)),
    (SYS_setxattr, Always, |c| attributes::set_extended(c, &followed(c)?)),
    (SYS_lsetxattr, Always, |c| attributes::set_extended(c, &unfollowed(c)?)),
    (SYS_fsetxattr, Always, |c| attributes::set_extended(c, &held(c)?)),
    (SYS_removexattr, Always, |c| attributes::remove_extended(c, &followed(c)?)),
    (SYS_lremovexattr, Always, |c| attributes::remove_extended(c, &unfollowed(c)?)),
    (SYS_fremovexattr, Always, |c| attributes::remove_extended(c, &held(c)?)),
    (SYS_getxattr, Always, |c| attributes::get_extended(c, &followed(c)?)),
    (SYS_lgetxattr, Always, |c| attributes::get_extended(c, &unfollowed(c)?)),
    (SYS_fgetxattr, Always, |c| attributes::get_extended(c, &held(c)?)),
    (SYS_listxattr, Always, |c| attributes::list_extended(c, &followed(c)?)),
    (SYS_llistxattr, Always, |c| attributes::list_extended(c, &unfollowed(c)?)),
    (SYS_flistxattr, Always, |c| attributes::list_extended(c, &held(c)?)),
];

#[rustfmt::skip]
const SOCKETS: &[Route] = &[
    (SYS_socket, Always, create::socket),
    (SYS_socketpair, create::GUARDED_PAIRS, create::pair),
    (SYS_bind, Always, addresses::bind),
    (SYS_listen, Always, addresses::listen),
    (SYS_connect, Always, addresses::connect),
    (SYS_getsockname, Always, addresses::own_name),
    (SYS_getpeername, Always, addresses::peer_name),
    (SYS_setsockopt, UnlessAny(&[equals(1, IPPROTO_TCP)]), options::set),
    (SYS_getsockopt, UnlessAny(&[equals(1, IPPROTO_TCP)]), options::get),
    (SYS_sendto, IfSet(4), messages::send_to),
    (SYS_sendmsg, Always, messages::send_message),
    (SYS_sendmmsg, Always, messages::send_messages),
    (SYS_recvfrom, IfSet(4), messages::receive_from),
    (SYS_recvmsg, Always, messages::receive_message),
    (SYS_recvmmsg, Always, messages::receive_messages),
];

/// The calling thread is process 0 to these.
const OF_ANOTHER: When = UnlessAny(&[equals(0, 0)]);
const LOCKS: i32 = RLIMIT_LOCKS as i32;
const LOCKS_OR_ANOTHERS: When = Steps(&[
    Step::Notify(&[equals(1, LOCKS)]),
    Step::Allow(&[equals(0, 0)]),
    Step::Notify(OTHERWISE),
]);

#[rustfmt::skip]
const PROCESSES: &[Route] = &[
    (SYS_kill, Always, processes::kill),
    (SYS_tkill, Always, |c| processes::kill_thread(c, None, c.int(0), c.int(1))),
    (SYS_tgkill, Always, |c| processes::kill_thread(c, Some(c.int(0)), c.int(1), c.int(2))),
    (SYS_rt_sigqueueinfo, Always, |c| processes::queue_signal(c, c.int(1), c.arguments[2])),
    (SYS_rt_tgsigqueueinfo, Always, |c| processes::queue_signal(c, c.int(2), c.arguments[3])),
    (SYS_pidfd_send_signal, Always, processes::signal_pidfd),
    (SYS_setpriority, Always, |c| processes::set_priority(c, PRIO_PROCESS as i32)),
    (SYS_ioprio_set, Always, |c| processes::set_priority(c, IOPRIO_WHO_PROCESS)),
    (SYS_sched_setaffinity, OF_ANOTHER, |c| processes::within_session(c, c.int(0))),
    (SYS_sched_setattr, OF_ANOTHER, |c| processes::within_session(c, c.int(0))),
    (SYS_sched_setparam, OF_ANOTHER, |c| processes::within_session(c, c.int(0))),
    (SYS_sched_setscheduler, OF_ANOTHER, |c| processes::within_session(c, c.int(0))),
    (SYS_ptrace, Always, processes::ptrace),
    (SYS_process_vm_readv, Always, processes::access_memory),
    (SYS_process_vm_writev, Always, processes::access_memory),
    (SYS_setrlimit, IfAny(&[equals(0, LOCKS)]), |c| processes::limit_locks(c.arguments[1], 0)),
    (SYS_prlimit64, LOCKS_OR_ANOTHERS, processes::prlimit),
    (SYS_landlock_create_ruleset, Always, processes::use_landlock),
    (SYS_landlock_restrict_self, Always, processes::use_landlock),
];

#[rustfmt::skip]
const SYSTEM_V: &[Route] = &[
    (SYS_msgget, Always, |c| ipc::get(c, Queue)),
    (SYS_msgsnd, Always, |c| ipc::use_object(c, Queue)),
    (SYS_msgrcv, Always, |c| ipc::use_object(c, Queue)),
    (SYS_msgctl, Always, |c| ipc::control(c, Queue, c.int(1))),
    (SYS_semget, Always, |c| ipc::get(c, Semaphores)),
    (SYS_semop, Always, |c| ipc::use_object(c, Semaphores)),
    (SYS_semtimedop, Always, |c| ipc::use_object(c, Semaphores)),
    (SYS_semctl, Always, |c| ipc::control(c, Semaphores, c.int(2))),
    (SYS_shmget, Always, |c| ipc::get(c, Memory)),
    (SYS_shmat, Always, |c| ipc::use_object(c, Memory)),
    (SYS_shmctl, Always, |c| ipc::control(c, Memory, c.int(1))),
];

const NO_NAMESPACES: Handler = |c| Err(c.never(Subject::UserNamespace, Operation::Write));
const ABSENT: Handler = |_| Err(Errno::NOSYS);
const NO_MOUNTS: Handler = |c| Err(c.never(Subject::Mounts, Operation::Write));

#[rustfmt::skip]
const WITHHELD: &[Route] = &[
    // It would hide the process's memory from the supervisor. Those that ask exit if it fails.
    (SYS_prctl, IfAny(&[equals(0, PR_SET_DUMPABLE)]), |_| SUCCESS),
    // Once the supervisor had died, a second listener would be asked in its place.
    (SYS_seccomp, IfAny(&[has(1, SECCOMP_FILTER_FLAG_NEW_LISTENER as i32)]), |_| Err(Errno::BUSY)),
    (SYS_bpf, Always, |c| Err(c.never(Subject::Bpf, Operation::Write))),
    (SYS_mount, Always, NO_MOUNTS),
    (SYS_umount2, Always, NO_MOUNTS),
    (SYS_chroot, Always, NO_MOUNTS),
    // Every other namespace needs a capability that the session lacks, unless it has this one.
    (SYS_clone, IfAny(&[has(0, CLONE_NEWUSER)]), NO_NAMESPACES),
    (SYS_unshare, IfAny(&[has(0, CLONE_NEWUSER)]), NO_NAMESPACES),
    (SYS_setns, Always, NO_NAMESPACES),
    // Programs fall back on the calls above.
    (SYS_openat2, Always, ABSENT),
    (SYS_fanotify_init, Always, ABSENT),
    (463, Always, ABSENT), // setxattrat
    (464, Always, ABSENT), // getxattrat
    (465, Always, ABSENT), // listxattrat
    (466, Always, ABSENT), // removexattrat
];

#[cfg(not(target_arch = "x86_64"))]
const OLDER_FORMS: &[Route] = &[];

#[cfg(target_arch = "x86_64")]
#[rustfmt::skip]
const OLDER_FORMS: &[Route] = &[
    (SYS_open, UnlessAny(&[has(1, O_PATH)]), |c| open::open(c, here(c, 0), c.int(1), c.int(2))),
    (SYS_creat, Always, |c| open::open(c, here(c, 0), O_CREAT | O_WRONLY | O_TRUNC, c.int(1))),
    (SYS_mkdir, Always, |c| entries::mkdir(c, here(c, 0), c.int(1))),
    (SYS_mknod, Always, |c| entries::mknod(c, here(c, 0), c.int(1))),
    (SYS_symlink, Always, |c| entries::symlink(c, c.arguments[0], here(c, 1))),
    (SYS_unlink, Always, |c| entries::unlink(c, here(c, 0), 0)),
    (SYS_rmdir, Always, |c| entries::unlink(c, here(c, 0), AT_REMOVEDIR)),
    (SYS_link, Always, |c| moves::link(c, here(c, 0), here(c, 1), 0)),
    (SYS_rename, Always, |c| moves::rename(c, here(c, 0), here(c, 1), 0)),
    (SYS_chmod, Always, |c| attributes::chmod(c, &followed(c)?, c.int(1))),
    (SYS_chown, Always, |c| attributes::chown(c, &followed(c)?, c.int(1), c.int(2))),
    (SYS_lchown, Always, |c| attributes::chown(c, &unfollowed(c)?, c.int(1), c.int(2))),
    (SYS_utime, Always, |c| attributes::set_times_at(c, here(c, 0), 0, c.arguments[1], Precision::Seconds)),
    (SYS_utimes, Always, |c| attributes::set_times_at(c, here(c, 0), 0, c.arguments[1], Precision::Microseconds)),
    (SYS_futimesat, Always, |c| attributes::set_times_at(c, at(c, 0), 0, c.arguments[2], Precision::Microseconds)),
    (SYS_inotify_init, Always, |c| watches::init(c, 0)),
    (SYS_uselib, Always, ABSENT),
];
