//! Opening, creating and deleting files.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::File;
use drp_common::layout::Field;
use drp_common::verdict::Operation::{self, Delete, Read, Write};
use drp_common::verdict::Refusal;

use crate::caller::{Caller, Decision, in_session};
use crate::kernel::{Address, Path};
use crate::resolve::is_exempt;

/// In `f_flags`: the kernel itself opened the file, to start a program.
pub const OPENED_FOR_EXEC: u32 = 0x20;

const O_ACCMODE: u32 = 0o3;
const O_RDONLY: u32 = 0o0;
const O_WRONLY: u32 = 0o1;
const O_TRUNC: u32 = 0o1000;
const S_IFMT: u16 = 0o170_000;
const S_IFBLK: u16 = 0o060_000;

/// The type bits of a file's mode.
#[inline(always)]
pub fn file_type(inode: Address) -> Option<u16> {
    Some(inode.get::<u16>(Field::InodeMode)? & S_IFMT)
}

/// The path of a hook's arguments `const struct path *dir, struct dentry *dentry`.
#[inline(always)]
pub fn entry_in(directory: Address, dentry: Address) -> Option<Path> {
    Some(Path { dentry, ..Path::read(directory)? })
}

/// Requires one operation on a path.
#[inline(always)]
pub fn require_path(caller: &Caller, operation: Operation, path: Option<Path>) -> Decision {
    let path = caller.known(path, File, operation)?;
    if caller.known(is_exempt(path), File, operation)? {
        return Ok(());
    }
    let mut name = caller.claim_name(File, operation)?;
    name.match_path(caller, path);
    caller.require(File, operation, &name)
}

#[inline(always)]
fn require_entry(context: &LsmContext, operation: Operation) -> i32 {
    in_session(|caller| {
        let path = entry_in(Address::argument(context, 0), Address::argument(context, 1));
        require_path(caller, operation, path)
    })
}

#[lsm(hook = "file_open")]
pub fn file_open(context: LsmContext) -> i32 {
    in_session(|caller| {
        let file = Address::argument(&context, 0);
        let flags: u32 = caller.known(file.get(Field::FileFlags), File, Read)?;
        if flags & OPENED_FOR_EXEC != 0 {
            // The hooks in `exec` decide.
            return Ok(());
        }
        let path = caller.known(Path::read(file.at(Field::FilePath)), File, Read)?;
        if caller.known(is_exempt(path), File, Read)? {
            return Ok(());
        }
        let mut name = caller.claim_name(File, Read)?;
        name.match_path(caller, path);
        if flags & O_ACCMODE != O_RDONLY || flags & O_TRUNC != 0 {
            caller.require(File, Write, &name)?;
        }
        if flags & O_ACCMODE != O_WRONLY {
            caller.require(File, Read, &name)?;
        }
        // A block device holds every file of its filesystem, under no name.
        match file.follow(Field::FileInode).and_then(file_type) {
            Some(S_IFBLK) | None => {
                Err(caller.refuse_name(File, Read, Refusal::NeverGranted, &name))
            }
            Some(_) => Ok(()),
        }
    })
}

/// A watch on a directory tells the names in it.
#[lsm(hook = "path_notify")]
pub fn path_notify(context: LsmContext) -> i32 {
    in_session(|caller| require_path(caller, Read, Path::read(Address::argument(&context, 0))))
}

/// Also called for `open` with `O_CREAT`, and for binding a Unix socket.
#[lsm(hook = "path_mknod")]
pub fn path_mknod(context: LsmContext) -> i32 {
    require_entry(&context, Write)
}

#[lsm(hook = "path_mkdir")]
pub fn path_mkdir(context: LsmContext) -> i32 {
    require_entry(&context, Write)
}

#[lsm(hook = "path_symlink")]
pub fn path_symlink(context: LsmContext) -> i32 {
    require_entry(&context, Write)
}

#[lsm(hook = "path_unlink")]
pub fn path_unlink(context: LsmContext) -> i32 {
    require_entry(&context, Delete)
}

#[lsm(hook = "path_rmdir")]
pub fn path_rmdir(context: LsmContext) -> i32 {
    require_entry(&context, Delete)
}
