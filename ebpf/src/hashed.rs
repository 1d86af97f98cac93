//! The kernel's part in [`drp_common::hashing`]. It concerns every process of the host.

use core::num::NonZero;
use core::ptr;

use drp_common::hashing::{HAS_NO_WRITERS, HAS_WRITERS, Ticket};
use drp_common::layout::Field;

use crate::caller::now;
use crate::filesystems::{BTRFS, EXT4, F2FS, TMPFS, XFS};
use crate::kernel::Inode;
use crate::maps::{DIGESTS, TICKETS};

/// Filesystems whose files change only through an open or `setattr` of the same inode on this host.
const LOCAL: [u64; 5] = [EXT4, XFS, BTRFS, TMPFS, F2FS];
/// The major number of loop devices, whose image a session might be able to write.
const LOOP: u32 = 7;

/// The file may be about to change.
#[inline(always)]
pub fn forget(inode: Inode) {
    inode.remove_from(&TICKETS);
}

/// The digest that was computed before, if the file cannot have changed since.
#[inline(always)]
pub fn digest(inode: Inode) -> Option<&'static [u8; 32]> {
    let (ticket, hashed) = (inode.stored(&TICKETS)?, inode.stored(&DIGESTS)?);
    (hashed.ticket == *ticket).then_some(&hashed.digest)
}

/// The file's ticket, or else a new one. `None` if the file could change and keep its ticket. That
/// includes a ticket of zero, so that the result fits one register and is always initialized.
#[inline(always)]
pub fn take_ticket(inode: Inode) -> Option<NonZero<Ticket>> {
    let filesystem = inode.checked()?.follow(Field::InodeSuper);
    let magic: u64 = filesystem.load(Field::SuperMagic);
    if !LOCAL.into_iter().any(|local| local == magic)
        || filesystem.load::<u32>(Field::SuperDevice) >> 20 == LOOP
    {
        return None;
    }
    let ticket = *inode.stored_or_new(&TICKETS, Some(&mut now()))?;
    NonZero::new(ticket).filter(|_| has_no_writers(inode))
}

/// Keeps the digest of what was read after [`take_ticket`].
#[inline(always)]
pub fn record(inode: Inode, ticket: NonZero<Ticket>, digest: &[u8; 32]) {
    if let Some(hashed) = inode.stored_or_new(&DIGESTS, None) {
        // SAFETY: the reference is valid. The ticket is written last, since it is what makes the
        // digest believed.
        unsafe {
            ptr::write_volatile(&raw mut hashed.digest, *digest);
            ptr::write_volatile(&raw mut hashed.ticket, ticket.get());
        }
    }
}

#[inline(always)]
fn has_no_writers(inode: Inode) -> bool {
    let writers = inode.checked().and_then(|inode| inode.address().get(Field::InodeWriters));
    writers.is_some_and(|count: u32| count.cast_signed() <= 0)
}

/// What the hook returns for [`ASK_FOR_WRITERS`](drp_common::hashing::ASK_FOR_WRITERS), if the file
/// has a ticket.
#[inline(always)]
pub fn answer_for_writers(inode: Inode) -> Option<i32> {
    inode.stored(&TICKETS)?;
    Some(if has_no_writers(inode) { -HAS_NO_WRITERS } else { -HAS_WRITERS })
}
