//! Sizes, modes, owners, times and extended attributes. Landlock covers none of these but the first.

use std::ffi::CString;

use drp_common::verdict::Operation::{Read, Write};
use rustix::fs::{
    AtFlags, CWD, FileType, Gid, Mode, OFlags, Timespec, Timestamps, UTIME_NOW, Uid, XattrFlags,
    chownat, ftruncate, utimensat,
};
use rustix::io::{Errno, Result};

use super::entries::check_not_set_id;
use crate::supervisor::call::{Answer, Call, Reply, SUCCESS};
use crate::supervisor::makers::Object;
use crate::supervisor::resolve::{At, path_to};

/// The kernel's limit on a value, and on a list of names.
const MAX_ATTRIBUTE: usize = 64 << 10;

pub fn truncate(call: &Call, file: &Object, length: u64) -> Answer {
    match file.kind() {
        FileType::RegularFile => call.authorize_on(file, Write)?,
        FileType::Directory => return Err(Errno::ISDIR),
        _ => return Err(Errno::INVAL),
    }
    ftruncate(call.reopen(file, OFlags::WRONLY | OFlags::NONBLOCK)?, length).and(SUCCESS)
}

pub fn chmod(call: &Call, file: &Object, mode: i32) -> Answer {
    let mode = mode.cast_unsigned() & 0o7777;
    if file.kind() == FileType::Symlink {
        return Err(Errno::OPNOTSUPP);
    }
    if let Some(name) = call.name_of(file, Write)? {
        if !file.is_directory() {
            check_not_set_id(call, &name, mode)?;
        }
        call.authorize(&[(Write, &name)])?;
    }
    rustix::fs::chmod(path_to(file), Mode::from(mode)).and(SUCCESS)
}

pub fn chown(call: &Call, file: &Object, user: i32, group: i32) -> Answer {
    call.authorize_on(file, Write)?;
    let given = |id: i32| (id != -1).then_some(id.cast_unsigned());
    let (user, group) = (given(user).map(Uid::from_raw), given(group).map(Gid::from_raw));
    chownat(file, c"", user, group, AtFlags::EMPTY_PATH).and(SUCCESS)
}

/// How a call spells its two times.
#[derive(Clone, Copy)]
#[cfg_attr(not(target_arch = "x86_64"), expect(dead_code, reason = "only x86 has the older calls"))]
pub enum Precision {
    Seconds,
    Microseconds,
    Nanoseconds,
}

/// With a null path, the descriptor itself is meant.
pub fn set_times_at(call: &Call, at: At, flags: i32, times: u64, precision: Precision) -> Answer {
    let file = match at {
        At(descriptor, 0) if descriptor != libc::AT_FDCWD => call.descriptor(descriptor)?,
        _ => call.object(at, flags)?,
    };
    let time = |seconds: u64, nanoseconds: u64| Timespec {
        tv_sec: seconds.cast_signed(),
        tv_nsec: nanoseconds.cast_signed(),
    };
    let [last_access, last_modification] = match precision {
        _ if times == 0 => [Timespec { tv_sec: 0, tv_nsec: UTIME_NOW }; 2],
        Precision::Seconds => call.words(times)?.map(|seconds| time(seconds, 0)),
        Precision::Microseconds => {
            let [a, b, c, d] = call.words(times)?;
            [time(a, b.saturating_mul(1000)), time(c, d.saturating_mul(1000))]
        }
        Precision::Nanoseconds => {
            let [a, b, c, d] = call.words(times)?;
            [time(a, b), time(c, d)]
        }
    };
    call.authorize_on(&file, Write)?;
    let times = Timestamps { last_access, last_modification };
    utimensat(CWD, path_to(&file), &times, AtFlags::empty()).and(SUCCESS)
}

/// In each of the calls on extended attributes, the name comes second.
fn attribute_name(call: &Call) -> Result<CString> {
    call.string(call.arguments[1])
}

pub fn set_extended(call: &Call, file: &Object) -> Answer {
    let [_, _, value, length, ..] = call.arguments;
    if length > MAX_ATTRIBUTE as u64 {
        return Err(Errno::TOOBIG);
    }
    let (name, value) = (attribute_name(call)?, call.bytes(value, length as usize)?);
    call.authorize_on(file, Write)?;
    let flags = XattrFlags::from_bits_retain(call.int(4).cast_unsigned());
    rustix::fs::setxattr(path_to(file), &name, &value, flags).and(SUCCESS)
}

pub fn remove_extended(call: &Call, file: &Object) -> Answer {
    let name = attribute_name(call)?;
    call.authorize_on(file, Write)?;
    rustix::fs::removexattr(path_to(file), &name).and(SUCCESS)
}

pub fn get_extended(call: &Call, file: &Object) -> Answer {
    let name = attribute_name(call)?;
    if [&b"security."[..], b"system."].iter().any(|start| name.as_bytes().starts_with(start)) {
        read_quietly(call, file)?;
    } else {
        call.authorize_on(file, Read)?;
    }
    let [_, _, buffer, size, ..] = call.arguments;
    copy_out(call, buffer, size, |room| rustix::fs::getxattr(path_to(file), &name, room))
}

pub fn list_extended(call: &Call, file: &Object) -> Answer {
    read_quietly(call, file)?;
    let [_, buffer, size, ..] = call.arguments;
    copy_out(call, buffer, size, |room| rustix::fs::listxattr(path_to(file), room))
}

/// `ls -l` asks every file that it lists for its label and access lists. Where the file may not be
/// read, it hears that there are none to be had, and nothing is reported.
fn read_quietly(call: &Call, file: &Object) -> Result<()> {
    let is_hidden = call.is_in_proc(file)?
        || call.name_of(file, Read)?.is_some_and(|name| !name.verdict.permits(Read));
    if is_hidden { Err(Errno::OPNOTSUPP) } else { Ok(()) }
}

/// With a size of 0, the caller asks only for the length.
fn copy_out(
    call: &Call,
    buffer: u64,
    size: u64,
    read: impl FnOnce(&mut [u8]) -> Result<usize>,
) -> Answer {
    // `rustix` takes a length past the end of its buffer for a fault, so it always gets room for all.
    let mut room = vec![0; MAX_ATTRIBUTE];
    let length = read(&mut room)?;
    match size {
        0 => {}
        _ if length as u64 > size => return Err(Errno::RANGE),
        _ => call.write(buffer, &room[..length])?,
    }
    Ok(Reply::Value(length as i64))
}
