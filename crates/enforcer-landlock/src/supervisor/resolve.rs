//! Looking a path up as the caller would.
//!
//! The supervisor shares the caller's mounts, root directory and user. What differs is the working
//! directory, the descriptors, and the meaning of `/proc/self`. A path that could involve the last is
//! walked here one component at a time, and any other is left to the kernel.

use std::ffi::{CStr, CString};
use std::os::fd::{AsFd, AsRawFd as _, BorrowedFd, OwnedFd};

use drp_common::event::Subject;
use drp_common::verdict::Operation;
use rustix::fs::{
    CWD, FileType, Mode, OFlags, PROC_SUPER_MAGIC, ResolveFlags, fstatfs, openat, openat2,
    readlinkat,
};
use rustix::io::{Errno, Result};
use rustix::path::DecInt;

use super::call::Call;
use super::makers::Object;

/// The kernel's limit on the links in one lookup.
pub const MAX_LINKS: usize = 40;
const PROC_ROOT_INODE: u64 = 1;
const BY_PATH: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

/// A path as a call gives it: a directory's descriptor or `AT_FDCWD`, and the address of a string.
#[derive(Clone, Copy)]
pub struct At(pub i32, pub u64);

/// A path that has been read from the caller.
pub struct Path {
    /// `None` if it is absolute.
    pub start: Option<OwnedFd>,
    pub text: CString,
}

impl Path {
    fn start(&self) -> BorrowedFd<'_> {
        self.start.as_ref().map_or(CWD, AsFd::as_fd)
    }

    /// For an open with `O_DIRECTORY` of a path that has no link in it. This saves a second open.
    pub fn open_directory(&self, flags: OFlags) -> Option<Object> {
        let usual = OFlags::DIRECTORY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let (own, how) = ((flags & usual) | OFlags::CLOEXEC, ResolveFlags::NO_SYMLINKS);
        let is_usual = flags.contains(OFlags::DIRECTORY)
            && (usual | OFlags::LARGEFILE | OFlags::NOCTTY).contains(flags);
        is_usual.then(|| {
            openat2(self.start(), &self.text, own, Mode::empty(), how).and_then(Object::of).ok()
        })?
    }

    pub fn below(directory: &Object, text: CString) -> Result<Self> {
        let is_relative = !text.as_bytes().starts_with(b"/");
        let copy = || rustix::io::fcntl_dupfd_cloexec(directory, 0);
        Ok(Self { start: is_relative.then(copy).transpose()?, text })
    }
}

/// A name in a directory, which may be free.
pub struct Entry {
    pub directory: Object,
    /// One component, with no slash.
    pub leaf: CString,
    pub existing: Option<Object>,
    /// Whether the path ended in a slash, and so must name a directory.
    pub has_slash: bool,
}

impl Entry {
    /// Whether it is `.` or `..`, which cannot be removed or renamed.
    pub fn is_dots(&self) -> bool {
        matches!(self.leaf.as_bytes(), b"." | b"..")
    }
}

pub fn open_entry(directory: impl AsFd, leaf: &CStr) -> Result<Object> {
    Object::of(openat(directory, leaf, BY_PATH | OFlags::NOFOLLOW, Mode::empty())?)
}

/// A path that leads to exactly this file, for calls that take no descriptor.
pub fn path_to(file: impl AsFd) -> String {
    format!("/proc/self/fd/{}", file.as_fd().as_raw_fd())
}

impl Call {
    /// What the caller has open under this number, or its working directory.
    fn open_descriptor(&self, number: i32) -> Result<OwnedFd> {
        let path = match number {
            libc::AT_FDCWD => format!("/proc/{}/cwd", self.tid),
            _ => format!("/proc/{}/fd/{number}", self.tid),
        };
        let opened = rustix::fs::open(path, BY_PATH, Mode::empty());
        opened.map_err(|error| if error == Errno::NOENT { Errno::BADF } else { error })
    }

    pub fn descriptor(&self, number: i32) -> Result<Object> {
        if number < 0 { Err(Errno::BADF) } else { Object::of(self.open_descriptor(number)?) }
    }

    pub fn path(&self, At(directory, address): At) -> Result<Path> {
        self.path_from(directory, self.string(address)?)
    }

    pub fn path_from(&self, directory: i32, text: CString) -> Result<Path> {
        let is_relative = !text.as_bytes().starts_with(b"/");
        Ok(Path { start: is_relative.then(|| self.open_descriptor(directory)).transpose()?, text })
    }

    /// The file at a path, under `AT_SYMLINK_NOFOLLOW` and `AT_EMPTY_PATH`.
    pub fn object(&self, at: At, flags: i32) -> Result<Object> {
        if flags & !(libc::AT_SYMLINK_NOFOLLOW | libc::AT_EMPTY_PATH) != 0 {
            return Err(Errno::INVAL);
        }
        match self.path(at)? {
            Path { start: Some(start), text }
                if text.is_empty() && flags & libc::AT_EMPTY_PATH != 0 =>
            {
                Object::of(start)
            }
            path => self.resolve(&path, flags & libc::AT_SYMLINK_NOFOLLOW == 0),
        }
    }

    /// `follows` says whether a link at the end is followed.
    pub fn resolve(&self, path: &Path, follows: bool) -> Result<Object> {
        let flags = if follows { BY_PATH } else { BY_PATH | OFlags::NOFOLLOW };
        let open = |how: ResolveFlags| {
            Object::of(openat2(path.start(), &path.text, flags, Mode::empty(), how)?)
        };
        match open(ResolveFlags::NO_SYMLINKS) {
            Err(Errno::LOOP) => {}
            outcome => return outcome,
        }
        // With no magic link, a path that went through this process's own `/proc/self` ends in `/proc`,
        // or has left it again by `..`.
        match open(ResolveFlags::NO_MAGICLINKS) {
            Ok(object) if !self.is_in_proc(&object)? => Ok(object),
            _ => self.walk(path, follows),
        }
    }

    /// The directory that the path's last component is in, and what has that name now.
    pub fn entry(&self, Path { start, text }: Path) -> Result<Entry> {
        let text = text.as_bytes();
        let end = text.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1);
        let cut = text[..end].iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
        let (above, leaf) = match (text, end) {
            ([], _) => return Err(Errno::NOENT),
            (_, 0) => (&b"/"[..], &b"."[..]),
            _ => (&text[..cut], &text[cut..end]),
        };
        let directory = match (start, above) {
            (Some(start), []) => Object::of(start)?,
            (start, _) => self.resolve(&Path { start, text: c_string(above)? }, true)?,
        };
        let leaf = c_string(leaf)?;
        let existing = match open_entry(&directory, &leaf) {
            Err(Errno::NOENT) => None,
            found => Some(found?),
        };
        Ok(Entry { directory, leaf, existing, has_slash: end < text.len() })
    }

    fn walk(&self, path: &Path, follows: bool) -> Result<Object> {
        let root = || Object::of(rustix::fs::open("/", BY_PATH, Mode::empty())?);
        let mut here = path.start.as_ref().map_or_else(root, |start| open_entry(start, c"."))?;
        let (mut pending, mut links) = (Vec::new(), 0);
        push_components(&mut pending, path.text.as_bytes());
        while let Some(component) = pending.pop() {
            let component = c_string(&component)?;
            let next = open_entry(&here, &component)?;
            if next.kind() != FileType::Symlink || (pending.is_empty() && !follows) {
                here = next;
                continue;
            }
            links += 1;
            if links > MAX_LINKS {
                return Err(Errno::LOOP);
            }
            let target = match self.link_target(&here, &component, &next)? {
                Link::Text(target) => target,
                Link::Jump(object) => {
                    here = *object;
                    continue;
                }
            };
            if pending.is_empty() {
                check_not_planted(&here, &next)?;
            }
            if target.starts_with(b"/") {
                here = root()?;
            }
            push_components(&mut pending, &target);
        }
        Ok(here)
    }

    fn link_target(&self, directory: &Object, leaf: &CStr, link: &Object) -> Result<Link> {
        let text = || Ok(Link::Text(readlinkat(link, c"", Vec::new())?.into_bytes()));
        if !self.is_in_proc(directory)? {
            return text();
        }
        if directory.status.stx_ino == PROC_ROOT_INODE {
            return match leaf.to_bytes() {
                b"self" => Ok(Link::Text(self.pid().to_string().into())),
                b"thread-self" => {
                    Ok(Link::Text(format!("{}/task/{}", self.pid(), self.tid).into()))
                }
                _ => text(),
            };
        }
        match self.owner_in_proc(directory, &self.raw_path(directory)?)? {
            None => text(),
            Some((pid, _)) if self.is_member(pid) => Ok(Link::Jump(Box::new(Object::of(openat(
                directory,
                leaf,
                BY_PATH,
                Mode::empty(),
            )?)?))),
            Some(_) => {
                self.never(Subject::Process, Operation::Read);
                Err(Errno::ACCESS)
            }
        }
    }

    pub fn is_in_proc(&self, object: &Object) -> Result<bool> {
        // A filesystem with no disk has a major number of 0.
        Ok(object.device() == self.supervisor.proc_device
            || (object.status.stx_dev_major == 0 && fstatfs(object)?.f_type == PROC_SUPER_MAGIC))
    }

    /// For a file of procfs, the process that it is about, if any, and the rest of its path. Anywhere but
    /// in our own `/proc`, the path would not tell.
    pub fn owner_in_proc<'a>(
        &self,
        file: &Object,
        path: &'a [u8],
    ) -> Result<Option<(i32, &'a [u8])>> {
        let below =
            path.strip_prefix(b"/proc").filter(|_| file.device() == self.supervisor.proc_device);
        let below = match below {
            Some([]) => return Ok(None),
            Some([b'/', below @ ..]) => below,
            _ => return Err(self.unresolved(Operation::Read, path)),
        };
        let (first, rest) =
            below.split_at(below.iter().take_while(|byte| byte.is_ascii_digit()).count());
        Ok(str::from_utf8(first).ok().and_then(|first| first.parse().ok()).map(|pid| (pid, rest)))
    }

    /// What the kernel calls the file, which for one with no name left ends in ` (deleted)`.
    pub fn raw_path(&self, file: impl AsFd) -> Result<Vec<u8>> {
        let own = &self.supervisor.own_descriptors;
        Ok(readlinkat(own, DecInt::from_fd(file), Vec::new())?.into_bytes())
    }

    /// Opens the file itself, and not whatever has its name by now.
    pub fn reopen(&self, file: &Object, flags: OFlags) -> Result<OwnedFd> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOCTTY;
        openat(&self.supervisor.own_descriptors, DecInt::from_fd(file), flags, Mode::empty())
    }

    /// Reports that a file has no name to decide by.
    pub fn unresolved(&self, operation: Operation, known: &[u8]) -> Errno {
        let name = super::sandbox::Name {
            bytes: known.to_vec(),
            ..super::sandbox::Name::of(Subject::File)
        };
        self.refuse(operation, &name, drp_common::verdict::Refusal::Unresolved)
    }
}

enum Link {
    Text(Vec<u8>),
    /// A link of `/proc`, such as `fd/3`, leads straight to a file.
    Jump(Box<Object>),
}

fn c_string(bytes: &[u8]) -> Result<CString> {
    CString::new(bytes).map_err(|_| Errno::INVAL)
}

/// The first component ends up last. A final slash becomes `.`, which only a directory has.
fn push_components(pending: &mut Vec<Vec<u8>>, path: &[u8]) {
    if path.ends_with(b"/") {
        pending.push(b".".to_vec());
    }
    let components = path.rsplit(|&byte| byte == b'/').filter(|component| !component.is_empty());
    pending.extend(components.map(<[u8]>::to_vec));
}

/// The rule of `fs.protected_symlinks` and its like: in a directory such as `/tmp`, another user's file
/// may be a trap.
pub fn check_not_planted(directory: &Object, file: &Object) -> Result<()> {
    let is_shared = directory.status.stx_mode & 0o1002 == 0o1002;
    let owners = [directory.status.stx_uid, rustix::process::geteuid().as_raw()];
    if is_shared && !owners.contains(&file.status.stx_uid) { Err(Errno::ACCESS) } else { Ok(()) }
}
