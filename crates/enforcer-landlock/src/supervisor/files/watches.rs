//! inotify. A watch on a directory tells the names in it, so it needs `read`.
//!
//! The supervisor adds each watch itself, and so makes each instance and keeps a copy. Instances cannot be
//! told apart in `/proc`, so they are known by the number that the caller was given. A descriptor that
//! has been moved to another number takes no more watches.

use drp_common::verdict::Operation::Read;
use drp_privsep::lock;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

use crate::supervisor::call::{Answer, Call, Reply};
use crate::supervisor::resolve::{At, path_to};
use crate::supervisor::sandbox::Watcher;

fn is_inotify(pid: i32, number: i32) -> bool {
    rustix::fs::readlink(format!("/proc/{pid}/fd/{number}"), Vec::new())
        .is_ok_and(|link| link.as_bytes() == b"anon_inode:inotify")
}

pub fn init(call: &Call, flags: i32) -> Answer {
    let flags = CreateFlags::from_bits_retain(flags.cast_unsigned());
    let mut instances = lock(&call.sandbox.watchers);
    // A user may have only 128.
    instances.retain(|kept| is_inotify(kept.pid, kept.number));
    let file = inotify::init(flags | CreateFlags::CLOEXEC)?;
    let (pid, number) = (call.pid(), call.give(&file, flags.contains(CreateFlags::CLOEXEC))?);
    instances.retain(|kept| (kept.pid, kept.number) != (pid, number));
    instances.push(Watcher { pid, number, file });
    Ok(Reply::Value(number.into()))
}

pub fn add(call: &Call) -> Answer {
    let (number, mask) = (call.int(0), WatchFlags::from_bits_retain(call.int(2).cast_unsigned()));
    let flags = if mask.contains(WatchFlags::DONT_FOLLOW) { libc::AT_SYMLINK_NOFOLLOW } else { 0 };
    let watched = call.object(At(libc::AT_FDCWD, call.arguments[1]), flags)?;
    call.authorize_on(&watched, Read)?;

    let (instances, pid) = (lock(&call.sandbox.watchers), call.pid());
    // A child that has inherited the descriptor has it under the same number.
    let candidates = instances.iter().filter(|kept| kept.number == number);
    let instance =
        candidates.max_by_key(|kept| kept.pid == pid).filter(|_| is_inotify(call.tid, number));
    let mask = mask.difference(WatchFlags::DONT_FOLLOW);
    let watch = inotify::add_watch(&instance.ok_or(Errno::INVAL)?.file, path_to(&watched), mask)?;
    Ok(Reply::Value(watch.into()))
}
