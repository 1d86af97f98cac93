//! What the relay gives up before it reads a byte from a session.

use anyhow::{Context as _, Result, ensure};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{Gid, Uid, User, setgroups, setresgid, setresuid};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

const NOBODY: u32 = 65534;

/// It has no use for these, and whoever took it over would.
const BARRED: [i64; 7] = [
    libc::SYS_execve,
    libc::SYS_execveat,
    libc::SYS_ptrace,
    libc::SYS_process_vm_readv,
    libc::SYS_process_vm_writev,
    libc::SYS_unshare,
    libc::SYS_io_uring_setup,
];

pub fn give_up(user: Option<&str>) -> Result<()> {
    let (uid, gid) = match user {
        None => (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY)),
        Some(name) => User::from_name(name)?
            .map(|user| (user.uid, user.gid))
            .with_context(|| format!("there is no user `{name}`; correct `relay_user`"))?,
    };
    ensure!(!uid.is_root(), "`relay_user` may not be root");
    setgroups(&[])
        .and_then(|()| setresgid(gid, gid, gid))
        .and_then(|()| setresuid(uid, uid, uid))
        .context("cannot become the relay's user; the daemon needs CAP_SETUID and CAP_SETGID")?;
    // Other processes of that user may not read the sessions' traffic out of this one.
    prctl::set_dumpable(false)?;
    prctl::set_pdeathsig(Signal::SIGKILL)?;

    let filter = SeccompFilter::new(
        BARRED.into_iter().map(|call| (call, Vec::new())).collect(),
        SeccompAction::Allow,
        SeccompAction::Errno(libc::EPERM as u32),
        std::env::consts::ARCH.try_into()?,
    )?;
    Ok(seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?)
}
