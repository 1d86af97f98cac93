//! The kernel's description of its own types (BTF): where fields are, and what functions take.
//!
//! Aya parses BTF too, but does not expose the members of a structure. Types are described in the
//! notation of [`drp_common::layout`].

use std::collections::HashMap;

use anyhow::{Context as _, Result, ensure};

const INTEGER: u32 = 1;
const POINTER: u32 = 2;
const ARRAY: u32 = 3;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const ENUM: u32 = 6;
const FORWARD: u32 = 7;
const QUALIFIERS: [u32; 5] = [8, 9, 10, 11, 18];
const FUNCTION: u32 = 12;
const PROTOTYPE: u32 = 13;
const ENUM64: u32 = 19;

struct Type<'a> {
    name: u32,
    kind: u32,
    /// The type that this one refers to or, for the kinds that refer to none, its size.
    target: u32,
    /// Its members, parameters or variants.
    extra: &'a [[u8; 4]],
}

#[derive(Default)]
pub struct Types<'a> {
    /// The type with id `n` is at `n - 1`.
    types: Vec<Type<'a>>,
    /// The kernel's strings, and then those of a module. Offsets run on from one to the next.
    strings: Vec<&'a [u8]>,
    /// The ids of structures and functions, by kind and name. Two structures can share a name.
    named: HashMap<(u32, &'a [u8]), Vec<u32>>,
}

/// A member of a structure.
#[derive(Debug, PartialEq, Eq)]
pub struct Member {
    pub offset: u32,
    pub description: String,
}

/// A function's result and parameters.
#[derive(Debug, PartialEq, Eq)]
pub struct Prototype {
    pub result: String,
    pub parameters: Vec<String>,
}

impl<'a> Types<'a> {
    /// `files` are the kernel's BTF and perhaps that of one module, which continues it.
    pub fn parse(files: &[&'a [u8]]) -> Result<Self> {
        let mut types = Self::default();
        for file in files {
            ensure!(file.starts_with(&0xeb9f_u16.to_ne_bytes()), "its BTF has an unknown header");
            types.add(file).context("its BTF is cut off, or has an unknown kind of type")?;
        }
        Ok(types)
    }

    fn add(&mut self, btf: &'a [u8]) -> Option<()> {
        let header = |word: usize| Some(u32::from_ne_bytes(*btf.as_chunks().0.get(word)?) as usize);
        let section = |word: usize| btf.get(header(1)? + header(word)?..)?.get(..header(word + 1)?);
        self.strings.push(section(4)?);
        let (mut words, _) = section(2)?.as_chunks();
        while let Some((head, rest)) = words.split_first_chunk::<3>() {
            let [name, info, target] = head.map(u32::from_ne_bytes);
            let (kind, count) = (info >> 24 & 0x7f, info as usize & 0xff_ffff);
            let extra_words = match kind {
                POINTER | FORWARD..=FUNCTION | 16 | 18 => 0,
                INTEGER | 14 | 17 => 1,
                ARRAY => 3,
                ENUM | PROTOTYPE => 2 * count,
                STRUCT | UNION | 15 | ENUM64 => 3 * count,
                _ => return None,
            };
            let extra;
            (extra, words) = rest.split_at_checked(extra_words)?;
            self.types.push(Type { name, kind, target, extra });
            if matches!(kind, STRUCT | FUNCTION) {
                let (key, id) = ((kind, self.string(name)), self.types.len() as u32);
                self.named.entry(key).or_default().push(id);
            }
        }
        Some(())
    }

    pub fn prototype(&self, function: &str) -> Option<Prototype> {
        let prototype = self.by_id(self.by_id(self.ids(FUNCTION, function).next()?)?.target)?;
        let parameters = prototype.extra.as_chunks::<2>().0.iter();
        Some(Prototype {
            result: self.describe(prototype.target),
            parameters: parameters.map(|[_, id]| self.describe(u32::from_ne_bytes(*id))).collect(),
        })
    }

    pub fn size_of(&self, structure: &str) -> Option<u32> {
        Some(self.by_id(self.ids(STRUCT, structure).next()?)?.target)
    }

    /// What `structure.member.member` is, counted from the start of the structure.
    pub fn member(&self, path: &str) -> Option<Member> {
        let mut names = path.split('.');
        self.ids(STRUCT, names.next()?).find_map(|structure| {
            let descend = |(offset, outer): (u32, u32), name: &str| {
                self.find(outer, name).map(|(further, inner)| (offset + further, inner))
            };
            let (offset, id) = names.clone().try_fold((0, structure), descend)?;
            Some(Member { offset, description: self.describe(id) })
        })
    }

    /// A member's offset and type, looking inside members that have no name.
    fn find(&self, outer: u32, wanted: &str) -> Option<(u32, u32)> {
        let outer = self.unqualified(outer).filter(|outer| matches!(outer.kind, STRUCT | UNION))?;
        outer.extra.as_chunks::<3>().0.iter().find_map(|member| {
            let [name, id, bits] = member.map(u32::from_ne_bytes);
            let offset = (bits & 0x00ff_ffff) / 8;
            match name {
                0 => self.find(id, wanted).map(|(further, found)| (offset + further, found)),
                // The top byte is the width of a bit field, which has no offset in bytes.
                _ => (self.string(name) == wanted.as_bytes() && bits >> 24 == 0)
                    .then_some((offset, id)),
            }
        })
    }

    fn describe(&self, id: u32) -> String {
        let Some(found) = self.unqualified(id) else { return "void".to_owned() };
        match (found.kind, found.extra) {
            (INTEGER | ENUM | ENUM64, _) => format!("u{}", found.target.saturating_mul(8)),
            (POINTER, _) => format!("*{}", self.describe(found.target)),
            (ARRAY, [element, ..]) => format!("[{}]", self.describe(u32::from_ne_bytes(*element))),
            (STRUCT | UNION | FORWARD, _) if found.name != 0 => {
                String::from_utf8_lossy(self.string(found.name)).into_owned()
            }
            _ => "unnamed".to_owned(),
        }
    }

    fn ids(&self, kind: u32, name: &str) -> impl Iterator<Item = u32> + use<> {
        let named: &HashMap<(u32, &[u8]), Vec<u32>> = &self.named;
        named.get(&(kind, name.as_bytes())).cloned().unwrap_or_default().into_iter()
    }

    fn string(&self, offset: u32) -> &'a [u8] {
        let mut offset = offset as usize;
        for &section in &self.strings {
            match offset.checked_sub(section.len()) {
                Some(further) => offset = further,
                None => {
                    return section[offset..].split(|&byte| byte == 0).next().unwrap_or_default();
                }
            }
        }
        &[]
    }

    fn by_id(&self, id: u32) -> Option<&Type<'a>> {
        self.types.get((id as usize).checked_sub(1)?)
    }

    fn unqualified(&self, id: u32) -> Option<&Type<'a>> {
        let found = self.by_id(id)?;
        if QUALIFIERS.contains(&found.kind) { self.unqualified(found.target) } else { Some(found) }
    }
}

/// Writes BTF for tests.
#[cfg(test)]
#[derive(Default)]
pub struct Writer {
    words: Vec<u32>,
    strings: Vec<u8>,
    count: u32,
}

#[cfg(test)]
impl Writer {
    fn name(&mut self, name: &str) -> u32 {
        if self.strings.is_empty() {
            self.strings.push(0);
        }
        let offset = if name.is_empty() { 0 } else { self.strings.len() as u32 };
        self.strings.extend(name.bytes().chain([0]));
        offset
    }

    fn add(&mut self, name: &str, kind: u32, count: usize, target: u32, extra: &[u32]) -> u32 {
        let name = self.name(name);
        self.words.extend([name, kind << 24 | count as u32, target].iter().chain(extra));
        self.count += 1;
        self.count
    }

    /// The type with this description, behind a typedef.
    pub fn described(&mut self, description: &str) -> u32 {
        let id = match (
            description.strip_prefix('*'),
            description.strip_prefix('u').map(str::parse::<u32>),
        ) {
            _ if description == "void" => 0,
            (Some(pointee), _) => {
                let pointee = self.described(pointee);
                self.add("", POINTER, 0, pointee, &[])
            }
            (_, Some(Ok(bits))) => self.add("int", INTEGER, 0, bits / 8, &[bits]),
            _ => self.add(description, FORWARD, 0, 0, &[]),
        };
        self.add("alias", QUALIFIERS[0], 0, id, &[])
    }

    /// Members are a name, a type and an offset in bytes.
    pub fn structure(&mut self, name: &str, members: &[(&str, u32, u32)]) -> u32 {
        let extra =
            members.iter().flat_map(|&(name, id, offset)| [self.name(name), id, 8 * offset]);
        let extra = Vec::from_iter(extra);
        self.add(name, STRUCT, members.len(), 0, &extra)
    }

    pub fn function(&mut self, name: &str, result: &str, parameters: &[&str]) {
        let extra = Vec::from_iter(parameters.iter().flat_map(|one| [0, self.described(one)]));
        let result = self.described(result);
        let prototype = self.add("", PROTOTYPE, parameters.len(), result, &extra);
        self.add(name, FUNCTION, 0, prototype, &[]);
    }

    pub fn finish(self) -> Vec<u8> {
        let length = 4 * self.words.len() as u32;
        let header = [0x0001_eb9f, 24, 0, length, length, self.strings.len() as u32];
        header
            .iter()
            .chain(&self.words)
            .flat_map(|word| word.to_ne_bytes())
            .chain(self.strings)
            .collect()
    }
}
