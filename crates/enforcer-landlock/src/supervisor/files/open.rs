//! Opening and creating files.

use std::os::fd::OwnedFd;

use drp_common::verdict::Operation::{self, Read, Write};
use drp_common::verdict::Refusal;
use rustix::fs::{CWD, FileType, Mode, OFlags, openat, readlinkat};
use rustix::io::{Errno, Result};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer};

use super::entries::{check_not_set_id, note_maker};
use crate::proc::Stat;
use crate::supervisor::call::{Answer, Call, Reply, later};
use crate::supervisor::makers::Object;
use crate::supervisor::names::{PTS_MAJOR, device_numbers};
use crate::supervisor::resolve::{At, Entry, MAX_LINKS, Path, check_not_planted, open_entry};
use crate::supervisor::sandbox::Name;
use crate::supervisor::tracer::is_traced_here;

const DEV_TTY: (u32, u32) = (5, 0);
const DEV_PTMX: (u32, u32) = (5, 2);
/// `/dev/null` and its like.
const MEMORY_MAJOR: u32 = 1;
/// `O_TMPFILE` without `O_DIRECTORY`.
const UNNAMED: OFlags = OFlags::TMPFILE.difference(OFlags::DIRECTORY);

/// The filter lets `O_PATH` through: such a descriptor is only a name, and whatever is done with it
/// comes here.
pub fn open(call: &Call, at: At, flags: i32, mode: i32) -> Answer {
    let (flags, mode) =
        (OFlags::from_bits_retain(flags.cast_unsigned()), mode.cast_unsigned() & 0o7777);
    let (path, follows) = (call.path(at)?, !flags.contains(OFlags::NOFOLLOW));
    if flags.contains(UNNAMED) {
        create_unnamed(call, &call.resolve(&path, follows)?, flags, mode)
    } else if flags.contains(OFlags::CREATE | OFlags::DIRECTORY) {
        Err(Errno::INVAL)
    } else if flags.contains(OFlags::CREATE) {
        open_or_create(call, path, flags, mode)
    } else if let Some(directory) = path.open_directory(flags) {
        // Opening a directory has no effect of its own, so it can come before the decision.
        call.authorize_on(&directory, Read)?;
        hand_over(directory.descriptor, flags)
    } else {
        open_existing(call, call.resolve(&path, follows)?, flags)
    }
}

fn hand_over(file: OwnedFd, flags: OFlags) -> Answer {
    Ok(Reply::Descriptor { file, closes_on_exec: flags.contains(OFlags::CLOEXEC) })
}

fn writes(flags: OFlags) -> bool {
    flags.intersects(OFlags::ACCMODE | OFlags::TRUNC)
}

fn actions(name: &Name, writes: bool, flags: OFlags) -> Vec<(Operation, &Name)> {
    let reads = flags & OFlags::ACCMODE != OFlags::WRONLY;
    [writes.then_some((Write, name)), reads.then_some((Read, name))].into_iter().flatten().collect()
}

fn open_or_create(call: &Call, mut path: Path, flags: OFlags, mode: u32) -> Answer {
    for _ in 0..MAX_LINKS {
        let mut entry = call.entry(path)?;
        if entry.has_slash {
            return Err(Errno::ISDIR);
        }
        let Some(existing) = entry.existing.take() else {
            match create(call, &entry, flags, mode) {
                // Someone else has just made it, so it is decided again as theirs.
                Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => {
                    path = Path::below(&entry.directory, entry.leaf)?;
                    continue;
                }
                made => return hand_over(made?, flags),
            }
        };
        if flags.contains(OFlags::EXCL) {
            return Err(Errno::EXIST);
        }
        check_not_planted(&entry.directory, &existing)?;
        if existing.kind() != FileType::Symlink || flags.contains(OFlags::NOFOLLOW) {
            return open_existing(call, existing, flags);
        }
        match call.resolve(&Path::below(&entry.directory, entry.leaf)?, true) {
            // The link dangles, and the file is made where it points.
            Err(Errno::NOENT) => {
                path = Path::below(&entry.directory, readlinkat(&existing, c"", Vec::new())?)?;
            }
            found => return open_existing(call, found?, flags),
        }
    }
    Err(Errno::LOOP)
}

fn create(call: &Call, entry: &Entry, flags: OFlags, mode: u32) -> Result<OwnedFd> {
    if call.is_in_proc(&entry.directory)? {
        return Err(Errno::NOENT);
    }
    let name = call.name_in(entry, Write)?;
    check_not_set_id(call, &name, mode)?;
    call.authorize(&actions(&name, true, flags))?;
    let flags = flags | OFlags::EXCL | OFlags::CLOEXEC;
    let file = call.creating(|| openat(&entry.directory, &entry.leaf, flags, Mode::from(mode)))?;
    note_maker(call, &file);
    Ok(file)
}

/// The kernel names such a file `#` and its inode number.
fn create_unnamed(call: &Call, directory: &Object, flags: OFlags, mode: u32) -> Answer {
    if !directory.is_directory() {
        return Err(Errno::NOTDIR);
    }
    let mut name = call.name_below(directory, b"#0", Write)?;
    if name.verdict.turns_on_maker() {
        name.verdict = name.verdict.for_maker();
    }
    check_not_set_id(call, &name, mode)?;
    call.authorize(&actions(&name, true, flags))?;
    let open = || openat(directory, c".", flags | OFlags::CLOEXEC, Mode::from(mode));
    hand_over(call.creating(open)?, flags)
}

fn open_existing(call: &Call, mut file: Object, flags: OFlags) -> Answer {
    match file.kind() {
        FileType::Directory if writes(flags) || flags.contains(OFlags::CREATE) => {
            return Err(Errno::ISDIR);
        }
        FileType::Directory => {}
        _ if flags.contains(OFlags::DIRECTORY) => return Err(Errno::NOTDIR),
        FileType::Symlink => return Err(Errno::LOOP),
        _ => {}
    }
    let mut memory_of = None;
    if let Some(name) = call.name_of(&file, if writes(flags) { Write } else { Read })? {
        let mut actions = actions(&name, writes(flags), flags);
        // What an inherited stream allows is outside the scope, and so is not reported as allowed by it.
        if let Some(streams) = call.sandbox.streams.get() {
            actions.retain(|&(operation, _)| {
                !(name.verdict.is_silent_on(operation) && streams.allow(&file, operation))
            });
        }
        // A block device holds every file of its filesystem, under no name.
        if file.kind() == FileType::BlockDevice {
            actions.iter().try_for_each(|&(operation, name)| call.require(operation, name))?;
            return Err(call.refuse(Read, &name, Refusal::NeverGranted));
        }
        call.authorize(&actions)?;
        if name.bytes.ends_with(b"/mem") && call.is_in_proc(&file)? {
            memory_of = name.bytes.rsplit(|&byte| byte == b'/').nth(1).map(thread_number);
        }
    }
    if file.character_device() == Some(DEV_TTY) {
        file = callers_terminal(call, file)?;
    }

    let may_block = match file.character_device() {
        Some((MEMORY_MAJOR | PTS_MAJOR, _) | DEV_TTY | DEV_PTMX) => false,
        Some(_) => true,
        None => file.kind() == FileType::Fifo,
    };
    let again = flags.difference(OFlags::CREATE | OFlags::NOFOLLOW);
    if may_block && !flags.contains(OFlags::NONBLOCK) {
        return later(move |call| {
            hand_over(call.blocking(None, || call.reopen(&file, again))?, flags)
        });
    }
    let opened = call.reopen(&file, again)?;
    // The process may hold a program that is about to be refused, and that the session may not read.
    let is_unchecked = |tid: i32| {
        call.supervisor.unchecked.check_target(tid).is_err() || is_traced_here(tid) != Some(false)
    };
    if memory_of.is_some_and(is_unchecked) {
        return Err(Errno::ACCESS);
    }
    if file.character_device() == Some(DEV_PTMX) {
        let by_path = OpenptFlags::from_bits_retain((OFlags::PATH | OFlags::CLOEXEC).bits());
        if let Ok(terminal) = ioctl_tiocgptpeer(&opened, by_path).and_then(Object::of) {
            call.sandbox.makers.note_terminal(terminal);
        }
    }
    hand_over(opened, flags)
}

fn thread_number(component: &[u8]) -> i32 {
    str::from_utf8(component).ok().and_then(|digits| digits.parse().ok()).unwrap_or(0)
}

/// `/dev/tty` means the controlling terminal of whoever opens it.
fn callers_terminal(call: &Call, dev_tty: Object) -> Result<Object> {
    let terminal = Stat::of(call.tid)?.terminal;
    match device_numbers(terminal) {
        (0, 0) => Err(Errno::NXIO),
        _ if terminal == call.supervisor.terminal => Ok(dev_tty),
        (PTS_MAJOR, number) => {
            let path =
                std::ffi::CString::new(format!("/dev/pts/{number}")).map_err(|_| Errno::NXIO)?;
            let own =
                open_entry(CWD, &path).ok().filter(|own| call.sandbox.makers.made_terminal(own));
            own.ok_or(Errno::NXIO)
        }
        _ => Err(Errno::NXIO),
    }
}
