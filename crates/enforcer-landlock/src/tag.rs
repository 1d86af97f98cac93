//! Which sandbox a process is in.
//!
//! Without privileges there is no cgroup to tell by, so the sandbox's id is kept in the process's hard
//! `RLIMIT_LOCKS`, which Linux has ignored since 2.4. Every child inherits it, a hard limit cannot be
//! raised, and the supervisor refuses to lower it. A sub-agent's id must be lower than its parent's,
//! so ids count down as the boot clock counts up.

use std::sync::Mutex;

use drp_enforcer::{BootTime, SandboxId, boot_clock};
use drp_privsep::lock;
use rustix::io::{Errno, Result};
use rustix::process::Signal;

use crate::proc::{self, Process};
use crate::sys::process::{lock_limit, lock_limits};

/// The tag of every supervisor. It is in no sandbox, but acts for some, so it is not outside either.
pub const SUPERVISOR: u64 = 1 << 62;
/// A lower limit is one that an administrator has set.
const LOWEST: u64 = 1 << 61;

/// An id that is lower than any earlier one.
pub fn new_id() -> SandboxId {
    static LAST: Mutex<u64> = Mutex::new(SUPERVISOR);
    let mut last = lock(&LAST);
    *last = (SUPERVISOR - BootTime::from(boot_clock()).0).min(*last - 1);
    *last
}

fn from_limit(limit: u64) -> Option<u64> {
    (LOWEST..=SUPERVISOR).contains(&limit).then_some(limit)
}

/// The tag of a process or thread. Fails with `EPERM` if it has another user or group.
pub fn of(pid: i32) -> Result<Option<u64>> {
    if pid <= 0 {
        return Err(Errno::SRCH);
    }
    lock_limit(pid, None).map(from_limit)
}

/// The same for any group, but slower.
pub fn of_any_group(pid: i32) -> Result<Option<u64>> {
    of(pid).or_else(|_| {
        let limits = proc::read(pid, "limits")?;
        let line = limits.lines().find_map(|line| line.strip_prefix("Max file locks"));
        let hard = line.and_then(|line| line.split_whitespace().nth(1)).ok_or(Errno::SRCH)?;
        Ok(hard.parse().ok().and_then(from_limit))
    })
}

/// 0 is the calling process.
pub fn set(pid: i32, tag: u64) -> Result<()> {
    lock_limit(pid, Some(tag)).map(drop)
}

/// Marks a process whose program has not been checked yet, with a soft limit below the hard one. Its
/// children inherit the mark.
pub fn set_unchecked(pid: i32, is_unchecked: bool) -> Result<()> {
    let tag = of(pid)?.ok_or(Errno::SRCH)?;
    lock_limits(pid, Some((tag - u64::from(is_unchecked), tag))).map(drop)
}

/// Whether a process or thread has that mark.
pub fn is_unchecked(pid: i32) -> Result<bool> {
    lock_limits(pid, None).map(|(soft, hard)| soft != hard)
}

/// Whether this process's limit leaves room for a tag.
pub fn has_room() -> bool {
    lock_limit(0, None).is_ok_and(|limit| limit > SUPERVISOR)
}

/// Whether this process is in a session of the landlock enforcer.
pub fn is_inside_session() -> bool {
    lock_limit(0, None).is_ok_and(|limit| from_limit(limit).is_some())
}

/// The process with this number, if it lives and its tag `is_wanted`.
fn member(pid: i32, is_wanted: &impl Fn(u64) -> bool) -> Result<Option<Process>> {
    let is_member = || of_candidate(pid).is_some_and(is_wanted);
    match is_member().then(|| Process::open(pid)) {
        // The number may have passed to another process before it was opened.
        Some(Ok(process)) => {
            Ok(Some(process).filter(|process| is_member() && !process.has_ended()))
        }
        // It has ended, or is a thread's.
        None | Some(Err(Errno::SRCH | Errno::INVAL | Errno::NOENT)) => Ok(None),
        Some(Err(error)) => Err(error),
    }
}

/// The living processes whose tag `is_wanted`.
pub fn members(is_wanted: impl Fn(u64) -> bool) -> Result<Vec<Process>> {
    proc::pids()?.into_iter().filter_map(|pid| member(pid, &is_wanted).transpose()).collect()
}

/// The same as numbers, which is quicker.
pub fn member_pids(sandbox: SandboxId) -> Result<Vec<i32>> {
    Ok(proc::pids()?.into_iter().filter(|&pid| of(pid) == Ok(Some(sandbox))).collect())
}

/// A session may have been launched with another primary group than its daemon, as after `newgrp`.
fn of_candidate(pid: i32) -> Option<u64> {
    match of(pid) {
        Err(Errno::PERM) if proc::is_own_users(pid) => of_any_group(pid).ok()?,
        tag => tag.ok()?,
    }
}

/// Kills each such process. Returns true if it is certain that there was none.
///
/// A process that keeps forking and exiting is never where a listing of `/proc` says. But numbers are
/// handed out in order, so each that was handed out meanwhile is looked at too.
pub fn kill_members(is_wanted: impl Fn(u64) -> bool) -> Result<bool> {
    const MAX_ROUNDS: usize = 64;
    let kill = |pid: i32| {
        let member = member(pid, &is_wanted)?;
        // It fails only for one that has just ended.
        Ok(member.map(|member| member.signal(Signal::KILL)).is_some())
    };
    let kill_all = |pids: &mut dyn Iterator<Item = i32>| {
        pids.map(kill).try_fold(false, |any, one: Result<bool>| Ok::<_, Errno>(any | one?))
    };
    let (mut seen, mut has_found) = (proc::last_pid()?, false);
    // The second listing has any child that had its number before the first, but was not there yet.
    for _ in 0..2 {
        has_found |= kill_all(&mut proc::pids()?.into_iter())?;
    }
    for _ in 0..MAX_ROUNDS {
        let last = proc::last_pid()?;
        if last <= seen {
            // If it is lower, the numbers have wrapped around.
            return Ok(last == seen && !has_found);
        }
        has_found |= kill_all(&mut (seen + 1..=last))?;
        seen = last;
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn a_tagged_process_is_found_and_killed_and_no_other() {
        let start = || Command::new("sleep").arg("60").spawn().unwrap();
        let (mut tagged, mut other, id) = (start(), start(), new_id());
        let pid = tagged.id().cast_signed();
        set(pid, id).unwrap();
        assert!(new_id() < id);
        assert_eq!((of(pid), of(other.id().cast_signed())), (Ok(Some(id)), Ok(None)));

        assert_eq!(kill_members(|tag| tag == id), Ok(false));
        assert!(!tagged.wait().unwrap().success());
        assert!(other.try_wait().unwrap().is_none());
        other.kill().and_then(|()| other.wait()).unwrap();
    }
}
