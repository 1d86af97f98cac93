//! What a session made itself. The maker's cgroup is kept with the inode, and on disk filesystems
//! also in a [record](drp_common::makers) that outlasts the inode.

use core::intrinsics::{AtomicOrdering::Relaxed, atomic_xadd};

use aya_ebpf::bindings::BPF_NOEXIST;
use drp_common::automaton::{Feature, Table as _};
use drp_common::layout::{Field, ModuleField};
use drp_common::makers::{FileId, Made, RECORDS_PER_SESSION};

use crate::caller::Caller;
use crate::filesystems::{BTRFS, DEVPTS, EXT4, F2FS, OVERLAY, XFS};
use crate::kernel::{Address, Inode, Typed};
use crate::maps::{MADE, MADE_COUNTS, MAKERS, MODULE_OFFSETS, SHARED_DIRECTORIES, Scope};
use crate::name::Buffer;

impl Caller {
    /// Whether the scope has an entry that depends on who made a file.
    #[inline(always)]
    pub fn may_create(&self) -> bool {
        Scope(self.session.policy.first_page).has(Feature::Create)
    }

    /// Notes the session as the maker, for as long as the inode is in memory. If that fails, the
    /// file is merely out of its reach.
    #[inline(always)]
    pub fn take(&self, inode: Inode) {
        if let Some(maker) = inode.stored_or_new(&MAKERS, None) {
            *maker = self.cgroup;
        }
    }

    /// Makes that outlast the inode.
    #[inline(never)]
    pub fn record_as_maker(&self, inode: Address) {
        let (mut id, slot) = (FileId::default(), self.session.slot);
        let generation = identify(inode, &mut id);
        if generation == UNKNOWN {
            return;
        }
        remove_record(&id);
        let made = Made { cgroup: self.cgroup, slot, generation: generation as u32 };
        if MADE_COUNTS.get(slot).is_some_and(|&count| count < RECORDS_PER_SESSION)
            && MADE.insert(id, made, BPF_NOEXIST.into()).is_ok()
        {
            count_records(slot, 1);
        }
    }

    /// Whether the inode itself says that the session made it.
    #[inline(always)]
    pub fn has_taken(&self, inode: Inode) -> bool {
        inode.stored(&MAKERS).is_some_and(|maker| *maker == self.cgroup)
    }

    #[inline(always)]
    fn made(&self, inode: Inode) -> bool {
        self.has_taken(inode)
            || inode.checked().is_some_and(|inode| self.is_recorded_maker(inode.address()))
    }

    #[inline(never)]
    fn is_recorded_maker(&self, inode: Address) -> bool {
        let mut id = FileId::default();
        let generation = identify(inode, &mut id);
        // SAFETY: a record is only removed once its file is deleted, or has another maker.
        unsafe { MADE.get(id) }.is_some_and(|made| {
            made.cgroup == self.cgroup && u64::from(made.generation) == generation
        })
    }
}

impl Buffer {
    /// Adds what the session has by being the maker of `inode`, whose name has been matched.
    #[inline(always)]
    pub fn add_makers_rights(&mut self, caller: &Caller, inode: Inode, magic: u64) {
        if magic == DEVPTS {
            if caller.has_taken(inode) {
                self.match_from(caller.session.policy.terminal, self.end);
            }
        } else if self.verdict.turns_on_maker() && caller.made(inode) {
            self.verdict = self.verdict.for_maker();
        }
    }

    /// The same for a name that is free, which the session may be about to take in `directory`.
    #[inline(always)]
    pub fn add_rights_to_make(&mut self, caller: &Caller, directory: Inode) {
        if self.verdict.turns_on_maker()
            && (self.verdict.is_free_to_take() || caller.made(directory))
        {
            if !self.verdict.is_full() {
                directory.stored_or_new(&SHARED_DIRECTORIES, None);
            }
            self.verdict = self.verdict.for_maker();
        }
    }
}

/// Whether some session's rights to a new file in this directory have depended on being its maker.
#[inline(always)]
pub fn is_shared(directory: Inode) -> bool {
    directory.stored(&SHARED_DIRECTORIES).is_some()
}

/// Drops the record of a file that has been deleted.
#[inline(always)]
pub fn forget_deleted(inode: Typed) {
    // An overlay's record goes with the inode of its upper layer.
    if !matches!(inode.follow(Field::InodeSuper).load(Field::SuperMagic), EXT4 | XFS | F2FS | BTRFS)
    {
        return;
    }
    // By now a new file may have its number, and a record of its own.
    let mut id = FileId::default();
    let generation = identify(inode.address(), &mut id);
    // SAFETY: the record is only read, at once.
    if unsafe { MADE.get(id) }.is_some_and(|made| u64::from(made.generation) == generation) {
        remove_record(&id);
    }
}

#[inline(always)]
fn remove_record(id: &FileId) {
    // SAFETY: the slot is copied at once, and counts only if this call then removes the record.
    if let Some(&Made { slot, .. }) = unsafe { MADE.get(id) }
        && MADE.remove(id).is_ok()
    {
        count_records(slot, -1);
    }
}

#[inline(always)]
fn count_records(slot: u32, change: i64) {
    if let Some(count) = MADE_COUNTS.get_ptr_mut(slot) {
        // SAFETY: the pointer is to a map value.
        unsafe { atomic_xadd::<u64, u64, { Relaxed }>(count, change as u64) };
    }
}

/// No inode has this generation.
const UNKNOWN: u64 = u64::MAX;

/// Fills in `id` and returns the inode's generation. That is [`UNKNOWN`] on filesystems that are
/// not known to keep both the same for the life of a file, and to change one for the next file.
#[inline(never)]
fn identify(inode: Address, id: &mut FileId) -> u64 {
    let mut read = || {
        let magic_of = |inode: Address| inode.follow(Field::InodeSuper)?.get(Field::SuperMagic);
        let inode = match magic_of(inode)? {
            OVERLAY => sibling(inode, ModuleField::OverlayInode, ModuleField::OverlayUpper)?
                .follow(Field::DentryInode)?,
            _ => inode,
        };
        id.subvolume = match magic_of(inode)? {
            EXT4 | XFS | F2FS => 0,
            BTRFS => sibling(inode, ModuleField::BtrfsInode, ModuleField::BtrfsRoot)?.0,
            _ => return None,
        };
        id.device = inode.follow(Field::InodeSuper)?.get::<u32>(Field::SuperDevice)?.into();
        id.number = inode.get(Field::InodeNumber)?;
        inode.get::<u32>(Field::InodeGeneration)
    };
    read().map_or(UNKNOWN, u64::from)
}

/// The pointer in the field `wanted` of the structure that holds `inode` as its field `own`.
#[inline(always)]
fn sibling(inode: Address, own: ModuleField, wanted: ModuleField) -> Option<Address> {
    let offset =
        |field: ModuleField| MODULE_OFFSETS.get(field as u32)?.checked_sub(1).map(u64::from);
    Address(inode.0.wrapping_sub(offset(own)?).wrapping_add(offset(wanted)?)).read()
}
