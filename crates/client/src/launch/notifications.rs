//! The system calls of a bpf session that wait for its launcher, through seccomp notification.
//!
//! - On a host without IMA, each `execve` waits until the daemon has hashed the file.
//! - If the session may [change git's settings](super::git_settings), each `rename` waits too.
//!
//! The enforcer relies on neither. A call that continues is decided by the kernel, which refuses a program
//! that has no digest, so an agent that misleads this code only has its own call refused.

#![expect(unsafe_code, reason = "no crate in use wraps seccomp's notifications")]

use std::ffi::{CStr, OsStr};
use std::fs::File;
use std::io::{self, Read as _};
use std::os::fd::{AsFd as _, AsRawFd as _, FromRawFd as _, OwnedFd};
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::fs::{FileExt as _, MetadataExt as _, OpenOptionsExt as _};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use drp_authoring::programs::{MAX_INTERPRETERS, interpreters};
use drp_common::PATH_MAX;
use drp_protocol::api::ShownProgram;
use nix::errno::Errno;
use rustix::event::{PollFd, PollFlags, poll};

use super::git_settings::{CONFIG, GitSettings, LOCK};
use crate::daemon::Daemon;

/// How many calls are handled at once. A queued call can be interrupted by a signal.
const THREADS: usize = 32;

pub const EXECS: &[i64] = &[libc::SYS_execve, libc::SYS_execveat];
/// The call that libc makes for `rename()`.
#[cfg(target_arch = "x86_64")]
pub const RENAME: i64 = libc::SYS_rename;
#[cfg(not(target_arch = "x86_64"))]
pub const RENAME: i64 = libc::SYS_renameat;

/// Installs a seccomp filter that notifies the returned listener of these calls, when this process or a
/// descendant makes them.
pub fn intercept(calls: &[i64]) -> io::Result<OwnedFd> {
    let instruction = |code: u32, k: u32, jt: usize| libc::sock_filter {
        code: code as u16,
        jt: jt as u8,
        jf: 0,
        k,
    };
    let (equals, answer) =
        (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, libc::BPF_RET | libc::BPF_K);
    let mut filter = vec![instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    filter.extend(
        calls
            .iter()
            .enumerate()
            .map(|(index, &call)| instruction(equals, call as u32, calls.len() - index)),
    );
    filter.extend(
        [libc::SECCOMP_RET_ALLOW, libc::SECCOMP_RET_USER_NOTIF]
            .map(|action| instruction(answer, action, 0)),
    );
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    let flags =
        libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
    // SAFETY: the program outlives the call, and what the call returns is a new descriptor.
    unsafe {
        let listener = libc::syscall(
            libc::SYS_seccomp,
            libc::SECCOMP_SET_MODE_FILTER,
            flags,
            &raw const program,
        );
        Ok(OwnedFd::from_raw_fd(Errno::result(listener)? as i32))
    }
}

/// Handles the notifications from [`intercept`] until the session ends.
pub fn serve(daemon: &Daemon, git: &GitSettings, listener: OwnedFd) {
    // Under Yama a process may read only its descendants' memory, so orphans are adopted.
    let _ = nix::sys::prctl::set_child_subreaper(true);
    let shared = Arc::new((daemon.clone(), listener));
    while has_calls(&shared.1) {
        // SAFETY: the structure holds only integers, and is the one that the request fills in.
        let (result, call) = unsafe {
            let mut call: libc::seccomp_notif = std::mem::zeroed();
            (libc::ioctl(shared.1.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &raw mut call), call)
        };
        match Errno::result(result) {
            Ok(_) => {}
            // The caller has been interrupted.
            Err(Errno::EINTR | Errno::ENOENT) => continue,
            Err(_) => return,
        }
        if i64::from(call.data.nr) == RENAME {
            answer(&shared.1, &call, stand_in_for_rename(git, &call).is_some());
            continue;
        }
        let for_thread = (Arc::strong_count(&shared) <= THREADS).then(|| Arc::clone(&shared));
        let thread = for_thread.and_then(|shared| {
            std::thread::Builder::new()
                .spawn(move || hash_programs(&shared.0, &shared.1, &call))
                .ok()
        });
        if thread.is_none() {
            hash_programs(&shared.0, &shared.1, &call);
        }
    }
}

/// Waits for a call, or until the session's last process has gone.
fn has_calls(listener: &OwnedFd) -> bool {
    let mut waited_for = [PollFd::new(listener, PollFlags::IN)];
    rustix::io::retry_on_intr(|| poll(&mut waited_for, None)).is_ok()
        && !waited_for[0].revents().contains(PollFlags::HUP)
}

fn hash_programs(daemon: &Daemon, listener: &OwnedFd, call: &libc::seccomp_notif) {
    let mut next = program_of(call);
    for _ in 0..=MAX_INTERPRETERS {
        let Some(file) = next.and_then(|path| open_program(&path)) else { break };
        // If this fails, the kernel says so when it refuses the program.
        drop(daemon.hash_program(&ShownProgram { descriptor: file.as_raw_fd() }));
        let mut head = Vec::new();
        drop(file.take(256).read_to_end(&mut head));
        next = interpreters(&head).first().map(|name| resolve_for(call.pid, libc::AT_FDCWD, name));
    }
    answer(listener, call, false);
}

/// A call that `is_done` returns 0, and any other continues.
fn answer(listener: &OwnedFd, call: &libc::seccomp_notif, is_done: bool) {
    let flags = if is_done { 0 } else { libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32 };
    let answer = libc::seccomp_notif_resp { id: call.id, val: 0, error: 0, flags };
    // SAFETY: the structure is the one that the request reads. It fails if the caller has gone.
    unsafe { libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &raw const answer) };
}

fn program_of(call: &libc::seccomp_notif) -> Option<PathBuf> {
    let (directory, address) = match call.data.args {
        [address, ..] if i64::from(call.data.nr) == libc::SYS_execve => (libc::AT_FDCWD, address),
        [directory, address, ..] => (directory as i32, address),
    };
    path_at(call.pid, directory, address)
}

fn stand_in_for_rename(git: &GitSettings, call: &libc::seccomp_notif) -> Option<()> {
    let [from, to] = match call.data.args {
        [from, to, ..] if cfg!(target_arch = "x86_64") => {
            [(libc::AT_FDCWD, from), (libc::AT_FDCWD, to)]
        }
        [above_from, from, above_to, to, ..] => [(above_from as i32, from), (above_to as i32, to)],
    };
    let is_called =
        |path: &PathBuf, name: &CStr| path.ends_with(OsStr::from_bytes(name.to_bytes()));
    let from = path_at(call.pid, from.0, from.1).filter(|path| is_called(path, LOCK))?;
    path_at(call.pid, to.0, to.1)
        .filter(|to| is_called(to, CONFIG) && to.parent() == from.parent())?;
    let flags = libc::O_PATH | libc::O_DIRECTORY;
    let directory = File::options().read(true).custom_flags(flags).open(from.parent()?).ok()?;
    git.stand_in_for_rename(directory.as_fd(), LOCK, CONFIG).then_some(())
}

/// The path at an address in the memory of the process `pid`.
fn path_at(pid: u32, directory: i32, address: u64) -> Option<PathBuf> {
    let mut name = [0; PATH_MAX];
    File::open(format!("/proc/{pid}/mem")).ok()?.read_at(&mut name, address).ok()?;
    Some(resolve_for(pid, directory, name.split(|&byte| byte == 0).next()?))
}

/// Resolves a path as the process `pid` would, through `/proc`.
fn resolve_for(pid: u32, directory: i32, name: &[u8]) -> PathBuf {
    let (process, name) =
        (PathBuf::from(format!("/proc/{pid}")), Path::new(OsStr::from_bytes(name)));
    let path = match (name.strip_prefix("/proc/self"), name.strip_prefix("/dev/fd")) {
        (Ok(rest), _) => process.join(rest),
        (_, Ok(rest)) => process.join("fd").join(rest),
        _ if directory == libc::AT_FDCWD => process.join("cwd").join(name),
        _ => process.join(format!("fd/{directory}")).join(name),
    };
    path.components().collect()
}

/// The agent chose the path and this process is not confined, so no device or FIFO is opened.
fn open_program(path: &Path) -> Option<File> {
    let name = File::options().read(true).custom_flags(libc::O_PATH).open(path).ok()?;
    name.metadata().ok().filter(|found| found.is_file() && found.mode() & 0o111 != 0)?;
    File::open(format!("/proc/self/fd/{}", name.as_raw_fd())).ok()
}
