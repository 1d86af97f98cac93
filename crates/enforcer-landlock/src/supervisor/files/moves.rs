//! Renames and hard links. Neither may give a file, or anything below a directory, a right that it
//! lacked.

use std::os::fd::AsFd as _;

use drp_common::automaton::{Feature, Table as _};
use drp_common::verdict::Operation::{self, Delete, Read, Write};
use drp_common::verdict::Refusal;
use rustix::fs::{AtFlags, CWD, FileType, RenameFlags, linkat, renameat_with};
use rustix::io::{Errno, Result};

use super::entries::free_entry;
use crate::supervisor::call::{Answer, Call, SUCCESS, later};
use crate::supervisor::makers::Object;
use crate::supervisor::resolve::{At, Path, path_to};
use crate::supervisor::sandbox::Name;

/// Another session could exchange a file that has been decided on for a directory, whose contents have not.
/// So all of a user's sessions take turns.
pub fn rename(call: &Call, from: At, to: At, flags: i32) -> Answer {
    let flags = RenameFlags::from_bits_retain(flags.cast_unsigned());
    let (from, to) = (call.path(from)?, call.path(to)?);
    match call.supervisor.try_stop_renames() {
        Some(_turn) => rename_in_turn(call, from, to, flags),
        None => later(move |call| {
            let _turn = call.supervisor.stop_renames()?;
            rename_in_turn(call, from, to, flags)
        }),
    }
}

fn rename_in_turn(call: &Call, from: Path, to: Path, flags: RenameFlags) -> Answer {
    let (from, to) = (call.entry(from)?, call.entry(to)?);
    let (moved, replaced) = (from.existing.as_ref().ok_or(Errno::NOENT)?, to.existing.as_ref());
    let exchanges = flags.contains(RenameFlags::EXCHANGE);
    if from.directory.device() != to.directory.device() {
        return Err(Errno::XDEV);
    } else if from.is_dots() || to.is_dots() {
        return Err(Errno::BUSY);
    } else if replaced.is_some() && flags.contains(RenameFlags::NOREPLACE) {
        return Err(Errno::EXIST);
    } else if replaced.is_none() && exchanges {
        return Err(Errno::NOENT);
    } else if !moved.is_directory() && (from.has_slash || (to.has_slash && !exchanges)) {
        return Err(Errno::NOTDIR);
    }

    let (old, new) = (call.name_in(&from, Delete)?, call.name_in(&to, Write)?);
    if new.verdict.denies(Write)
        && old.verdict.permits(Delete)
        && flags.is_empty()
        && from.directory.identity() == to.directory.identity()
        && (call.supervisor.rename_stand_in)(to.directory.as_fd(), &from.leaf, &to.leaf)
    {
        return SUCCESS;
    }
    let leaves_something = exchanges || flags.contains(RenameFlags::WHITEOUT);
    let actions = [
        Some((Delete, &old)),
        Some((Write, &new)),
        replaced.map(|_| (Delete, &new)),
        leaves_something.then_some((Write, &old)),
    ];
    let actions = Vec::from_iter(actions.into_iter().flatten());
    actions.iter().try_for_each(|&(operation, name)| call.require(operation, name))?;
    let returning = replaced.filter(|_| exchanges);
    returning.map_or(Ok(()), |other| require_no_gain(call, other, &new, &old))?;
    require_no_gain(call, moved, &old, &new)?;
    allow_all(call, &old, &actions)?;

    // The name was free when it was decided. A file that has come since may be someone else's.
    let must_stay_free = replaced.is_none() && !deletes_whoever_made_it(call, &new);
    let strict = if must_stay_free { flags | RenameFlags::NOREPLACE } else { flags };
    match renameat_with(&from.directory, &from.leaf, &to.directory, &to.leaf, strict) {
        // NFS and 9p lack that flag. This makes `mv` copy.
        Err(Errno::INVAL) if strict != flags && !moved.is_directory() => return Err(Errno::XDEV),
        outcome => outcome?,
    }
    keep_in_reach(call, moved, &old, &new);
    returning.inspect(|other| keep_in_reach(call, other, &new, &old));
    replaced.inspect(|other| call.supervisor.forget_if_gone(other));
    SUCCESS
}

pub fn link(call: &Call, from: At, to: At, flags: i32) -> Answer {
    if flags & !(libc::AT_SYMLINK_FOLLOW | libc::AT_EMPTY_PATH) != 0 {
        return Err(Errno::INVAL);
    }
    let stops_at_link =
        if flags & libc::AT_SYMLINK_FOLLOW == 0 { libc::AT_SYMLINK_NOFOLLOW } else { 0 };
    let file = call.object(from, stops_at_link | flags & libc::AT_EMPTY_PATH)?;
    let (to, new) = free_entry(call, to, file.kind())?;
    if file.is_directory() {
        return Err(Errno::PERM);
    }
    let old = call.name_of(&file, Write)?.ok_or(Errno::XDEV)?;
    call.require(Write, &new)?;
    require_no_gain(call, &file, &old, &new)?;
    // Whatever is written through the new name is written to the old one too.
    allow_all(call, &old, &[(Write, &old), (Write, &new)])?;
    linkat(CWD, path_to(&file), &to.directory, &to.leaf, AtFlags::SYMLINK_FOLLOW)?;
    keep_in_reach(call, &file, &old, &new);
    SUCCESS
}

fn deletes_whoever_made_it(call: &Call, name: &Name) -> bool {
    call.sandbox.cells.verdict(name.state).is_some_and(|verdict| verdict.permits(Delete))
}

/// A scope that is drawn from a rehearsal must give the old name all that it gives the new one.
fn allow_all(call: &Call, old: &Name, actions: &[(Operation, &Name)]) -> Result<()> {
    if call.sandbox.has(Feature::Rehearsal) && old.verdict.is_full() {
        call.authorize(&[(Read, old), (Write, old), (Delete, old)])?;
    }
    actions.iter().try_for_each(|&(operation, name)| call.allow(operation, name))
}

/// Answers `EXDEV` where a copy would be allowed, which is what makes `mv` copy.
fn require_no_gain(call: &Call, moved: &Object, old: &Name, new: &Name) -> Result<()> {
    let carries_contents =
        || call.sandbox.cells.carries_contents(old.state, new.state) == Some(true);
    let gains = old.verdict.widens_to(new.verdict)
        // A permit for the new name must not bring a file out from behind a boundary.
        || !(new.verdict.permits(Write) || old.verdict.is_full())
        || (moved.is_directory() && !carries_contents());
    if !gains {
        return Ok(());
    }
    call.require(Read, old)?;
    call.refuse(Write, new, Refusal::WouldWiden);
    Err(Errno::XDEV)
}

/// The session had every right that a maker has, and would lose them all by the move. That does not
/// make another's socket its own.
fn keep_in_reach(call: &Call, moved: &Object, old: &Name, new: &Name) {
    if new.verdict.turns_on_maker() && old.verdict.is_full() && moved.kind() != FileType::Socket {
        call.sandbox.makers.note(moved);
    }
}
