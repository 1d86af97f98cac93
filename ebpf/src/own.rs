//! What a session made itself. The kernel keeps the maker's cgroup with the inode.

use drp_common::automaton::{Feature, Table as _};
use drp_common::layout::Field;

use crate::caller::Caller;
use crate::kernel::{Address, Typed};
use crate::maps::{MAKERS, Scope};
use crate::name::Buffer;
use crate::resolve::DEVPTS_SUPER_MAGIC;

impl Caller {
    /// Whether the scope has an entry that turns on who made a file.
    #[inline(always)]
    pub fn may_create(&self) -> bool {
        Scope(self.session.policy.first_page).has(Feature::Create)
    }

    /// Records the session as the maker. If that fails, the file is merely out of its reach.
    #[inline(always)]
    pub fn take(&self, inode: Typed) {
        // SAFETY: the verifier checks that this is an inode. The result is null or a map value.
        if let Some(maker) = unsafe { MAKERS.get_or_insert_ptr_mut(inode.raw(), None).as_mut() } {
            *maker = self.cgroup;
        }
    }

    #[inline(always)]
    pub fn made(&self, dentry: Typed) -> bool {
        // SAFETY: as above.
        let maker = unsafe { MAKERS.get_ptr_mut(dentry.follow(Field::DentryInode).raw()).as_ref() };
        maker == Some(&self.cgroup)
    }
}

impl Buffer {
    /// Adds what the session has by being the maker of `dentry`, whose name has been matched.
    #[inline(always)]
    pub fn add_makers_rights(&mut self, caller: &Caller, dentry: Typed, magic: u64) {
        if magic == DEVPTS_SUPER_MAGIC {
            if caller.made(dentry) {
                self.match_from(caller.session.policy.terminal, self.end);
            }
        } else if self.verdict.turns_on_maker() {
            let is_own = if dentry.address().follow(Field::DentryInode) == Some(Address::NULL) {
                self.verdict.is_free_to_take() || caller.made(dentry.follow(Field::DentryParent))
            } else {
                caller.made(dentry)
            };
            if is_own {
                self.verdict = self.verdict.for_maker();
            }
        }
    }
}
