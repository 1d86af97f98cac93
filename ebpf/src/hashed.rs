//! The kernel's part in [`drp_common::hashing`]. It concerns every process of the host.

use drp_common::hashing::{HAS_NO_WRITERS, HAS_WRITERS};
use drp_common::layout::Field;

use crate::kernel::Typed;
use crate::maps::{DIGESTS, TICKETS};

/// The file may be about to change.
#[inline(always)]
pub fn forget(inode: Typed) {
    // SAFETY: the verifier checks that this is an inode.
    let _ = unsafe { TICKETS.delete(inode.raw()) };
}

/// The digest that the daemon computed, if the file cannot have changed since.
#[inline(always)]
pub fn digest(inode: Typed) -> Option<&'static [u8; 32]> {
    // SAFETY: the verifier checks that this is an inode. Each result is null or a map value.
    let (ticket, hashed) = unsafe {
        (TICKETS.get_ptr_mut(inode.raw()).as_ref()?, DIGESTS.get_ptr_mut(inode.raw()).as_ref()?)
    };
    (hashed.ticket == *ticket).then_some(&hashed.digest)
}

/// What the hook returns for [`ASK_FOR_WRITERS`](drp_common::hashing::ASK_FOR_WRITERS).
#[inline(always)]
pub fn answer_for_writers(inode: Typed) -> i32 {
    // SAFETY: the verifier checks that this is an inode.
    if unsafe { TICKETS.get_ptr_mut(inode.raw()) }.is_null() {
        return 0;
    }
    match inode.address().get::<u32>(Field::InodeWriters) {
        Some(writers) if writers as i32 <= 0 => -HAS_NO_WRITERS,
        _ => -HAS_WRITERS,
    }
}
