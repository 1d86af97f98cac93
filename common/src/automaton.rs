//! The matching step. A compiled scope is a deterministic automaton over the bytes of a name, so
//! a decision costs one or two table reads a byte, however many rules there are.
//!
//! The table is a comb: sparse rows laid into one array so that they interleave. A state is the
//! index at which its row begins, and the row's entry for symbol `s` is the cell at `state + s`.
//! Each cell repeats its symbol, which tells a row's own cells from those of its neighbours.
//!
//! A path is matched as a sequence of `/name`, so the root directory is the empty sequence.

use crate::verdict::{Operation, Verdict};

/// The state that every name starts from.
pub const START: u32 = 0;

/// The symbol of the transition taken by a byte that has none of its own. Names hold no NUL.
pub const OTHERWISE: u32 = 0;
/// The symbol under which a row keeps its [`Verdict`].
pub const VERDICT: u32 = 256;
/// The symbol under which the row for the inside of a directory keeps its move class.
pub const MOVE_CLASS: u32 = 257;
/// A row has the symbol `MOVES_TO + c` when its directory may be renamed to one of move class `c`.
pub const MOVES_TO: u32 = 258;
/// How many move classes there can be.
pub const MOVE_CLASSES: u32 = ROW_WIDTH - 1 - MOVES_TO;
/// The span of one row. A table ends with a whole row, so that no read leaves it.
pub const ROW_WIDTH: u32 = 1 << SYMBOL_BITS;
/// A cell that belongs to no row.
pub const VACANT: u32 = ROW_WIDTH - 1;

const SYMBOL_BITS: u32 = 9;

/// Encodes one cell. The value has 23 bits.
pub const fn cell(symbol: u32, value: u32) -> u32 {
    value << SYMBOL_BITS | symbol
}

/// Something that a scope may make use of. Its letter is a name that the automaton then matches;
/// no path or peer is spelled so.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Feature {
    /// Some entry grants `create`.
    Create = b'c',
    /// Some entry grants connecting to a host by its name.
    HostNames = b'n',
    /// The session is a rehearsal, whose other connections go to the relay's stand-in.
    Rehearsal = b'r',
}

/// A compiled scope, wherever its cells are kept. `None` always means that a read failed.
pub trait Table {
    /// The cell at `index`.
    fn cell(&self, index: u32) -> Option<u32>;

    /// What the row of `state` holds for `symbol`, if anything.
    #[inline(always)]
    fn entry(&self, state: u32, symbol: u32) -> Option<Option<u32>> {
        let cell = self.cell(state.wrapping_add(symbol))?;
        Some((cell % ROW_WIDTH == symbol).then_some(cell >> SYMBOL_BITS))
    }

    /// The state after one more byte.
    #[inline(always)]
    fn step(&self, state: u32, byte: u8) -> Option<u32> {
        match self.entry(state, byte.into())? {
            Some(next) => Some(next),
            None => self.entry(state, OTHERWISE)?,
        }
    }

    /// What the receipt says about the name that led to `state`.
    #[inline(always)]
    fn verdict(&self, state: u32) -> Option<Verdict> {
        Some(Verdict(self.entry(state, VERDICT)?.unwrap_or(0)))
    }

    /// Whether the scope makes use of `feature`.
    #[inline(always)]
    fn has(&self, feature: Feature) -> bool {
        let verdict = self.step(START, feature as u8).and_then(|state| self.verdict(state));
        verdict.is_some_and(|verdict| verdict.grants(Operation::Read))
    }

    /// Whether [`Verdict::carries_to`] is known to hold for every name below a directory that is
    /// renamed from the name that led to `old` to the name that led to `new`.
    #[inline(always)]
    fn carries_contents(&self, old: u32, new: u32) -> Option<bool> {
        let (old, new) = (self.step(old, b'/')?, self.step(new, b'/')?);
        if old == new {
            return Some(true);
        }
        match self.entry(new, MOVE_CLASS)? {
            Some(class) => Some(self.entry(old, MOVES_TO + class)?.is_some()),
            None => Some(false),
        }
    }
}

impl Table for [u32] {
    fn cell(&self, index: u32) -> Option<u32> {
        self.get(index as usize).copied()
    }
}
