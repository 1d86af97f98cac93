//! What the landlock enforcer needs of a host.

use std::fs;

use crate::filter::{self, When};
use crate::sys::notify::Listener;
use crate::sys::process::landlock_abi;
use crate::tag;

/// Rename and link across directories came with ABI 2, in Linux 5.19.
const MIN_ABI: u32 = 2;

/// Why no session can run.
#[derive(Debug)]
pub struct Unmet {
    /// What was found.
    pub cause: String,
    /// What to do about it.
    pub remedy: &'static str,
}

impl std::fmt::Display for Unmet {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}; {}", self.cause, self.remedy)
    }
}

impl std::error::Error for Unmet {}

fn unmet<T>(cause: impl Into<String>, remedy: &'static str) -> Result<T, Unmet> {
    Err(Unmet { cause: cause.into(), remedy })
}

/// Makes the checks that cost nothing, and returns the kernel's Landlock ABI.
pub fn check() -> Result<u32, Unmet> {
    let abi = match landlock_abi() {
        Ok(abi) if abi >= MIN_ABI => abi,
        Ok(abi) => return unmet(format!("this kernel has only Landlock ABI {abi}"), UPGRADE),
        Err(rustix::io::Errno::OPNOTSUPP) => {
            return unmet(
                "Landlock is turned off in this kernel",
                "add `landlock` to `lsm=` on the kernel's command line, and reboot",
            );
        }
        Err(_) => {
            return unmet(
                "this kernel has no Landlock, or a seccomp filter hides it",
                "use Linux 6.1 or later with CONFIG_SECURITY_LANDLOCK; in a container, allow the landlock_* calls",
            );
        }
    };
    let yama = fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
    if yama.trim().parse().is_ok_and(|scope: u32| scope > 1) {
        return unmet(
            format!(
                "kernel.yama.ptrace_scope is {}, so a supervisor cannot read its session's calls",
                yama.trim()
            ),
            "set it to 1",
        );
    }
    if !fs::read_link("/proc/self").is_ok_and(|own| own == *std::process::id().to_string()) {
        return unmet("/proc is not that of this pid namespace", "mount proc there");
    }
    if !tag::has_room() {
        return unmet(
            "the hard limit on file locks, which marks a session's processes, has been lowered",
            "make `ulimit -Hx` unlimited, as with `locks` in /etc/security/limits.conf",
        );
    }
    Ok(abi)
}

const UPGRADE: &str = "use Linux 6.1 or later";

/// Also tries a seccomp listener, on a thread that then ends.
pub fn try_out() -> Result<u32, Unmet> {
    let abi = check()?;
    let attempt = || {
        rustix::thread::set_no_new_privs(true)?;
        Listener::install(&filter::assemble([(libc::SYS_acct, When::Always)])).map(drop)
    };
    match std::thread::spawn(attempt).join() {
        Ok(Err(error)) => Err(no_listener(error)),
        _ => Ok(abi),
    }
}

/// Explains why a filter with a listener could not be installed.
pub(crate) fn no_listener(error: rustix::io::Errno) -> Unmet {
    match error {
        rustix::io::Errno::BUSY => Unmet {
            cause: "another program holds the one seccomp listener that a process can have".into(),
            remedy: "under WSL, set networkingMode=nat in .wslconfig and run `wsl --shutdown`; \
                     otherwise run this outside the other sandbox",
        },
        _ => Unmet {
            cause: format!("this kernel refuses a seccomp listener: {error}"),
            remedy: UPGRADE,
        },
    }
}
