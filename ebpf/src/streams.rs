//! The regular files that a session inherited as descriptors 0, 1 and 2. It may open them again, as
//! `>/dev/stderr` does, for what those descriptors allow.

use aya_ebpf::bindings::BPF_NOEXIST;
use drp_common::layout::Field;
use drp_common::verdict::{Operation, Verdict};

use crate::caller::Caller;
use crate::kernel::{Address, Typed, unpredictable};
use crate::maps::{STREAMS, Stream};

/// In `f_mode`, these two bits are `FMODE_READ` and `FMODE_WRITE`.
const ACCESS: u32 = Operation::Read as u32 | Operation::Write as u32;
const _: () = assert!(Operation::Read as u32 == 1 && Operation::Write as u32 == 2);

const S_IFMT: u16 = 0o170_000;
const S_IFREG: u16 = 0o100_000;

impl Caller {
    /// Notes the streams when the session starts its first program. No other thread shares the table of
    /// descriptors then, so none of them can be closed while it is read.
    #[inline(always)]
    pub fn note_streams(&self) {
        if STREAMS.get_ptr(self.cgroup).is_some() {
            return;
        }
        let mut streams = [Stream { inode: 0, number: 0, generation: 0, access: 0 }; 3];
        for (descriptor, stream) in streams.iter_mut().enumerate() {
            describe(descriptor as u64, stream);
        }
        let _ = STREAMS.insert(self.cgroup, streams, BPF_NOEXIST.into());
    }

    /// The operations on `inode`, as bits, that the scope is silent about and a stream allows.
    #[inline(always)]
    pub fn rights_by_stream(&self, inode: Option<Address>, verdict: Verdict) -> u8 {
        let access = unpredictable(self.stream_access(inode.unwrap_or(Address::NULL)));
        access & verdict.undecided()
    }

    /// The record does not keep its inode in memory, so the caller must still hold the file too. That
    /// test alone would not do, since another thread can have a `struct file` reused while it is read.
    #[inline(never)]
    fn stream_access(&self, inode: Address) -> u8 {
        // SAFETY: the record is never replaced, and is evicted only after twice as many sessions as
        // can run at once have used theirs.
        let Some(streams) = (unsafe { STREAMS.get(self.cgroup) }) else { return 0 };
        let number = inode.get::<u64>(Field::InodeNumber).unwrap_or(0);
        let generation = inode.get::<u32>(Field::InodeGeneration).unwrap_or(0);
        let mut access = 0;
        for stream in streams {
            if (stream.inode, stream.number, stream.generation) == (inode.0, number, generation) {
                access |= stream.access;
            }
        }
        let holds = |descriptor| {
            file_at(descriptor).and_then(|file| file.follow(Field::FileInode)) == Some(inode)
        };
        if access != 0 && (holds(0) || holds(1) || holds(2)) { access as u8 } else { 0 }
    }
}

/// Leaves `stream` with no access unless the descriptor is open on a regular file.
#[inline(always)]
fn describe(descriptor: u64, stream: &mut Stream) -> Option<()> {
    let file = file_at(descriptor)?;
    let inode = file.follow(Field::FileInode)?;
    if inode.get::<u16>(Field::InodeMode)? & S_IFMT == S_IFREG {
        stream.inode = inode.0;
        stream.number = inode.get(Field::InodeNumber)?;
        stream.generation = inode.get(Field::InodeGeneration)?;
        stream.access = file.get::<u32>(Field::FileMode)? & ACCESS;
    }
    Some(())
}

/// The calling task's `struct file` under one of the first descriptors, for which every table has room.
#[inline(always)]
fn file_at(descriptor: u64) -> Option<Address> {
    let files = Typed::current_task().address().follow(Field::TaskFiles)?;
    let table = files.follow(Field::FilesTable)?.follow(Field::FdtableFiles)?;
    Address(table.0.wrapping_add(8 * descriptor)).read()
}
