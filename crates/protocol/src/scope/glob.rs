//! Path patterns. `*` stays inside one component; `**` is zero or more components.

use std::fmt::{self, Write as _};
use std::str::FromStr;

use drp_common::PATH_MAX;

use super::{SyntaxError, syntax};
use crate::text::is_deceptive;

/// One component of a pattern.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Component {
    /// `**`.
    AnyDepth,
    /// Literal pieces with a `*` between each two.
    Name(Vec<Vec<u8>>),
}

/// An absolute path pattern.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Glob(pub Vec<Component>);

impl Glob {
    /// The pattern that matches only this absolute path.
    pub fn literal(path: &[u8]) -> Self {
        Self(names(path).map(|name| Component::Name(vec![name.to_vec()])).collect())
    }

    /// This pattern and everything below it.
    pub fn and_below(mut self) -> Self {
        if self.0.last() != Some(&Component::AnyDepth) {
            self.0.push(Component::AnyDepth);
        }
        self
    }

    /// The one path that the pattern matches, as a sequence of `/name`, if it has no wildcard.
    pub fn as_path(&self) -> Option<Vec<u8>> {
        let mut path = Vec::new();
        for component in &self.0 {
            let Component::Name(pieces) = component else { return None };
            let [name] = pieces.as_slice() else { return None };
            path.push(b'/');
            path.extend(name);
        }
        Some(path)
    }

    /// Whether the pattern matches `path`. Decisions come from the automaton; this finds the rule
    /// behind one, and is what the automaton is tested against.
    pub fn matches(&self, path: &[u8]) -> bool {
        let names: Vec<&[u8]> = names(path).collect();
        // `reachable[n]`: the components so far can match the first `n` names.
        let mut reachable = vec![false; names.len() + 1];
        reachable[0] = true;
        for component in &self.0 {
            let Some(first) = reachable.iter().position(|&reached| reached) else { return false };
            match component {
                Component::AnyDepth => reachable[first..].fill(true),
                Component::Name(pieces) => {
                    for (index, name) in names.iter().enumerate().rev() {
                        reachable[index + 1] = reachable[index] && name_matches(pieces, name);
                    }
                    reachable[0] = false;
                }
            }
        }
        reachable[names.len()]
    }
}

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

fn name_matches(pieces: &[Vec<u8>], name: &[u8]) -> bool {
    let [first, middle @ .., last] = pieces else {
        return pieces.first().is_some_and(|only| only == name);
    };
    let inside = name.strip_prefix(&first[..]).and_then(|rest| rest.strip_suffix(&last[..]));
    let after_each = |rest: &[u8]| {
        middle.iter().try_fold(0, |from, piece| {
            (from..=rest.len()).find(|&at| rest[at..].starts_with(piece)).map(|at| at + piece.len())
        })
    };
    inside.and_then(after_each).is_some()
}

impl FromStr for Glob {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let Some(relative) = text.strip_prefix('/') else {
            return syntax("the path must be absolute, as in `file:///srv/app/**`");
        };
        if text.len() > 4 * PATH_MAX {
            return syntax(format!("the path is longer than the limit of {PATH_MAX} bytes"));
        }
        if relative.is_empty() {
            return Ok(Self::default());
        }
        relative.split('/').map(component).collect::<Result<_, _>>().map(Self)
    }
}

fn component(text: &str) -> Result<Component, SyntaxError> {
    if text == "**" {
        return Ok(Component::AnyDepth);
    }
    if text.contains("**") {
        return syntax("`**` must be a whole component; write `**/*name`, or one `*`");
    }
    let pieces: Vec<Vec<u8>> = text.split('*').map(decode).collect::<Result<_, _>>()?;
    match pieces.as_slice() {
        [name] if name.is_empty() => {
            syntax("it has a doubled or final slash; for a tree write `/**`")
        }
        [name] if name == b"." || name == b".." => syntax("`.` and `..` must be resolved first"),
        _ => Ok(Component::Name(pieces)),
    }
}

fn decode(text: &str) -> Result<Vec<u8>, SyntaxError> {
    let mut bytes = Vec::with_capacity(text.len());
    let mut rest = text.as_bytes();
    while let [byte, after @ ..] = rest {
        rest = after;
        if *byte == b' ' || byte.is_ascii_control() {
            return syntax(format!("write the byte 0x{byte:02X} in a path as `%{byte:02X}`"));
        }
        if *byte != b'%' {
            bytes.push(*byte);
            continue;
        }
        let mut decoded = [0];
        match after.split_at_checked(2) {
            Some((digits, after)) if hex::decode_to_slice(digits, &mut decoded).is_ok() => {
                rest = after
            }
            _ => {
                return syntax(
                    "`%` must be followed by two hex digits; write a literal one as `%25`",
                );
            }
        }
        if matches!(decoded, [0 | b'/']) {
            return syntax("no name can hold `%00` or `%2F`");
        }
        bytes.extend(decoded);
    }
    Ok(bytes)
}

/// A path as it is written in an entry. The result is safe to print.
pub fn encode_path(path: &[u8]) -> String {
    let mut text = String::with_capacity(path.len());
    let escape = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "%{byte:02X}");
        }
    };
    for chunk in path.utf8_chunks() {
        for character in chunk.valid().chars() {
            if matches!(character, '%' | '*')
                || character.is_whitespace()
                || is_deceptive(character)
            {
                escape(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(character);
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

impl fmt::Display for Glob {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return formatter.write_str("/");
        }
        self.0.iter().try_for_each(|component| match component {
            Component::AnyDepth => formatter.write_str("/**"),
            Component::Name(pieces) => {
                let pieces: Vec<String> = pieces.iter().map(|piece| encode_path(piece)).collect();
                write!(formatter, "/{}", pieces.join("*"))
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_have_their_documented_reach() {
        for (pattern, path, expected) in [
            ("/usr/**", "/usr", true),
            ("/usr/**", "/usr/a/b", true),
            ("/usr/**", "/usr2", false),
            ("/usr/*", "/usr", false),
            ("/usr/*", "/usr/.hidden", true),
            ("/usr/*", "/usr/a/b", false),
            ("/**/.env", "/.env", true),
            ("/**/.env", "/a/x.env", false),
            ("/a*b*a", "/aba", true),
            ("/a*a", "/a", false),
            ("/**", "/", true),
            ("/", "/a", false),
            ("/%2A", "/a", false),
        ] {
            let glob: Glob = pattern.parse().unwrap();
            assert_eq!(glob.matches(path.as_bytes()), expected, "{pattern} on {path}");
        }
    }

    #[test]
    fn any_name_survives_being_written_and_read() {
        let path = b"/a b/100%/*/\n\xff/caf\xc3\xa9:\xe2\x80\xae";
        let text = Glob::literal(path).to_string();
        assert_eq!(text, "/a%20b/100%25/%2A/%0A%FF/café:%E2%80%AE");
        assert_eq!(text.parse::<Glob>().unwrap().as_path().unwrap(), path);
    }

    #[test]
    fn a_pattern_that_could_never_match_is_refused() {
        for text in ["a", "/a/", "//a", "/a/../b", "/%2E", "/a**", "/a b", "/%2", "/%2F", "/%00"] {
            assert!(text.parse::<Glob>().is_err(), "{text}");
        }
    }
}
