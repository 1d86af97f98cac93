//! Running a scope over the name in a buffer, eight bytes at a time.
//!
//! Each buffer remembers where such words led. That is a fact about the scope alone, which never
//! changes, so nothing that happens to a file can make it untrue.

use core::cell::Cell;

use drp_common::PATH_MAX;
use drp_common::automaton::{START, Table};
use drp_common::maps::{PAGE_CELLS, Page};
use drp_common::peer::{KEY_MAX, Peer};
use drp_common::verdict::Refusal;

use crate::kernel::{Flow, load_word, opaque, repeat};
use crate::maps::{PAGES, Scope};
use crate::name::Buffer;

/// A word's place in its name picks a group, so the words of one name do not displace each other.
const GROUPS: usize = 16;
const GROUP_SIZE: usize = 8;

/// Where eight bytes led in the automaton of a session. Cgroup ids are not used again.
#[derive(Clone, Copy)]
#[repr(C)]
struct Stride {
    cgroup: u64,
    word: u64,
    from: u32,
    to: u32,
}

#[repr(C)]
pub struct Matching {
    /// The session whose scope is being matched.
    pub cgroup: u64,
    /// Where in the buffer matching began, and how many bytes it has taken.
    origin: u32,
    taken: u32,
    strides: [Stride; GROUPS * GROUP_SIZE],
}

impl Buffer {
    /// Matches the name from `position` on, beginning in `state`, and adds what the scope says to
    /// the verdict.
    #[inline(never)]
    pub fn match_from(&mut self, state: u32, position: u32) {
        (self.state, self.matching.origin, self.matching.taken) = (state, position, 0);
        repeat(PATH_MAX as u32 / 8 + 1, self, match_some);
        match Scope(self.scope).verdict(self.state) {
            Some(verdict) if self.matching.origin.wrapping_add(self.matching.taken) == self.end => {
                self.verdict = self.verdict | verdict;
            }
            _ => self.failure = Some(Refusal::Unresolved),
        }
    }

    /// Makes a network peer the name, and matches it.
    #[inline(never)]
    pub fn match_peer(&mut self, peer: &Peer) {
        if let Some(key) = self.bytes.first_chunk_mut::<KEY_MAX>() {
            self.end = peer.write_key(key) as u32;
            self.match_from(START, 0);
        }
    }

    /// The word that comes after `taken` bytes, and where its stride belongs.
    #[inline(always)]
    fn word_at(&self, origin: u32, taken: u32) -> (u64, usize) {
        let position = origin.wrapping_add(taken) as usize % PATH_MAX;
        // SAFETY: `bytes` has more than a word of slack.
        let word = unsafe { load_word(self.bytes.as_ptr().add(position)) };
        let hash = word.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let group = taken as usize / 8 % GROUPS;
        (word, group * GROUP_SIZE + (hash >> (64 - GROUP_SIZE.ilog2())) as usize)
    }

    /// Takes up to eight words whose strides are known.
    #[inline(always)]
    fn take_known(&mut self) {
        let Matching { cgroup, origin, mut taken, .. } = self.matching;
        let (mut state, length) = (self.state, self.end.wrapping_sub(origin));
        for _ in 0..opaque((length.wrapping_sub(taken) / 8) as usize).min(8) {
            let (word, index) = self.word_at(origin, taken);
            let known = &self.matching.strides[index];
            if known.word != word || known.from != state || known.cgroup != cgroup {
                break;
            }
            (state, taken) = (known.to, taken + 8);
        }
        (self.state, self.matching.taken) = (state, taken);
    }

    /// Takes a word, or what is left, byte by byte. `None` if the table cannot be read.
    #[inline(always)]
    fn take_by_bytes(&mut self) -> Option<Flow> {
        let Matching { origin, taken, .. } = self.matching;
        let left = self.end.checked_sub(origin.wrapping_add(taken))?;
        let (word, _) = self.word_at(origin, taken);
        let to = step_over(self.scope, self.state, word, left.min(8))?;
        if left >= 8 {
            let (from, cgroup) = (self.state, self.matching.cgroup);
            let (_, index) = self.word_at(origin, taken);
            self.matching.strides[index] = Stride { cgroup, word, from, to };
        }
        (self.state, self.matching.taken) = (to, taken + left.min(8));
        Some(if left > 8 { Flow::Continue } else { Flow::Break })
    }
}

extern "C" fn match_some(_: u32, name: &mut &mut Buffer) -> Flow {
    name.take_known();
    name.take_by_bytes().unwrap_or(Flow::Break)
}

/// The state after the low `length` bytes of `word`.
#[inline(always)]
fn step_over(first_page: u32, mut state: u32, mut word: u64, length: u32) -> Option<u32> {
    let number = state / PAGE_CELLS;
    let page = PAGES.get(first_page.wrapping_add(number))?;
    let scope = OpenScope { first_page, number: Cell::new(number), page: Cell::new(page) };
    for _ in 0..opaque(length as usize).min(8) {
        (state, word) = (scope.step(state, word as u8)?, word >> 8);
    }
    Some(state)
}

/// A [`Scope`] that holds on to the page that it read last.
struct OpenScope {
    first_page: u32,
    number: Cell<u32>,
    page: Cell<&'static Page>,
}

impl Table for OpenScope {
    #[inline(always)]
    fn cell(&self, index: u32) -> Option<u32> {
        let number = index / PAGE_CELLS;
        if number != self.number.get() {
            self.page.set(PAGES.get(self.first_page.wrapping_add(number))?);
            self.number.set(number);
        }
        self.page.get().get((index % PAGE_CELLS) as usize).copied()
    }
}
