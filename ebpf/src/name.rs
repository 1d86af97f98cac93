//! A buffer for one name.
//!
//! A path does not fit on the BPF stack, and a per-CPU buffer would be overwritten when a hook is
//! preempted by another. So each hook claims a buffer from a pool, and is refused if none is free.
//! No session may hold more than a quarter of the pool.

use core::cell::Cell;
use core::intrinsics::{AtomicOrdering, atomic_xadd, atomic_xchg};
use core::ops::{Deref, DerefMut};

use aya_ebpf::helpers::bpf_get_smp_processor_id;
use drp_common::PATH_MAX;
use drp_common::maps::MAX_SESSIONS;
use drp_common::verdict::{Refusal, Verdict};

use crate::caller::Caller;
use crate::kernel::{Flow, repeat};
use crate::maps::{NAMES, SHARES};
use crate::matching::Matching;
use crate::resolve::Walk;

/// The size of the pool.
pub const BUFFERS: u32 = 1024;

/// The longest component of a path.
pub const NAME_MAX: usize = 255;

#[repr(C)]
pub struct Buffer {
    claimed: u64,
    /// The slot of the session whose share this counts against, or `MAX_SESSIONS`.
    charged_to: u32,
    /// The first page of the scope to match against.
    pub scope: u32,
    /// The name is `bytes[start..end]`.
    pub start: u32,
    pub end: u32,
    /// Where matching has got to in the automaton.
    pub state: u32,
    /// What the scope says about the name.
    pub verdict: Verdict,
    /// Why there is no verdict, if there is none.
    pub failure: Option<Refusal>,
    /// A check has passed only because of the session's permit.
    pub needs_permit: Cell<bool>,
    pub walk: Walk,
    pub matching: Matching,
    /// The slack lets the verifier see that a component fits wherever it begins.
    pub bytes: [u8; PATH_MAX + NAME_MAX + 1],
}

// SAFETY: only the hook that has claimed a buffer refers to it.
unsafe impl Sync for Buffer {}

/// A buffer that is this hook's alone until it is dropped.
#[repr(transparent)]
pub struct Name(&'static mut Buffer);

impl Name {
    /// Claims a buffer in which to match against the caller's scope.
    #[inline(always)]
    pub fn claim(&Caller { cgroup, session }: &Caller) -> Option<Self> {
        // SAFETY: the helper has no preconditions.
        let home = unsafe { bpf_get_smp_processor_id() }.wrapping_mul(4);
        let (buffer, charged_to) = match try_claim(home) {
            Some(buffer) => (buffer, MAX_SESSIONS),
            // SAFETY: `search` claimed this buffer, or the index is out of range.
            None => (unsafe { &mut *NAMES.get_ptr_mut(search(home, session.slot))? }, session.slot),
        };
        buffer.charged_to = charged_to;
        (buffer.matching.cgroup, buffer.scope) = (cgroup, session.policy.first_page);
        (buffer.start, buffer.end) = (0, 0);
        buffer.verdict = Verdict::SILENT;
        buffer.failure = None;
        buffer.needs_permit.set(false);
        Some(Self(buffer))
    }
}

/// Claims any buffer at the expense of the session in `slot`, and returns its index or `BUFFERS`.
#[inline(never)]
fn search(mut home: u32, slot: u32) -> u32 {
    if charge(slot, 1) < u64::from(BUFFERS / 4) {
        let tried = repeat(BUFFERS + 1, &mut home, claim_next);
        if (1..=BUFFERS).contains(&tried) {
            return home.wrapping_add(tried - 1) % BUFFERS;
        }
    }
    charge(slot, -1);
    BUFFERS
}

/// Changes how many buffers a session holds, and returns how many it held.
#[inline(always)]
fn charge(slot: u32, change: i64) -> u64 {
    let Some(share) = SHARES.get_ptr_mut(slot) else { return u64::MAX };
    // SAFETY: the pointer is to a map value.
    unsafe {
        atomic_xadd::<u64, u64, { AtomicOrdering::SeqCst }>(
            &raw mut (*share).buffers,
            change as u64,
        )
    }
}

/// The last step claims nothing, and only shows that all were taken.
extern "C" fn claim_next(step: u32, home: &mut &mut u32) -> Flow {
    if step < BUFFERS && try_claim(home.wrapping_add(step)).is_none() {
        Flow::Continue
    } else {
        Flow::Break
    }
}

#[inline(always)]
fn try_claim(index: u32) -> Option<&'static mut Buffer> {
    let buffer = NAMES.get_ptr_mut(index % BUFFERS)?;
    // SAFETY: the pointer is to a map value, and only the caller that changes `claimed` from 0
    // to 1 goes on to make a reference.
    unsafe {
        let held = atomic_xchg::<u64, { AtomicOrdering::SeqCst }>(&raw mut (*buffer).claimed, 1);
        (held == 0).then(|| &mut *buffer)
    }
}

impl Drop for Name {
    #[inline(always)]
    fn drop(&mut self) {
        charge(self.0.charged_to, -1);
        // SAFETY: the reference is valid, and is not used again.
        unsafe { atomic_xchg::<u64, { AtomicOrdering::SeqCst }>(&raw mut self.0.claimed, 0) };
    }
}

impl Deref for Name {
    type Target = Buffer;

    #[inline(always)]
    fn deref(&self) -> &Buffer {
        self.0
    }
}

impl DerefMut for Name {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Buffer {
        self.0
    }
}

impl Buffer {
    /// The verdict, unless something failed.
    #[inline(always)]
    pub fn outcome(&self) -> Result<Verdict, Refusal> {
        self.saved_outcome().get()
    }

    #[inline(always)]
    pub fn saved_outcome(&self) -> Outcome {
        Outcome { verdict: self.verdict, failure: self.failure }
    }
}

/// What [`Buffer::outcome`] says, in a form that can be kept across a call. An `Err` leaves the
/// verdict's bytes uninitialized, and LLVM saves and reloads them all the same, which the verifier
/// of Linux 6.1 rejects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Outcome {
    verdict: Verdict,
    failure: Option<Refusal>,
}

impl Outcome {
    #[inline(always)]
    pub fn failed(refusal: Refusal) -> Self {
        Self { verdict: Verdict::SILENT, failure: Some(refusal) }
    }

    #[inline(always)]
    pub fn get(self) -> Result<Verdict, Refusal> {
        self.failure.map_or(Ok(self.verdict), Err)
    }
}
