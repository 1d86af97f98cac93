//! Changes to a file that need no open for writing, and reading its extended attributes.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::File;
use drp_common::layout::Field;
use drp_common::verdict::Operation::{self, Read, Write};

use super::files::{S_IFDIR, file_type, is_set_id, permit_path, refuse_set_id};
use crate::caller::{Caller, Decision, Errno, in_session, in_session_unless, unresolved};
use crate::hashed;
use crate::kernel::{Address, Inode, Target, Typed, current_system_call};
use crate::name::Name;
use crate::resolve::is_exempt;

/// In `ia_valid`: the change comes through a descriptor that was opened for it.
const ATTR_FILE: u32 = 1 << 13;
/// In the 32-bit ABI this is `lchown`, which does not change such attributes.
const IOCTL_CALL: u32 = 16;

/// Matches a directory entry whose mount the hook is not told. `None` if it is exempt.
#[inline(always)]
fn matched(
    caller: &Caller,
    operation: Operation,
    dentry: Option<Typed>,
) -> Result<Option<Name>, Errno> {
    let dentry = caller.known(dentry, File, operation)?;
    let flags = dentry.follow(Field::DentrySuper).load(Field::SuperFlags);
    if caller.known(is_exempt(flags, Address::NULL), File, operation)? {
        return Ok(None);
    }
    let mut name = caller.claim_name(File, operation)?;
    name.match_every_name(dentry.address(), operation);
    let magic = dentry.follow(Field::DentrySuper).load(Field::SuperMagic);
    name.add_makers_rights(caller, Inode::of_dentry(dentry), magic);
    Ok(Some(name))
}

#[inline(always)]
fn require_dentry(caller: &Caller, operation: Operation, dentry: Option<Typed>) -> Decision {
    matched(caller, operation, dentry)?
        .map_or(Ok(()), |mut name| caller.require_any(File, operation, &mut name))
}

/// These changes go on to `inode_setattr`, or follow an open, and are reported there.
#[inline(always)]
fn write_path(context: &LsmContext) -> i32 {
    in_session(|caller| {
        permit_path(caller, Write, caller.known(Target::of_path(context), File, Write)?).map(drop)
    })
}

#[inline(always)]
fn write_dentry(context: &LsmContext, index: usize) -> i32 {
    in_session(|caller| require_dentry(caller, Write, Typed::argument(context, index)))
}

#[inline(always)]
fn set_attributes<const FIRST: usize>(context: &LsmContext) -> i32 {
    let Some(dentry) = Typed::argument(context, FIRST) else { return unresolved() };
    hashed::forget(Inode::of_dentry(dentry));
    in_session(|caller| {
        let changes = Address::argument(context, FIRST as u64 + 1)
            .and_then(|attributes| attributes.get::<u32>(Field::IattrValid));
        if caller.known(changes, File, Write)? & ATTR_FILE != 0 {
            return Ok(());
        }
        require_dentry(caller, Write, Some(dentry))
    })
}

/// `ls -l` asks every file that it lists for its label and access lists. Where the file may not
/// be read, it hears that there are none to be had, and nothing is reported.
#[inline(always)]
fn read_quietly(caller: &Caller, dentry: Option<Typed>) -> Decision {
    let Some(name) = matched(caller, Read, dentry)? else { return Ok(()) };
    name.outcome().and_then(|verdict| verdict.decide(Read)).map_err(|_| Errno::NotSupported)
}

/// Before Linux 6.2, `O_TRUNC` and `ftruncate` come here too, and an inherited stream may take those.
/// `truncate` is refused all the same, by `inode_setattr`.
#[lsm(hook = "path_truncate")]
pub fn path_truncate(context: LsmContext) -> i32 {
    in_session(|caller| {
        let target = caller.known(Target::of_path(&context), File, Write)?;
        if caller.known(target.is_exempt(), File, Write)? {
            return Ok(());
        }
        let mut name = caller.claim_name(File, Write)?;
        name.match_target(caller, target);
        let inode = target.dentry.address().follow(Field::DentryInode);
        if name.failure.is_none() && caller.rights_by_stream(inode, name.verdict) & Write as u8 != 0
        {
            return Ok(());
        }
        caller.require(File, Write, &name)
    })
}

#[lsm(hook = "path_chmod")]
pub fn path_chmod(context: LsmContext) -> i32 {
    in_session(|caller| {
        let target = caller.known(Target::of_path(&context), File, Write)?;
        let kind = || file_type(target.dentry.address().follow(Field::DentryInode)?);
        if is_set_id(context.arg(1)) && kind() != Some(S_IFDIR) {
            return refuse_set_id(caller, target);
        }
        permit_path(caller, Write, target).map(drop)
    })
}

#[lsm(hook = "path_chown")]
pub fn path_chown(context: LsmContext) -> i32 {
    write_path(&context)
}

/// The only hook that a change of times passes.
#[lsm(hook = "inode_setattr")]
pub fn inode_setattr(context: LsmContext) -> i32 {
    set_attributes::<0>(&context)
}

/// The same, for kernels that pass an id map first.
#[lsm(hook = "inode_setattr")]
pub fn inode_setattr_idmap(context: LsmContext) -> i32 {
    set_attributes::<1>(&context)
}

#[lsm(hook = "inode_setxattr")]
pub fn inode_setxattr(context: LsmContext) -> i32 {
    write_dentry(&context, 1)
}

#[lsm(hook = "inode_removexattr")]
pub fn inode_removexattr(context: LsmContext) -> i32 {
    write_dentry(&context, 1)
}

#[lsm(hook = "inode_set_acl")]
pub fn inode_set_acl(context: LsmContext) -> i32 {
    write_dentry(&context, 1)
}

#[lsm(hook = "inode_remove_acl")]
pub fn inode_remove_acl(context: LsmContext) -> i32 {
    write_dentry(&context, 1)
}

/// From Linux 6.17, `file_setattr` changes by path what `FS_IOC_FSSETXATTR` does by descriptor.
#[lsm(hook = "inode_file_setattr")]
pub fn inode_file_setattr(context: LsmContext) -> i32 {
    // The `ioctl` comes here too, and has been decided and reported.
    in_session_unless(
        || current_system_call() == Some(IOCTL_CALL),
        |caller| require_dentry(caller, Write, Typed::argument(&context, 0)),
    )
}

#[lsm(hook = "inode_getxattr")]
pub fn inode_getxattr(context: LsmContext) -> i32 {
    in_session(|caller| {
        let dentry = Typed::argument(&context, 0);
        let name = caller.known(Address::argument(&context, 1), File, Read)?;
        match &name.read::<u32>().unwrap_or(0).to_ne_bytes() {
            b"secu" | b"syst" => read_quietly(caller, dentry),
            _ => require_dentry(caller, Read, dentry),
        }
    })
}

#[lsm(hook = "inode_listxattr")]
pub fn inode_listxattr(context: LsmContext) -> i32 {
    in_session(|caller| read_quietly(caller, Typed::argument(&context, 0)))
}

#[lsm(hook = "inode_get_acl")]
pub fn inode_get_acl(context: LsmContext) -> i32 {
    in_session(|caller| read_quietly(caller, Typed::argument(&context, 1)))
}
