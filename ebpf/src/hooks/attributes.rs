//! Changes to a file that need no open for writing, and reading its extended attributes.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::File;
use drp_common::layout::Field;
use drp_common::verdict::Operation::{self, Read, Write};

use super::files::{S_IFDIR, file_type, is_set_id, permit_path, refuse_set_id};
use crate::caller::{Caller, Decision, Errno, in_session};
use crate::hashed;
use crate::kernel::{Address, Target, Typed};
use crate::name::Name;
use crate::resolve::is_exempt;

/// In `ia_valid`: the change comes through a descriptor that was opened for it.
const ATTR_FILE: u32 = 1 << 13;

/// Matches a directory entry whose mount the hook is not told. `None` if it is exempt.
#[inline(always)]
fn matched(caller: &Caller, operation: Operation, dentry: Typed) -> Result<Option<Name>, Errno> {
    let flags = dentry.follow(Field::DentrySuper).load(Field::SuperFlags);
    if caller.known(is_exempt(flags, Address::NULL), File, operation)? {
        return Ok(None);
    }
    let mut name = caller.claim_name(File, operation)?;
    name.match_every_name(dentry.address(), operation);
    name.add_makers_rights(
        caller,
        dentry,
        dentry.follow(Field::DentrySuper).load(Field::SuperMagic),
    );
    Ok(Some(name))
}

#[inline(always)]
fn require_dentry(caller: &Caller, operation: Operation, dentry: Typed) -> Decision {
    matched(caller, operation, dentry)?
        .map_or(Ok(()), |mut name| caller.require_any(File, operation, &mut name))
}

/// These changes go on to `inode_setattr`, or follow an open, and are reported there.
#[inline(always)]
fn write_path(context: &LsmContext) -> i32 {
    in_session(|caller| {
        permit_path(caller, Write, Target::of(Typed::argument(context, 0))).map(drop)
    })
}

#[inline(always)]
fn write_dentry(context: &LsmContext) -> i32 {
    in_session(|caller| require_dentry(caller, Write, Typed::argument(context, 1)))
}

#[inline(always)]
fn set_attributes<const FIRST: usize>(context: &LsmContext) -> i32 {
    let dentry = Typed::argument(context, FIRST);
    hashed::forget(dentry.follow(Field::DentryInode));
    in_session(|caller| {
        let changes = Address::argument(context, FIRST + 1).get::<u32>(Field::IattrValid);
        if caller.known(changes, File, Write)? & ATTR_FILE != 0 {
            return Ok(());
        }
        require_dentry(caller, Write, dentry)
    })
}

/// `ls -l` asks every file that it lists for its label and access lists. Where the file may not
/// be read, it hears that there are none to be had, and nothing is reported.
#[inline(always)]
fn read_quietly(caller: &Caller, dentry: Typed) -> Decision {
    let Some(name) = matched(caller, Read, dentry)? else { return Ok(()) };
    name.outcome().and_then(|verdict| verdict.decide(Read)).map_err(|_| Errno::NotSupported)
}

#[lsm(hook = "path_truncate")]
pub fn path_truncate(context: LsmContext) -> i32 {
    write_path(&context)
}

#[lsm(hook = "path_chmod")]
pub fn path_chmod(context: LsmContext) -> i32 {
    in_session(|caller| {
        let target = Target::of(Typed::argument(&context, 0));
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
    write_dentry(&context)
}

#[lsm(hook = "inode_removexattr")]
pub fn inode_removexattr(context: LsmContext) -> i32 {
    write_dentry(&context)
}

#[lsm(hook = "inode_set_acl")]
pub fn inode_set_acl(context: LsmContext) -> i32 {
    write_dentry(&context)
}

#[lsm(hook = "inode_remove_acl")]
pub fn inode_remove_acl(context: LsmContext) -> i32 {
    write_dentry(&context)
}

#[lsm(hook = "inode_getxattr")]
pub fn inode_getxattr(context: LsmContext) -> i32 {
    in_session(|caller| {
        let dentry = Typed::argument(&context, 0);
        match Address::argument(&context, 1).read::<u32>().map(u32::to_ne_bytes) {
            Some([b's', b'e', b'c', b'u'] | [b's', b'y', b's', b't']) => {
                read_quietly(caller, dentry)
            }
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
