//! The regular files that a sandbox inherited as descriptors 0, 1 and 2. It may open them again, as
//! `>/dev/stderr` does, for what those descriptors allow.

use drp_common::verdict::Operation::{self, Read, Write};
use rustix::fs::{FileType, Mode, OFlags};

use super::makers::Object;
use crate::proc;

struct Stream {
    /// It is held, so that no other file gets its inode number.
    file: Object,
    operations: Vec<Operation>,
}

#[derive(Default)]
pub struct Streams(Vec<Stream>);

impl Streams {
    /// Those of a process that is being enrolled. A sub-agent's parent could swap a descriptor while it
    /// is looked at, so a sub-agent gets no more than its `parent` has.
    pub fn of(pid: i32, parent: Option<&Self>) -> Self {
        let stream = |number: i32| {
            let (path, flags) =
                (format!("/proc/{pid}/fd/{number}"), OFlags::PATH | OFlags::CLOEXEC);
            let file = rustix::fs::open(path, flags, Mode::empty()).and_then(Object::of).ok()?;
            let info = proc::read(pid, &format!("fdinfo/{number}")).ok()?;
            let flags = i32::from_str_radix(proc::field(&info, "flags"), 8).ok()?;
            let mut operations = match flags & (libc::O_ACCMODE | libc::O_PATH) {
                libc::O_RDONLY => vec![Read],
                libc::O_WRONLY => vec![Write],
                libc::O_RDWR => vec![Read, Write],
                _ => return None,
            };
            operations.retain(|&one| parent.is_none_or(|parent| parent.allow(&file, one)));
            (file.kind() == FileType::RegularFile).then_some(Stream { file, operations })
        };
        Self((0..3).filter_map(stream).collect())
    }

    pub fn allow(&self, file: &Object, operation: Operation) -> bool {
        self.0.iter().any(|stream| {
            stream.file.identity() == file.identity() && stream.operations.contains(&operation)
        })
    }
}
