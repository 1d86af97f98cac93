//! Field offsets and function arities from the kernel's description of its own types.
//!
//! Aya parses BTF too, but does not expose the members of a structure.

use anyhow::{Context as _, Result, ensure};
use drp_common::layout::{Offsets, PATHS};

const STRUCT: u32 = 4;
const UNION: u32 = 5;
const QUALIFIERS: [u32; 5] = [8, 9, 10, 11, 18];
const FUNC: u32 = 12;

struct Type<'a> {
    name: u32,
    kind: u32,
    /// How many members, parameters or variants there are.
    count: usize,
    /// The type that this one refers to, for the kinds that do.
    target: u32,
    extra: &'a [[u8; 4]],
}

pub struct Types<'a> {
    /// The type with id `n` is at `n - 1`.
    types: Vec<Type<'a>>,
    strings: &'a [u8],
}

impl<'a> Types<'a> {
    pub fn parse(btf: &'a [u8]) -> Result<Self> {
        ensure!(
            btf.starts_with(&0xeb9f_u16.to_ne_bytes()),
            "the kernel's BTF has an unknown header"
        );
        Self::read(btf)
            .context("the kernel's BTF is cut off, or has a kind of type that is not known")
    }

    fn read(btf: &'a [u8]) -> Option<Self> {
        let header = |word: usize| Some(u32::from_ne_bytes(*btf.as_chunks().0.get(word)?) as usize);
        let section = |word: usize| btf.get(header(1)? + header(word)?..)?.get(..header(word + 1)?);
        let (mut words, _) = section(2)?.as_chunks();
        let mut types = Vec::new();
        while let Some((head, rest)) = words.split_first_chunk::<3>() {
            let [name, info, target] = head.map(u32::from_ne_bytes);
            let (kind, count) = (info >> 24 & 0x1f, info as usize & 0xffff);
            let extra_words = match kind {
                2 | 7..=12 | 16 | 18 => 0,
                1 | 14 | 17 => 1,
                3 => 3,
                6 | 13 => 2 * count,
                STRUCT | UNION | 15 | 19 => 3 * count,
                _ => return None,
            };
            let extra;
            (extra, words) = rest.split_at_checked(extra_words)?;
            types.push(Type { name, kind, count, target, extra });
        }
        Some(Self { types, strings: section(4)? })
    }

    /// The offset of every field that the hooks read.
    pub fn offsets(&self) -> Result<Offsets> {
        let mut offsets: Offsets = [0; PATHS.len()];
        for (offset, paths) in offsets.iter_mut().zip(PATHS) {
            *offset = paths.iter().find_map(|path| self.offset(path)).with_context(|| {
                format!(
                    "this kernel has no field `{}`; use a kernel that docs/operations.md lists",
                    paths[0]
                )
            })?;
        }
        Ok(offsets)
    }

    /// How many arguments a function takes, if the kernel has it.
    pub fn arity(&self, function: &str) -> Option<usize> {
        Some(self.by_id(self.named(FUNC, function).next()?.target)?.count)
    }

    /// The offset of `structure.member.member`.
    fn offset(&self, path: &str) -> Option<u32> {
        let mut names = path.split('.');
        self.named(STRUCT, names.next()?).find_map(|structure| {
            let descend = |(offset, outer): (u32, &Type<'_>), name: &str| {
                self.member(outer, name).map(|(further, inner)| (offset + further, inner))
            };
            names.clone().try_fold((0, structure), descend).map(|(offset, _)| offset)
        })
    }

    /// A member's offset and type, looking inside members that have no name.
    fn member(&self, outer: &Type<'_>, wanted: &str) -> Option<(u32, &Type<'a>)> {
        let members = matches!(outer.kind, STRUCT | UNION).then_some(outer.extra)?;
        members.as_chunks::<3>().0.iter().find_map(|member| {
            let [name, id, bits] = member.map(u32::from_ne_bytes);
            let (offset, inner) = ((bits & 0x00ff_ffff) / 8, self.unqualified(id)?);
            match name {
                0 => self.member(inner, wanted).map(|(further, found)| (offset + further, found)),
                // The top byte is the width of a bit field, which has no offset in bytes.
                _ => (self.is_called(name, wanted) && bits >> 24 == 0).then_some((offset, inner)),
            }
        })
    }

    fn named(&self, kind: u32, name: &str) -> impl Iterator<Item = &Type<'a>> {
        self.types
            .iter()
            .filter(move |found| found.kind == kind && self.is_called(found.name, name))
    }

    fn is_called(&self, name: u32, wanted: &str) -> bool {
        let rest =
            self.strings.get(name as usize..).and_then(|name| name.strip_prefix(wanted.as_bytes()));
        matches!(rest, Some([0, ..]))
    }

    fn by_id(&self, id: u32) -> Option<&Type<'a>> {
        self.types.get((id as usize).checked_sub(1)?)
    }

    fn unqualified(&self, id: u32) -> Option<&Type<'a>> {
        let found = self.by_id(id)?;
        if QUALIFIERS.contains(&found.kind) { self.unqualified(found.target) } else { Some(found) }
    }
}
