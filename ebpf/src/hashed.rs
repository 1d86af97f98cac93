//! The kernel's part in [`drp_common::hashing`]. It concerns every process of the host.

use core::ptr;

use drp_common::hashing::{HAS_NO_WRITERS, HAS_WRITERS, Ticket};
use drp_common::layout::Field;

use crate::caller::now;
use crate::kernel::Typed;
use crate::maps::{DIGESTS, TICKETS};

/// Filesystems whose files change only through an open or `setattr` of the same inode on this host:
/// ext4, XFS, btrfs, tmpfs and F2FS.
const LOCAL: [u64; 5] = [0xef53, 0x5846_5342, 0x9123_683e, 0x0102_1994, 0xf2f5_2010];
/// The major number of loop devices, whose image a session might be able to write.
const LOOP: u32 = 7;

/// The file may be about to change.
#[inline(always)]
pub fn forget(inode: Typed) {
    // SAFETY: the verifier checks that this is an inode.
    let _ = unsafe { TICKETS.delete(inode.raw()) };
}

/// The digest that was computed before, if the file cannot have changed since.
#[inline(always)]
pub fn digest(inode: Typed) -> Option<&'static [u8; 32]> {
    // SAFETY: the verifier checks that this is an inode. Each result is null or a map value.
    let (ticket, hashed) = unsafe {
        (TICKETS.get_ptr_mut(inode.raw()).as_ref()?, DIGESTS.get_ptr_mut(inode.raw()).as_ref()?)
    };
    (hashed.ticket == *ticket).then_some(&hashed.digest)
}

/// The ticket that is on the file, or else a new one, if a change could not but take it off.
#[inline(always)]
pub fn take_ticket(inode: Typed) -> Option<Ticket> {
    let filesystem = inode.follow(Field::InodeSuper);
    let magic: u64 = filesystem.load(Field::SuperMagic);
    if !LOCAL.into_iter().any(|local| local == magic)
        || filesystem.load::<u32>(Field::SuperDevice) >> 20 == LOOP
    {
        return None;
    }
    // SAFETY: the verifier checks that this is an inode. The result is null or a map value.
    let ticket = unsafe { *TICKETS.get_or_insert_ptr_mut(inode.raw(), Some(&mut now())).as_ref()? };
    (writers(inode)? <= 0).then_some(ticket)
}

/// Keeps the digest of what was read after [`take_ticket`].
#[inline(always)]
pub fn record(inode: Typed, ticket: Ticket, digest: &[u8; 32]) {
    // SAFETY: as above. The ticket is written last, since it is what makes the digest believed.
    unsafe {
        if let Some(hashed) = DIGESTS.get_or_insert_ptr_mut(inode.raw(), None).as_mut() {
            ptr::write_volatile(&raw mut hashed.digest, *digest);
            ptr::write_volatile(&raw mut hashed.ticket, ticket);
        }
    }
}

#[inline(always)]
fn writers(inode: Typed) -> Option<i32> {
    inode.address().get::<u32>(Field::InodeWriters).map(u32::cast_signed)
}

/// What the hook returns for [`ASK_FOR_WRITERS`](drp_common::hashing::ASK_FOR_WRITERS).
#[inline(always)]
pub fn answer_for_writers(inode: Typed) -> i32 {
    // SAFETY: the verifier checks that this is an inode.
    if unsafe { TICKETS.get_ptr_mut(inode.raw()) }.is_null() {
        return 0;
    }
    match writers(inode) {
        Some(..=0) => -HAS_NO_WRITERS,
        _ => -HAS_WRITERS,
    }
}
