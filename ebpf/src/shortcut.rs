//! The part of a walk that lies on the leaf's own mount, with plain loads in place of helpers.
//!
//! It stops at anything unusual, and [`resolve`](crate::resolve) goes on from there.

use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use drp_common::PATH_MAX;
use drp_common::layout::Field;

use crate::kernel::{Address, Flow, Typed, offset, opaque, repeat, store_word};
use crate::name::{Buffer, NAME_MAX};

/// Where a `struct dentry` has these in the usual builds. A constant offset is part of its load.
const SEQUENCE: u64 = 4;
const PARENT: u64 = 24;
const NAME: u64 = 32;
const INLINE: u64 = 56;

/// The longest name that is copied as two words.
const SHORT: usize = 16;

struct Climb<'a> {
    name: &'a mut Buffer,
    dentry: Typed,
    mount_root: Address,
    root: Address,
}

/// Puts the names of `dentry` and its ancestors before those in the buffer, and returns the first
/// entry that it has not.
#[inline(always)]
pub fn climb(name: &mut Buffer, dentry: Typed, mount_root: Address, root: Address) -> Typed {
    let mut climb = Climb { name, dentry, mount_root, root };
    if offset(Field::DentrySeq) == SEQUENCE
        && offset(Field::DentryParent) == PARENT
        && offset(Field::DentryName) == NAME
        && offset(Field::DentryInline) == INLINE
    {
        repeat(PATH_MAX as u32, &mut climb, climb_some);
    }
    climb.dentry
}

/// Takes up to eight short names, and then one of any length. The first loop calls no helper, and
/// so keeps all that it needs in registers.
extern "C" fn climb_some(_: u32, climb: &mut &mut Climb<'_>) -> Flow {
    let Climb { dentry, mount_root, root, .. } = **climb;
    let bytes = climb.name.bytes.as_mut_ptr();
    let is_top = |dentry: Typed| dentry.address() == mount_root || dentry.address() == root;
    let mut at = Position { dentry, start: climb.name.start as usize };
    for _ in 0..8 {
        // SAFETY: these are the buffer's bytes.
        if is_top(at.dentry) || unsafe { at.prepend::<SHORT>(bytes) }.is_none() {
            break;
        }
    }
    // SAFETY: as above.
    let goes_on = !is_top(at.dentry) && unsafe { at.prepend::<NAME_MAX>(bytes) }.is_some();
    (climb.dentry, climb.name.start) = (at.dentry, at.start as u32);
    if goes_on { Flow::Continue } else { Flow::Break }
}

/// The entry whose name is to go before `start`.
struct Position {
    dentry: Typed,
    start: usize,
}

impl Position {
    /// Writes a slash and the name, if that has at most `LONGEST` bytes, and moves to the parent.
    /// It may overwrite what comes before the slash.
    ///
    /// # Safety
    ///
    /// `bytes` must be those of a [`Buffer`].
    #[inline(always)]
    unsafe fn prepend<const LONGEST: usize>(&mut self, bytes: *mut u8) -> Option<()> {
        let dentry = self.dentry;
        let sequence: u32 = dentry.load_at(SEQUENCE);
        let length = dentry.load_at::<u32>(NAME + 4) as usize;
        let word_before = opaque(self.start.wrapping_sub(length + 9));
        if length > LONGEST || word_before >= PATH_MAX - 8 {
            return None;
        }
        // SAFETY: a word fits before the slash, and the longest name after it. The helper checks
        // its source.
        unsafe {
            let (slash, text) = (bytes.add(word_before + 8), dentry.load_at::<u64>(NAME + 8));
            if LONGEST > SHORT {
                let copied = bpf_probe_read_kernel(slash.add(1).cast(), length as u32, text as _);
                (copied == 0).then_some(())?;
            } else {
                (text == opaque(dentry.address().0 as usize) as u64 + INLINE).then_some(())?;
                let (first, last) = (dentry.load_at::<u64>(INLINE), slash.add(length).sub(7));
                let unused_bits = length.wrapping_neg() % 8 * 8;
                if length <= 8 {
                    store_word(last, first << unused_bits);
                } else {
                    store_word(last, dentry.load_at::<u64>(INLINE + 8) << unused_bits);
                    store_word(slash.add(1), first);
                }
            }
            *slash = b'/';
        }
        let parent: Typed = dentry.load_at(PARENT);
        // An odd count, or another, means a rename.
        (dentry.load_at::<u32>(SEQUENCE) == sequence & !1 && parent != dentry).then_some(())?;
        *self = Self { dentry: parent, start: word_before + 8 };
        Some(())
    }
}
