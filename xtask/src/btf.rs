//! LLVM writes BTF's forward declarations in the order of their addresses in its own memory, which
//! differs from run to run. Sorting them makes the object reproducible.

use anyhow::{Context as _, Result};

/// The magic number, version and header length. `.BTF.ext` has a longer header.
const HEADER: [u8; 8] = [0x9f, 0xeb, 1, 0, 24, 0, 0, 0];
const FORWARD: u32 = 7;
/// Pointers, typedefs and qualifiers, which alone can refer to a forward declaration.
const REFERRING: [u32; 6] = [2, 8, 9, 10, 11, 18];

pub fn sort_forward_declarations(object: &mut [u8]) -> Result<()> {
    let start = object
        .windows(HEADER.len())
        .position(|bytes| bytes == HEADER)
        .context("the object has no BTF")?;
    let words = object[start..].as_chunks_mut::<4>().0;
    let word = |words: &[[u8; 4]], at: usize| u32::from_le_bytes(words[at]);
    let mut at = 6 + word(words, 2) as usize / 4;
    let (end, mut types) = (at + word(words, 3) as usize / 4, Vec::new());
    while at < end {
        let (kind, members) =
            (word(words, at + 1) >> 24 & 0x1f, word(words, at + 1) as u16 as usize);
        types.push((kind, at));
        at += 3 + match kind {
            1 | 14 | 17 => 1,
            3 => 3,
            4 | 5 | 15 | 19 => 3 * members,
            6 | 13 => 2 * members,
            _ => 0,
        };
    }

    // Each with its id, which counts from 1.
    let places = Vec::from_iter((1_u32..).zip(&types).filter(|(_, (kind, _))| *kind == FORWARD));
    let mut sorted =
        Vec::from_iter(places.iter().map(|&(id, &(_, at))| ([words[at], words[at + 1]], id)));
    sorted.sort();
    for &(_, at) in types.iter().filter(|(kind, _)| REFERRING.contains(kind)) {
        if let Some(rank) = sorted.iter().position(|&(_, id)| id == word(words, at + 2)) {
            words[at + 2] = places[rank].0.to_le_bytes();
        }
    }
    for ((_, (_, at)), (declaration, _)) in places.into_iter().zip(sorted) {
        words[*at..][..2].copy_from_slice(&declaration);
    }
    Ok(())
}
