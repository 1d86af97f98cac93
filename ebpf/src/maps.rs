//! The maps. The daemon pins all but `NAMES`, so that they outlive it.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, RingBuf};
use drp_common::automaton::Table;
use drp_common::maps::{
    Lease, MAX_PAGES, MAX_SESSIONS, Meter, PAGE_CELLS, Page, ProgramKey, Session,
};
use drp_common::verdict::Verdict;

use crate::name::{BUFFERS, Buffer};

#[map]
pub static SESSIONS: HashMap<u64, Session> = HashMap::with_max_entries(MAX_SESSIONS, 0);

#[map]
pub static LEASES: Array<Lease> = Array::with_max_entries(MAX_SESSIONS, 0);

#[map]
pub static METERS: Array<Meter> = Array::with_max_entries(MAX_SESSIONS, 0);

/// The compiled scopes of all sessions.
#[map]
pub static PAGES: Array<Page> = Array::with_max_entries(MAX_PAGES, 0);

#[map]
pub static PROGRAMS: HashMap<ProgramKey, Verdict> =
    HashMap::with_max_entries(1 << 17, BPF_F_NO_PREALLOC);

#[map]
pub static DENIALS: RingBuf = RingBuf::with_byte_size(1 << 21, 0);

#[map]
pub static NAMES: Array<Buffer> = Array::with_max_entries(BUFFERS, 0);

/// The compiled scope that begins at this page.
pub struct Scope(pub u32);

impl Table for Scope {
    #[inline(always)]
    fn cell(&self, index: u32) -> Option<u32> {
        let page = PAGES.get(self.0.wrapping_add(index / PAGE_CELLS))?;
        page.get((index % PAGE_CELLS) as usize).copied()
    }
}
