//! Opening, creating and deleting files.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::{File, SetId};
use drp_common::layout::Field;
use drp_common::verdict::Operation::{self, Delete, Read, Write};
use drp_common::verdict::Refusal;

use crate::caller::{Caller, Decision, Errno, in_session, unresolved};
use crate::filesystems::{DEVPTS, PROC};
use crate::kernel::{Address, Inode, Target, Typed, unpredictable};
use crate::name::Name;
use crate::{hashed, own};

/// In `f_flags`: the kernel itself opened the file, to start a program.
pub const OPENED_FOR_EXEC: u32 = 0x20;

const O_ACCMODE: u32 = 0o3;
const O_RDONLY: u32 = 0o0;
const O_WRONLY: u32 = 0o1;
const O_TRUNC: u32 = 0o1000;
const O_TMPFILE: u32 = 0o20_000_000;
pub const FMODE_WRITE: u32 = 1 << 1;
/// This open made the file, and so has been through `path_mknod`.
const FMODE_CREATED: u32 = 1 << 20;
pub const S_IFMT: u16 = 0o170_000;
pub const S_IFCHR: u16 = 0o020_000;
pub const S_IFDIR: u16 = 0o040_000;
pub const S_IFREG: u16 = 0o100_000;
pub const S_IFSOCK: u16 = 0o140_000;
const S_IFBLK: u16 = 0o060_000;

/// The type bits of a file's mode.
#[inline(always)]
pub fn file_type(inode: Address) -> Option<u16> {
    Some(inode.get::<u16>(Field::InodeMode)? & S_IFMT)
}

/// Whether a file of this mode could run with the rights of its owner or group. The bit for
/// executing does not count, as an access list can add that past these hooks.
#[inline(always)]
pub fn is_set_id(mode: u16) -> bool {
    mode & 0o6000 != 0
}

/// Such a file would lend the user's rights to whoever starts it outside the session.
#[inline(always)]
pub fn refuse_set_id(caller: &Caller, target: Target) -> Decision {
    let mut name = caller.claim_name(SetId, Write)?;
    name.match_entry(caller, target);
    caller.refuse_name(SetId, Write, Refusal::NeverGranted, &name);
    Err(Errno::NotPermitted)
}

/// Requires one operation on a path, and reports it.
#[inline(always)]
pub fn require_path(caller: &Caller, operation: Operation, target: Target) -> Decision {
    permit_path(caller, operation, target)?
        .map_or(Ok(()), |name| caller.allow(File, operation, &name))
}

/// The same with no report of a yes. Returns the name, unless it is exempt.
#[inline(always)]
pub fn permit_path(
    caller: &Caller,
    operation: Operation,
    target: Target,
) -> Result<Option<Name>, Errno> {
    if caller.known(target.is_exempt(), File, operation)? {
        return Ok(None);
    }
    let mut name = caller.claim_name(File, operation)?;
    name.match_target(caller, target);
    caller.require(File, operation, &name)?;
    Ok(Some(name))
}

/// Requires what it takes to hold a file open as it is. If it `is_new`, the write has been reported.
#[inline(always)]
pub fn require_open(caller: &Caller, file: Typed, flags: u32, is_new: bool) -> Decision {
    let target = Target::of_file(file);
    if caller.known(target.is_exempt(), File, Read)? {
        return Ok(());
    }
    let mut name = caller.claim_name(File, Read)?;
    name.match_target(caller, target);
    let mut wanted = (u8::from(flags & O_ACCMODE != O_WRONLY) * Read as u8)
        | (u8::from(flags & O_ACCMODE != O_RDONLY || flags & O_TRUNC != 0) * Write as u8);
    // What an inherited stream allows is outside the scope, and so is not reported as allowed by it.
    if name.failure.is_none() && wanted & name.verdict.undecided() != 0 {
        wanted &= !caller.rights_by_stream(file.address().follow(Field::FileInode), name.verdict);
    }
    let wanted = unpredictable(wanted);
    let (reads, writes) = (wanted & Read as u8 != 0, wanted & Write as u8 != 0);
    if writes {
        caller.require(File, Write, &name)?;
    }
    if reads {
        caller.require(File, Read, &name)?;
    }
    // A block device holds every file of its filesystem, under no name.
    let kind = target.inode.checked().map(|inode| inode.load::<u16>(Field::InodeMode) & S_IFMT);
    if kind.is_none_or(|kind| kind == S_IFBLK) {
        return Err(caller.refuse_name(File, Read, Refusal::NeverGranted, &name));
    }
    let was_kept = writes && name.needs_permit.get() && caller.keep_permit_for_open(false);
    if writes && !is_new && !was_kept {
        caller.allow(File, Write, &name)?;
    }
    if reads { caller.allow(File, Read, &name) } else { Ok(()) }
}

/// For a hook whose arguments begin `const struct path *dir, struct dentry *dentry`.
#[inline(always)]
fn require_entry(context: &LsmContext, operation: Operation) -> i32 {
    in_session(|caller| {
        let target = caller.known(Target::of_entry(context, 0, 1), File, operation)?;
        require_path(caller, operation, target)
    })
}

#[lsm(hook = "file_open")]
pub fn file_open(context: LsmContext) -> i32 {
    let Some(file) = Typed::argument(&context, 0) else { return unresolved() };
    let mode: u32 = file.load(Field::FileMode);
    if mode & FMODE_WRITE != 0 {
        hashed::forget(Inode::of_file(file));
    }
    in_session(|caller| {
        let flags: u32 = file.load(Field::FileFlags);
        if flags & OPENED_FOR_EXEC != 0 {
            // The hooks in `exec` decide.
            return Ok(());
        }
        if flags & O_TMPFILE != 0 {
            // No other hook sees such a file being made.
            let inode = Inode::of_file(file);
            if inode.checked().is_none_or(|inode| is_set_id(inode.load(Field::InodeMode))) {
                return refuse_set_id(caller, Target::of_file(file));
            }
            caller.take(inode);
        }
        let is_new = mode & FMODE_CREATED != 0;
        if is_new
            && flags & O_ACCMODE == O_WRONLY
            && !caller.keeps_permit_for_open()
            // NFS may call a file new that was there, and then the session is not its maker.
            && (caller.has_taken(Inode::of_file(file)) || !caller.may_create())
        {
            // `path_mknod` has just decided the same.
            return Ok(());
        }
        require_open(caller, file, flags, is_new)
    })
}

/// Notes who makes each file. An inode is new if it has one name, and that name was known to be
/// free; a lookup that finds a file comes here with an entry that is not yet in the cache.
#[lsm(hook = "d_instantiate")]
pub fn d_instantiate(context: LsmContext) -> i32 {
    let Some(caller) = Caller::current() else { return 0 };
    let (Some(dentry), inode) = (Typed::argument(&context, 0), Inode::argument(&context, 1)) else {
        return 0;
    };
    let Some(fields) = inode.checked() else { return 0 };
    if dentry.follow(Field::DentrySuper).load::<u64>(Field::SuperMagic) == DEVPTS {
        caller.take(inode);
    } else if caller.may_create()
        && dentry.address().follow(Field::DentryHashed).is_some_and(|link| link != Address::NULL)
        && (fields.load::<u32>(Field::InodeLinks) == 1
            || fields.load::<u16>(Field::InodeMode) & S_IFMT == S_IFDIR)
    {
        caller.take(inode);
        if own::is_shared(Inode::of_dentry(dentry.follow(Field::DentryParent))) {
            caller.record_as_maker(fields.address());
        }
    }
    0
}

/// Called for every inode of the host as it leaves memory.
#[lsm(hook = "inode_free_security")]
pub fn inode_free_security(context: LsmContext) -> i32 {
    if let Some(inode) = Typed::argument(&context, 0)
        && inode.load::<u32>(Field::InodeLinks) == 0
    {
        own::forget_deleted(inode);
    }
    0
}

/// A watch on a directory tells the names in it.
#[lsm(hook = "path_notify")]
pub fn path_notify(context: LsmContext) -> i32 {
    in_session(|caller| {
        require_path(caller, Read, caller.known(Target::of_path(&context), File, Read)?)
    })
}

/// Also called for `open` with `O_CREAT`, and for binding a Unix socket.
#[lsm(hook = "path_mknod")]
pub fn path_mknod(context: LsmContext) -> i32 {
    in_session(|caller| {
        let target = caller.known(Target::of_entry(&context, 0, 1), File, Write)?;
        if target.filesystem.load::<u64>(Field::SuperMagic) == PROC {
            // Nothing can be made there. `>/dev/stderr` comes this way, and `file_open` decides it.
            Ok(())
        } else if is_set_id(context.arg(2)) {
            refuse_set_id(caller, target)
        } else {
            let Some(name) = permit_path(caller, Write, target)? else { return Ok(()) };
            caller.allow(File, Write, &name)?;
            if name.needs_permit.get() {
                caller.keep_permit_for_open(true);
            }
            Ok(())
        }
    })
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
