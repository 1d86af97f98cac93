//! Making and removing the entries of a directory.

use std::os::fd::AsFd;

use drp_common::automaton::Feature;
use drp_common::event::Subject;
use drp_common::verdict::Operation::{Delete, Write};
use drp_common::verdict::Refusal;
use rustix::fs::{AtFlags, FileType, Mode, mkdirat, mknodat, symlinkat, unlinkat};
use rustix::io::{Errno, Result};

use crate::supervisor::call::{Answer, Call, SUCCESS};
use crate::supervisor::resolve::{At, Entry, open_entry};
use crate::supervisor::sandbox::Name;

/// Such a file would lend the user's rights to whoever starts it outside the session.
pub fn check_not_set_id(call: &Call, name: &Name, mode: u32) -> Result<()> {
    if mode & 0o6000 == 0 {
        return Ok(());
    }
    call.refuse(Write, &Name { subject: Subject::SetId, ..name.clone() }, Refusal::NeverGranted);
    Err(Errno::PERM)
}

pub fn note_maker(call: &Call, file: impl AsFd) {
    if call.sandbox.has(Feature::Create) {
        call.sandbox.makers.note(file);
    }
}

/// A name that is free, and what the scope says about it.
pub fn free_entry(call: &Call, at: At, kind: FileType) -> Result<(Entry, Name)> {
    let entry = call.entry(call.path(at)?)?;
    if entry.existing.is_some() {
        return Err(Errno::EXIST);
    } else if entry.has_slash && kind != FileType::Directory {
        return Err(Errno::NOENT);
    }
    let name = call.name_in(&entry, Write)?;
    Ok((entry, name))
}

fn make(
    call: &Call,
    (entry, name): (Entry, Name),
    action: impl FnOnce(&Entry) -> Result<()>,
) -> Answer {
    call.authorize(&[(Write, &name)])?;
    action(&entry)?;
    // Another session could have put a file in its place meanwhile, but only one that it may delete.
    if call.sandbox.has(Feature::Create)
        && let Ok(made) = open_entry(&entry.directory, &entry.leaf)
        && made.kind() != FileType::Socket
    {
        call.sandbox.makers.note(made);
    }
    SUCCESS
}

pub fn mkdir(call: &Call, at: At, mode: i32) -> Answer {
    let mode = Mode::from(mode.cast_unsigned() & 0o7777);
    make(call, free_entry(call, at, FileType::Directory)?, |entry| {
        call.creating(|| mkdirat(&entry.directory, &entry.leaf, mode))
    })
}

/// Without a capability, the only device that can be made is an overlay's whiteout.
pub fn mknod(call: &Call, at: At, mode: i32) -> Answer {
    let mode = mode.cast_unsigned();
    let kind = match FileType::from_raw_mode(mode) {
        _ if mode & libc::S_IFMT == 0 => FileType::RegularFile,
        kind @ (FileType::RegularFile | FileType::Fifo | FileType::Socket) => kind,
        _ => return Err(Errno::PERM),
    };
    let (entry, name) = free_entry(call, at, kind)?;
    check_not_set_id(call, &name, mode)?;
    make(call, (entry, name), |entry| {
        call.creating(|| mknodat(&entry.directory, &entry.leaf, kind, Mode::from(mode & 0o7777), 0))
    })
}

pub fn symlink(call: &Call, target: u64, at: At) -> Answer {
    let target = call.string(target)?;
    make(call, free_entry(call, at, FileType::Symlink)?, |entry| {
        symlinkat(&target, &entry.directory, &entry.leaf)
    })
}

pub fn unlink(call: &Call, at: At, flags: i32) -> Answer {
    if flags & !libc::AT_REMOVEDIR != 0 {
        return Err(Errno::INVAL);
    }
    let entry = call.entry(call.path(at)?)?;
    let file = entry.existing.as_ref().ok_or(Errno::NOENT)?;
    if entry.has_slash && !file.is_directory() {
        return Err(Errno::NOTDIR);
    }
    // For those two, the kernel has an error and does nothing.
    if !entry.is_dots() {
        call.authorize(&[(Delete, &call.name_in(&entry, Delete)?)])?;
    }
    unlinkat(&entry.directory, &entry.leaf, AtFlags::from_bits_retain(flags.cast_unsigned()))?;
    call.supervisor.forget_if_gone(file);
    SUCCESS
}
