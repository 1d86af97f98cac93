//! The one action that a micro-receipt or an approval allows.
//!
//! A system call may pass several hooks, and a hook may make several checks. So a permit lets the
//! checks pass, and is spent only where the action is reported as allowed, which nothing that takes
//! effect gets past. Spending it is one atomic exchange.

use core::intrinsics::{AtomicOrdering::SeqCst, atomic_cxchg};
use core::ptr;

use aya_ebpf::helpers::bpf_get_current_pid_tgid;
use drp_common::PATH_MAX;
use drp_common::maps::Permit;
use drp_common::verdict::Operation;

use crate::caller::{Caller, now};
use crate::kernel::{Flow, repeat};
use crate::maps::{PERMITS, UNSPENT};
use crate::name::Buffer;

/// What a permit does for an action.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spent {
    /// The session has none for it.
    NoPermit,
    Now,
    /// On something else, or it has lapsed.
    Before,
}

impl Caller {
    /// Whether the session's permit, spent or not, is for this. Where the action is denied, only
    /// one that [lifts](Permit::LIFTS) counts.
    #[inline(never)]
    pub fn has_permit(&self, operation: Operation, name: &Buffer) -> bool {
        let Some(permit) = PERMITS.get(self.session.slot) else { return false };
        let lifts = if name.verdict.denies(operation) { Permit::LIFTS } else { 0 };
        if permit.operation != operation as u32 | lifts
            || permit.length != name.end.wrapping_sub(name.start)
        {
            return false;
        }
        // Only if every byte is the same is the one after them reached.
        let past_end = permit.length.wrapping_add(1);
        let is_same = repeat(past_end, &mut Comparison { permit, name }, compare_byte) == past_end;
        name.needs_permit.set(name.needs_permit.get() || is_same);
        is_same
    }

    #[inline(always)]
    pub fn spend_permit(&self, operation: Operation, name: &Buffer) -> Spent {
        let slot = self.session.slot;
        let (Some(permit), Some(unspent)) = (PERMITS.get_ptr_mut(slot), UNSPENT.get_ptr_mut(slot))
        else {
            return Spent::Before;
        };
        // SAFETY: the pointers are to map values.
        unsafe {
            // Read first, so that a permit which takes this one's place meanwhile is not spent.
            let number = ptr::read_volatile(unspent);
            if !self.has_permit(operation, name) {
                // Another may have taken the place of the one that passed the checks.
                if name.needs_permit.get() { Spent::Before } else { Spent::NoPermit }
            } else if number != 0
                && now() < (*permit).deadline
                && atomic_cxchg::<u64, { SeqCst }, { SeqCst }>(unspent, number, 0).0 == number
            {
                Spent::Now
            } else {
                Spent::Before
            }
        }
    }

    /// `open` with `O_CREAT` asks to make a file before it has looked for one that is not cached.
    /// If it then finds one, the permit that this thread has just spent must serve for opening it.
    /// Says whether one had been kept for this thread until now.
    #[inline(always)]
    pub fn keep_permit_for_open(&self, is_kept: bool) -> bool {
        let thread = bpf_get_current_pid_tgid();
        // SAFETY: the pointer is null or to a map value.
        let Some(permit) =
            PERMITS.get_ptr_mut(self.session.slot).map(|permit| unsafe { &mut *permit })
        else {
            return false;
        };
        let was_kept = permit.opener == thread;
        if is_kept || was_kept {
            permit.opener = if is_kept { thread } else { 0 };
        }
        was_kept && now() < permit.deadline
    }

    /// Whether some thread may have a permit kept in that way.
    #[inline(always)]
    pub fn keeps_permit_for_open(&self) -> bool {
        PERMITS.get(self.session.slot).is_none_or(|permit| permit.opener != 0)
    }
}

struct Comparison<'a> {
    permit: &'a Permit,
    name: &'a Buffer,
}

extern "C" fn compare_byte(index: u32, comparison: &mut &mut Comparison<'_>) -> Flow {
    let in_name = comparison.name.start.wrapping_add(index) as usize % PATH_MAX;
    if comparison.name.bytes[in_name] == comparison.permit.name[index as usize % Permit::NAME_MAX] {
        return Flow::Continue;
    }
    Flow::Break
}
