//! Renames and hard links. Neither may give a file, or anything below a directory, a right that
//! it lacked.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::automaton::Table;
use drp_common::event::Subject::File;
use drp_common::layout::Field;
use drp_common::verdict::Operation::{Delete, Read, Write};
use drp_common::verdict::Refusal;

use super::files::{S_IFDIR, file_type};
use crate::caller::{Caller, Decision, Errno, in_session};
use crate::kernel::{Address, Target, unpredictable};
use crate::maps::Scope;
use crate::name::{Buffer, Name};

const RENAME_EXCHANGE: u32 = 1 << 1;
const RENAME_WHITEOUT: u32 = 1 << 2;

#[lsm(hook = "path_rename")]
pub fn path_rename(context: LsmContext) -> i32 {
    in_session(|caller| {
        let from = caller.known(Target::of_entry(&context, 0, 1), File, Write)?;
        let to = caller.known(Target::of_entry(&context, 2, 3), File, Write)?;
        let flags: u32 = context.arg(4);
        let (old, new) = (matched(caller, from)?, matched(caller, to)?);

        caller.require(File, Delete, &old)?;
        caller.require(File, Write, &new)?;
        let replaces = to.dentry.address().follow(Field::DentryInode) != Some(Address::NULL);
        let leaves_something = flags & (RENAME_EXCHANGE | RENAME_WHITEOUT) != 0;
        if unpredictable(replaces) {
            caller.require(File, Delete, &new)?;
        }
        if unpredictable(leaves_something) {
            caller.require(File, Write, &old)?;
        }
        if flags & RENAME_EXCHANGE != 0 {
            require_no_gain(caller, to, &new, &old)?;
        }
        require_no_gain(caller, from, &old, &new)?;
        note_needs(caller, &old)?;

        caller.allow(File, Delete, &old)?;
        if unpredictable(leaves_something) {
            caller.allow(File, Write, &old)?;
        }
        if unpredictable(replaces) {
            caller.allow(File, Delete, &new)?;
        }
        caller.allow(File, Write, &new)
    })
}

#[lsm(hook = "path_link")]
pub fn path_link(context: LsmContext) -> i32 {
    in_session(|caller| {
        // The kernel has refused a link between two mounts already.
        let from = caller.known(Target::of_entry(&context, 1, 0), File, Write)?;
        let to = caller.known(Target::of_entry(&context, 1, 2), File, Write)?;
        let (old, new) = (matched(caller, from)?, matched(caller, to)?);

        caller.require(File, Write, &new)?;
        if let Err(refusal) = old.outcome() {
            return Err(caller.refuse_name(File, Write, refusal, &old));
        }
        require_no_gain(caller, from, &old, &new)?;
        note_needs(caller, &old)?;
        // Whatever is written through the new name is written to the old one too.
        caller.allow(File, Write, &old)?;
        caller.allow(File, Write, &new)
    })
}

/// A scope that is drawn from a rehearsal must give the old name all that it gives the new one.
#[inline(always)]
fn note_needs(caller: &Caller, old: &Buffer) -> Decision {
    if caller.rehearses() && old.verdict.is_full() {
        caller.allow(File, Read, old)?;
        caller.allow(File, Write, old)?;
        caller.allow(File, Delete, old)?;
    }
    Ok(())
}

#[inline(always)]
fn matched(caller: &Caller, target: Target) -> Result<Name, Errno> {
    let mut name = caller.claim_name(File, Write)?;
    name.match_target(caller, target);
    Ok(name)
}

/// Answers `EXDEV` where a copy would be allowed, which is what makes `mv` copy.
#[inline(always)]
fn require_no_gain(caller: &Caller, moved: Target, old: &Buffer, new: &Buffer) -> Decision {
    if !gains(moved.dentry.address(), old, new) {
        // The session had every right that a maker has, and would lose them all by the move.
        if new.verdict.turns_on_maker()
            && old.verdict.is_full()
            && let Some(inode) = moved.inode.checked()
        {
            caller.take(moved.inode);
            caller.record_as_maker(inode.address());
        }
        return Ok(());
    }
    caller.require(File, Read, old)?;
    caller.refuse_name(File, Write, Refusal::WouldWiden, new);
    Err(Errno::CrossDevice)
}

#[inline(never)]
fn gains(dentry: Address, old: &Buffer, new: &Buffer) -> bool {
    old.verdict.widens_to(new.verdict)
        // A permit for the new name must not bring a file out from behind a boundary.
        || !(new.verdict.permits(Write) || old.verdict.is_full())
        || match dentry.follow(Field::DentryInode).and_then(file_type) {
            Some(S_IFDIR) => Scope(old.scope).carries_contents(old.state, new.state) != Some(true),
            Some(_) => false,
            None => true,
        }
}
