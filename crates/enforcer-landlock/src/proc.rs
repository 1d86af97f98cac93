//! Reading `/proc`, and holding a process so that it cannot be mistaken for a later one with its number.

use std::os::fd::OwnedFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Dir, Mode, OFlags};
use rustix::io::{Errno, Result};
use rustix::process::{Pid, PidfdFlags, Signal, geteuid, pidfd_open, pidfd_send_signal};

#[derive(Debug)]
pub struct Process {
    pub pid: i32,
    pub pidfd: OwnedFd,
}

impl Process {
    pub fn open(pid: i32) -> Result<Self> {
        let number = Pid::from_raw(pid.max(0)).ok_or(Errno::SRCH)?;
        Ok(Self { pid, pidfd: pidfd_open(number, PidfdFlags::empty())? })
    }

    pub fn has_ended(&self) -> bool {
        poll(&mut [PollFd::new(&self.pidfd, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        pidfd_send_signal(&self.pidfd, signal)
    }

    /// Looks the process up by its number, and then makes sure that the number still meant it.
    pub fn inspect<T>(&self, look: impl FnOnce(i32) -> Result<T>) -> Result<T> {
        let found = look(self.pid)?;
        if self.has_ended() { Err(Errno::SRCH) } else { Ok(found) }
    }

    pub fn has_thread(&self, tid: i32) -> bool {
        tid == self.pid || rustix::fs::stat(format!("/proc/{}/task/{tid}", self.pid)).is_ok()
    }

    pub fn parent_pid(&self) -> Result<i32> {
        self.inspect(|pid| Stat::of(pid).map(|stat| stat.parent))
    }
}

/// The numbered entries of a directory.
pub fn numbers_in(path: &str) -> Result<Vec<i32>> {
    let directory = rustix::fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    let mut numbers = Vec::new();
    for entry in Dir::new(directory)? {
        numbers.extend(entry?.file_name().to_str().ok().and_then(|name| name.parse::<i32>().ok()));
    }
    Ok(numbers)
}

pub fn pids() -> Result<Vec<i32>> {
    numbers_in("/proc")
}

/// The number that was last given to a process or thread in this pid namespace.
pub fn last_pid() -> Result<i32> {
    // Some container managers make up the second.
    let text = ["/proc/sys/kernel/ns_last_pid", "/proc/loadavg"]
        .into_iter()
        .find_map(|path| std::fs::read_to_string(path).ok());
    text.and_then(|text| text.split_whitespace().last()?.parse().ok()).ok_or(Errno::NOENT)
}

pub fn is_own_users(pid: i32) -> bool {
    rustix::fs::stat(format!("/proc/{pid}")).is_ok_and(|found| found.st_uid == geteuid().as_raw())
}

/// Whether a thread is stopped for its tracer.
pub fn is_in_tracing_stop(tid: i32) -> bool {
    read(tid, "status").is_ok_and(|status| field(&status, "State").starts_with('t'))
}

pub fn read_bytes(pid: i32, file: &str) -> Result<Vec<u8>> {
    let file = rustix::fs::open(format!("/proc/{pid}/{file}"), OFlags::CLOEXEC, Mode::empty())?;
    let mut bytes = Vec::new();
    loop {
        bytes.reserve(4096);
        if rustix::io::read(&file, rustix::buffer::spare_capacity(&mut bytes))? == 0 {
            return Ok(bytes);
        }
    }
}

pub fn read(pid: i32, file: &str) -> Result<String> {
    Ok(String::from_utf8_lossy(&read_bytes(pid, file)?).into_owned())
}

/// A value in a file of `Name:\tvalue` lines, or nothing.
pub fn field<'a>(text: &'a str, name: &str) -> &'a str {
    text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(":\t")).unwrap_or_default()
}

/// The inode of the socket that a process has open under this number. `None` for any other file.
pub fn socket_inode(pid: i32, descriptor: i32) -> Result<Option<u64>> {
    let link = rustix::fs::readlink(format!("/proc/{pid}/fd/{descriptor}"), Vec::new());
    let link = link.map_err(|error| if error == Errno::NOENT { Errno::BADF } else { error })?;
    let inode = || link.to_str().ok()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok();
    Ok(inode())
}

/// Some fields of `/proc/PID/stat`.
#[derive(Debug, PartialEq, Eq)]
pub struct Stat {
    pub parent: i32,
    pub group: i32,
    /// The device number of the controlling terminal, or 0.
    pub terminal: u32,
}

impl Stat {
    pub fn of(pid: i32) -> Result<Self> {
        read(pid, "stat").ok().and_then(|text| Self::parse(&text)).ok_or(Errno::SRCH)
    }

    /// The process chooses its own name, which may hold spaces and parentheses.
    fn parse(text: &str) -> Option<Self> {
        let mut fields = text.rsplit_once(") ")?.1.split(' ').skip(1);
        let mut next = || fields.next()?.parse::<i32>().ok();
        let (parent, group, _session) = (next()?, next()?, next()?);
        Some(Self { parent, group, terminal: next()?.cast_unsigned() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_pass_for_other_fields() {
        let stat = Stat::parse("7 (a) S 1 1 1 1) R 5 6 7 34816 -1 0");
        assert_eq!(stat, Some(Stat { parent: 5, group: 6, terminal: 34816 }));
    }
}
