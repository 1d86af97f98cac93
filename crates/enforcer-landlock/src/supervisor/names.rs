//! From a file to its path, and what the scope says about it.

use drp_common::PATH_MAX;
use drp_common::event::Subject;
use drp_common::verdict::{Operation, Refusal, Verdict};
use rustix::fs::{AtFlags, CWD, StatVfsMountFlags, fstatvfs, statat};
use rustix::io::{Errno, Result};

use super::call::Call;
use super::makers::Object;
use super::resolve::Entry;
use super::sandbox::Name;
use crate::proc::Stat;

const DELETED: &[u8] = b" (deleted)";
/// The major number of the terminals in `/dev/pts`.
pub const PTS_MAJOR: u32 = 136;
/// What anyone may read about a process. The kernel guards the rest by asking whether the opener could
/// trace the process, and the supervisor can trace more than a session may.
const PUBLIC_IN_PROC: [&[u8]; 8] =
    [b"", b"/cgroup", b"/cmdline", b"/comm", b"/stat", b"/statm", b"/status", b"/task"];

impl Call {
    /// `None` for a pipe, a socket or a memfd, which has no name and needs no grant. `operation` is for
    /// the report if there is no answer.
    pub fn name_of(&self, file: &Object, operation: Operation) -> Result<Option<Name>> {
        let Some(path) = self.path_of(file, operation)? else { return Ok(None) };
        let mut name = self.matched(path, operation)?;
        name.verdict = name.verdict | self.alias(file, &name, operation)?;
        if name.verdict.turns_on_maker()
            && (self.sandbox.makers.made(file) || is_unnamed(file, &name))
        {
            name.verdict = name.verdict.for_maker();
        }
        Ok(Some(name))
    }

    /// For a free name, the verdict has the rights that the session would have as its maker.
    pub fn name_in(&self, entry: &Entry, operation: Operation) -> Result<Name> {
        let mut name = self.name_below(&entry.directory, entry.leaf.as_bytes(), operation)?;
        let makers = &self.sandbox.makers;
        let is_own = || match &entry.existing {
            Some(file) => makers.made(file),
            None => name.verdict.is_free_to_take() || makers.made(&entry.directory),
        };
        if name.verdict.turns_on_maker() && is_own() {
            name.verdict = name.verdict.for_maker();
        }
        // No grant would help, so this is no denial. Python tries to cache bytecode wherever it reads it.
        let is_read_only = || {
            fstatvfs(&entry.directory)
                .is_ok_and(|found| found.f_flag.contains(StatVfsMountFlags::RDONLY))
        };
        if !name.verdict.permits(operation) && is_read_only() { Err(Errno::ROFS) } else { Ok(name) }
    }

    pub fn name_below(
        &self,
        directory: &Object,
        leaf: &[u8],
        operation: Operation,
    ) -> Result<Name> {
        let above = self.path_of(directory, operation)?.ok_or(Errno::NOTDIR)?;
        self.matched([&above, &b"/"[..], leaf].concat(), operation)
    }

    /// Requires one operation on a file, and reports it.
    pub fn authorize_on(&self, file: &Object, operation: Operation) -> Result<()> {
        self.name_of(file, operation)?.map_or(Ok(()), |name| self.authorize(&[(operation, &name)]))
    }

    pub fn matched(&self, path: Vec<u8>, operation: Operation) -> Result<Name> {
        if path.len() >= PATH_MAX {
            return Err(self.too_long(operation, path));
        }
        self.sandbox.matched(Subject::File, path).ok_or_else(|| self.unresolved(operation, b""))
    }

    fn too_long(&self, operation: Operation, mut end: Vec<u8>) -> Errno {
        // The report has room only for the last components.
        let excess = end.len().saturating_sub(PATH_MAX);
        end.drain(..excess + end[excess..].iter().position(|&byte| byte == b'/').unwrap_or(0));
        self.refuse(
            operation,
            &Name { bytes: end, ..Name::of(Subject::File) },
            Refusal::PathTooLong,
        )
    }

    /// The root directory's path is empty, as the automaton spells it.
    fn path_of(&self, file: &Object, operation: Operation) -> Result<Option<Vec<u8>>> {
        let mut path = match self.raw_path(file) {
            Err(Errno::NAMETOOLONG) => return Err(self.too_long(operation, b"/".to_vec())),
            path => path.map_err(|_| self.unresolved(operation, b""))?,
        };
        if !path.starts_with(b"/") || file.device() == self.supervisor.memfd_device {
            return Ok(None);
        }
        if path.ends_with(DELETED) && !is_really_called(file, &path) {
            path.truncate(path.len() - DELETED.len());
        }
        path.pop_if(|last| *last == b'/');
        Ok(Some(path))
    }

    /// What the scope says about `/proc/self` for a process of the session, and about `/dev/tty` for one
    /// of its terminals.
    fn alias(&self, file: &Object, name: &Name, operation: Operation) -> Result<Verdict> {
        let sandbox = &self.sandbox;
        let alias = if self.is_in_proc(file)? {
            match self.owner_in_proc(file, &name.bytes)? {
                Some((pid, rest)) if self.is_member(pid) => Some((sandbox.proc_self, rest)),
                Some((_, rest)) if !is_public(rest) || operation != Operation::Read => {
                    self.never(Subject::Process, operation);
                    return Err(Errno::ACCESS);
                }
                _ => None,
            }
        } else {
            self.is_own_terminal(file).then_some((sandbox.terminal, &b""[..]))
        };
        let verdict = alias.map(|(state, rest)| sandbox.verdict_after(state, rest));
        verdict
            .unwrap_or(Some(Verdict::SILENT))
            .ok_or_else(|| self.unresolved(operation, &name.bytes))
    }

    /// The supervisor's terminal is the launcher's. Any other controlling terminal is one that the
    /// session has made or was handed.
    fn is_own_terminal(&self, file: &Object) -> bool {
        let Some((PTS_MAJOR, minor)) = file.character_device() else { return false };
        self.sandbox.makers.made_terminal(file)
            || Stat::of(self.tid)
                .is_ok_and(|stat| device_numbers(stat.terminal) == (PTS_MAJOR, minor))
    }
}

/// The major and minor number in a device number as `/proc` shows it.
pub fn device_numbers(encoded: u32) -> (u32, u32) {
    (encoded >> 8 & 0xfff, encoded & 0xff | encoded >> 12 & 0xfff00)
}

/// A name can itself end in ` (deleted)`.
fn is_really_called(file: &Object, path: &[u8]) -> bool {
    statat(CWD, path, AtFlags::SYMLINK_NOFOLLOW)
        .is_ok_and(|found| (found.st_dev, found.st_ino) == (file.device(), file.status.stx_ino))
}

/// A file from `O_TMPFILE`, which only a session that has it open can reach.
fn is_unnamed(file: &Object, name: &Name) -> bool {
    file.status.stx_nlink == 0
        && name.bytes.ends_with(format!("/#{}", file.status.stx_ino).as_bytes())
}

/// `rest` is what follows `/proc/PID`. A thread's directory shows the same.
fn is_public(rest: &[u8]) -> bool {
    let of_thread = rest
        .strip_prefix(b"/task/")
        .map(|below| &below[below.iter().take_while(|byte| byte.is_ascii_digit()).count()..]);
    PUBLIC_IN_PROC.contains(&of_thread.unwrap_or(rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_ps_reads_is_public() {
        for (rest, expected) in [
            ("", true),
            ("/stat", true),
            ("/task/12/status", true),
            ("/mem", false),
            ("/task/12/environ", false),
            ("/fd", false),
            ("/net/stat", false),
        ] {
            assert_eq!(is_public(rest.as_bytes()), expected, "{rest}");
        }
    }
}
