//! A process, held by a descriptor so that it cannot be mistaken for a later one with its number.

use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt as _;

use drp_common::{SESSION_CAPABILITIES, cgroups};
use drp_privsep::Account;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use crate::cgroup::Cgroup;

#[derive(Debug)]
pub struct Process {
    pub pid: u32,
    descriptor: OwnedFd,
}

impl Process {
    pub fn open(pid: u32) -> io::Result<Self> {
        let number =
            i32::try_from(pid).ok().and_then(Pid::from_raw).ok_or(io::ErrorKind::NotFound)?;
        Ok(Self { pid, descriptor: pidfd_open(number, PidfdFlags::empty())? })
    }

    /// The process that a pidfd refers to, which has or had the number `pid`.
    pub fn of_pidfd(pid: u32, descriptor: OwnedFd) -> Self {
        Self { pid, descriptor }
    }

    /// A descriptor that becomes readable when the process ends.
    pub fn exit_signal(&self) -> io::Result<OwnedFd> {
        self.descriptor.try_clone()
    }

    pub fn has_ended(&self) -> io::Result<bool> {
        Ok(poll(&mut [PollFd::new(&self.descriptor, PollFlags::IN)], Some(&Timespec::default()))?
            != 0)
    }

    /// Its root directory, which leads to its mounts, and its effective user and groups.
    pub fn root_and_account(&self) -> io::Result<(OwnedFd, Account)> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let root = rustix::fs::open(format!("/proc/{}/root", self.pid), flags, Mode::empty())?;
        Ok((root, self.account()?))
    }

    pub fn account(&self) -> io::Result<Account> {
        let status = self.read("status")?;
        let number = |text: &str| text.parse().map_err(io::Error::other);
        let effective =
            |name: &str| number(field(&status, name).split('\t').nth(1).unwrap_or_default());
        let groups =
            field(&status, "Groups").split_whitespace().map(number).collect::<Result<_, _>>()?;
        Ok(Account { uid: effective("Uid")?, gid: effective("Gid")?, groups })
    }

    /// The numbers of its descriptors that are sockets.
    pub fn sockets(&self) -> io::Result<impl Iterator<Item = i32>> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.pid))?.flatten().filter_map(|entry| {
            fs::read_link(entry.path()).ok()?.to_str()?.strip_prefix("socket:")?;
            entry.file_name().to_str()?.parse().ok()
        }))
    }

    /// Its parent, which it still had after that was opened.
    pub fn parent(&self) -> io::Result<Self> {
        let number = || -> io::Result<u32> {
            let status = self.read("status")?;
            let found = status.lines().find_map(|line| line.strip_prefix("PPid:\t")?.parse().ok());
            found.ok_or_else(|| io::ErrorKind::NotFound.into())
        };
        let parent = Self::open(number()?)?;
        if number()? == parent.pid { Ok(parent) } else { Err(io::ErrorKind::NotFound.into()) }
    }

    /// A copy of one of its descriptors.
    pub fn copy_of(&self, descriptor: i32) -> io::Result<fs::File> {
        if descriptor < 0 {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        Ok(pidfd_getfd(&self.descriptor, descriptor, PidfdGetfdFlags::empty())?.into())
    }

    /// The cgroup of the session that the process is in, if any.
    pub fn session(&self) -> io::Result<Option<u64>> {
        let path = self.cgroup_path()?;
        cgroups::session_at(&path).map(|_| Ok(Cgroup::at(&path)?.id)).transpose()
    }

    /// Its cgroup, relative to the hierarchy.
    pub fn cgroup_path(&self) -> io::Result<String> {
        let path = cgroups::path_in(&self.read("cgroup")?).map(str::to_owned);
        path.ok_or_else(|| io::Error::other("it is in no cgroup v2"))
    }

    /// Whether it runs as this user alone.
    pub fn belongs_to(&self, uid: u32) -> bool {
        self.read("status").is_ok_and(|status| is_only(&status, uid))
    }

    /// What keeps the process from being confined, if anything does.
    ///
    /// The launcher applies the parts of the sandbox that a process can only apply to itself. Which
    /// seccomp filter it has installed cannot be seen, so the hooks do not rely on that. A user
    /// namespace would let the caller give files other names by mounting.
    pub fn obstacle_to_confinement(&self, uid: u32) -> io::Result<Option<&'static str>> {
        let namespace =
            |process: &str| fs::metadata(format!("/proc/{process}/ns/user")).map(|link| link.ino());
        if namespace(&self.pid.to_string())? != namespace("self")? {
            return Ok(Some("it is in a user namespace of its own; launch from outside it"));
        }
        Ok(obstacle_in(&self.read("status")?, uid))
    }

    /// Whether the process can write to an NFSv4 mount.
    pub fn sees_writable_nfs4(&self) -> bool {
        self.read("mounts").is_ok_and(|mounts| has_writable_nfs4(&mounts))
    }

    /// Reads from `/proc`, and then makes sure that the number still meant this process.
    fn read(&self, file: &str) -> io::Result<String> {
        let bytes = fs::read(format!("/proc/{}/{file}", self.pid))?;
        if self.has_ended()? {
            return Err(io::Error::new(io::ErrorKind::NotFound, "the process has ended"));
        }
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }
}

fn has_writable_nfs4(mounts: &str) -> bool {
    mounts
        .lines()
        .any(|mount| mount.splitn(3, ' ').nth(2).is_some_and(|rest| rest.starts_with("nfs4 rw")))
}

fn field<'a>(status: &'a str, name: &str) -> &'a str {
    status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(":\t")).unwrap_or_default()
}

fn is_only(status: &str, uid: u32) -> bool {
    field(status, "Uid").split('\t').all(|id| id.parse() == Ok(uid))
}

fn obstacle_in(status: &str, uid: u32) -> Option<&'static str> {
    let field = |name: &str| field(status, name);
    let capabilities = u64::from_str_radix(field("CapPrm"), 16).unwrap_or(u64::MAX);
    if !is_only(status, uid) {
        Some("its real, effective and saved users differ; launch as one user")
    } else if (field("Threads"), field("NoNewPrivs"), field("Seccomp")) != ("1", "1", "2")
        || capabilities & !SESSION_CAPABILITIES != 0
    {
        Some(
            "it needs one thread, no_new_privs, a seccomp filter and few capabilities; use `drpctl launch`",
        )
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READY: &str = "Name:\tx\nUid:\t7\t7\t7\t7\nThreads:\t1\nCapPrm:\t00000000000004fb\nNoNewPrivs:\t1\nSeccomp:\t2\n";

    #[test]
    fn only_a_writable_nfs4_mount_counts() {
        assert!(has_writable_nfs4(
            "/dev/vda / ext4 rw 0 0\nserver:/home /home nfs4 rw,vers=4.2 0 0\n"
        ));
        assert!(!has_writable_nfs4("nfs4 /nfs4 ext4 rw 0 0\nserver:/data /data nfs4 ro 0 0\n"));
    }

    #[test]
    fn each_missing_precaution_is_an_obstacle() {
        assert_eq!(obstacle_in(READY, 7), None);
        for (good, bad) in [
            ("7\t7\t7\t7", "7\t7\t0\t7"),
            ("Threads:\t1", "Threads:\t2"),
            ("0004fb", "2004fb"),
            ("Privs:\t1", "Privs:\t0"),
            ("Seccomp:\t2", "Seccomp:\t0"),
            ("Uid", "Gid"),
        ] {
            assert!(obstacle_in(&READY.replace(good, bad), 7).is_some(), "{bad}");
        }
    }
}
