//! Strict JSON, and its canonical form (RFC 8785).
//!
//! Two readers must never see different things in one signed text, so whatever parsers disagree
//! about is refused: duplicate keys, lone surrogates, and integers that a double cannot hold.

use std::fmt;

use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

use crate::digest::Digest;
use crate::text::excerpt;

/// The longest text, in bytes.
pub const MAX_BYTES: usize = 8 << 20;
/// The deepest nesting of arrays and objects.
pub const MAX_DEPTH: usize = 32;

/// The most values. An object takes as much memory as eight, and counts as that.
pub const MAX_VALUES: usize = 500_000;

/// Text that is not strict JSON.
#[derive(Debug, thiserror::Error)]
pub enum JsonError {
    /// Longer than [`MAX_BYTES`].
    #[error("it is larger than the limit of {} MiB", MAX_BYTES >> 20)]
    TooLarge,
    /// Deeper than [`MAX_DEPTH`].
    #[error("it is nested deeper than the limit of {0} levels")]
    TooDeep(usize),
    /// More than [`MAX_VALUES`].
    #[error("it has more than the limit of {MAX_VALUES} values")]
    TooManyValues,
    /// An integer past 2^53.
    #[error("the integer {0} is past 2^53, where JSON readers disagree; write it as a string")]
    IntegerTooLarge(String),
    /// Anything else.
    #[error("it is not valid JSON: {0}")]
    Syntax(#[from] serde_json::Error),
}

/// For an optional member of something that is hashed. A `null` would be dropped when that is written
/// again, which would change the hash.
pub(crate) fn not_null<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

/// Parses strictly.
pub fn parse(text: &str) -> Result<Value, JsonError> {
    if text.len() > MAX_BYTES {
        return Err(JsonError::TooLarge);
    }
    parse_any_length(text)
}

/// Parses strictly text whose length the caller has limited.
pub fn parse_any_length(text: &str) -> Result<Value, JsonError> {
    parse_to_depth(text, MAX_DEPTH)
}

/// The same with another limit on nesting.
pub(crate) fn parse_to_depth(text: &str, max_depth: usize) -> Result<Value, JsonError> {
    check_limits(text, max_depth)?;
    Ok(serde_json::from_str::<Unique>(text)?.0)
}

/// The canonical form.
pub fn canonical(value: &Value) -> String {
    // `serde_jcs` is slow, and each log entry needs several canonical forms.
    let written =
        if is_plain(value) { serde_json::to_string(value) } else { serde_jcs::to_string(value) };
    written.expect("a `Value` has only string keys and finite numbers")
}

/// Whether the compact form is canonical as it is: keys are ASCII and in order, and numbers are
/// integers that a double can hold.
fn is_plain(value: &Value) -> bool {
    match value {
        Value::Number(number) => {
            number.as_i64().is_some_and(|integer| integer.unsigned_abs() <= 1 << 53)
        }
        Value::Array(elements) => elements.iter().all(is_plain),
        Value::Object(members) => {
            members.keys().is_sorted()
                && members.iter().all(|(key, member)| key.is_ascii() && is_plain(member))
        }
        _ => true,
    }
}

/// The digest of the canonical form.
pub fn digest(value: &Value) -> Digest {
    Digest::of(canonical(value))
}

/// One of this project's own structures as a value.
pub fn value(structure: impl Serialize) -> Value {
    serde_json::to_value(structure).expect("our structures have only string keys")
}

/// `serde_json` turns a very long integer into a float, so integers are checked in the text.
fn check_limits(text: &str, max_depth: usize) -> Result<(), JsonError> {
    let bytes = text.as_bytes();
    let (mut at, mut depth, mut values) = (0, 0_usize, 0);
    while let Some(&byte) = bytes.get(at) {
        let start = at;
        at += 1;
        values += match byte {
            b'{' => 8,
            b'[' | b',' => 1,
            _ => 0,
        };
        match byte {
            _ if values > MAX_VALUES => return Err(JsonError::TooManyValues),
            b'[' | b'{' if depth == max_depth => return Err(JsonError::TooDeep(max_depth)),
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            b'"' => {
                while let Some(&inner) = bytes.get(at).filter(|&&inner| inner != b'"') {
                    at += if inner == b'\\' { 2 } else { 1 };
                }
                at += 1;
            }
            b'0'..=b'9' => {
                while matches!(bytes.get(at), Some(b'0'..=b'9' | b'.' | b'e' | b'E' | b'+' | b'-'))
                {
                    at += 1;
                }
                let number = &text[start..at];
                let is_integer = number.bytes().all(|digit| digit.is_ascii_digit());
                let is_too_large = if is_integer {
                    !number.parse().is_ok_and(|integer: u64| integer <= 1 << 53)
                } else {
                    // The canonical form writes these out as integers.
                    number.parse().is_ok_and(|float: f64| float > 2_f64.powi(53) && float < 1e21)
                };
                if is_too_large {
                    return Err(JsonError::IntegerTooLarge(excerpt(number)));
                }
            }
            _ => {}
        }
    }
    Ok(())
}

/// A value in which no object repeats a key.
struct Unique(Value);

impl<'de> Deserialize<'de> for Unique {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(UniqueVisitor).map(Self)
    }
}

struct UniqueVisitor;

macro_rules! visit_scalars {
    ($($method:ident($kind:ty),)*) => {$(
        fn $method<E: de::Error>(self, scalar: $kind) -> Result<Value, E> {
            Ok(scalar.into())
        }
    )*};
}

impl<'de> Visitor<'de> for UniqueVisitor {
    type Value = Value;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a JSON value")
    }

    visit_scalars! {
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str),
    }

    fn visit_unit<E: de::Error>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let mut array = Vec::new();
        while let Some(Unique(item)) = items.next_element()? {
            array.push(item);
        }
        Ok(Value::Array(array))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Value, A::Error> {
        let mut object = Map::new();
        while let Some(key) = members.next_key::<String>()? {
            if object.contains_key(&key) {
                let key = excerpt(&key);
                return Err(de::Error::custom(format_args!("the key `{key}` appears twice")));
            }
            object.insert(key, members.next_value::<Unique>()?.0);
        }
        Ok(Value::Object(object))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(text: &str) -> String {
        parse(text).unwrap_err().to_string()
    }

    #[test]
    fn duplicate_keys_are_refused_however_they_are_spelled() {
        assert!(error(r#"[{"a":1,"\u0061":2}]"#).contains("`a` appears twice"));
    }

    #[test]
    fn lone_surrogates_are_refused() {
        for text in [r#""\ud800""#, r#""\udc00x""#, r#"{"\ud800":1}"#] {
            assert!(matches!(parse(text), Err(JsonError::Syntax(_))), "{text}");
        }
    }

    #[test]
    fn integers_stop_at_two_to_the_53rd() {
        let fine = r#"[9007199254740992,-9007199254740992,1e+30,"\"99999999999999999999"]"#;
        assert_eq!(canonical(&parse(fine).unwrap()), fine);
        for text in
            ["9007199254740993", "[-9007199254740993]", "1e20", "100000000000000000000000000"]
        {
            assert!(error(text).contains("past 2^53"), "{text}");
        }
    }

    fn random_value(random: &mut fastrand::Rng, depth: u32) -> Value {
        let text = |random: &mut fastrand::Rng| -> String {
            let limit = *random.choice(&['\u{7f}', '\u{7f}', '\u{2fff}', char::MAX]).unwrap();
            (0..random.u8(..4)).map(|_| random.char(..=limit)).collect()
        };
        match random.u8(..if depth == 0 { 4 } else { 8 }) {
            0 => (random.i64(..) >> random.u8(..64)).into(),
            1 => (f64::from(random.i8(..)) / 4.0).into(),
            2 => random.bool().then(|| random.bool()).into(),
            3 => text(random).into(),
            4 => (0..random.u8(..3)).map(|_| random_value(random, depth - 1)).collect(),
            _ => (0..random.u8(..4))
                .map(|_| (text(random), random_value(random, depth - 1)))
                .collect(),
        }
    }

    #[test]
    fn the_quick_way_to_the_canonical_form_agrees_with_the_thorough_one() {
        let (mut random, mut plain) = (fastrand::Rng::with_seed(8785), 0);
        for _ in 0..20_000 {
            let value = random_value(&mut random, 2);
            assert_eq!(canonical(&value), serde_jcs::to_string(&value).unwrap());
            plain += u32::from(is_plain(&value) && value.is_object());
        }
        assert!(plain > 2000, "{plain}");
    }

    #[test]
    fn size_and_depth_are_limited() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert!(parse(&nested(MAX_DEPTH)).is_ok());
        assert!(error(&nested(MAX_DEPTH + 1)).contains("32 levels"));
        assert!(
            error(&format!("[{}0]", "{},".repeat(MAX_VALUES / 9 + 1))).contains("500000 values")
        );
        assert!(error(&" ".repeat(MAX_BYTES + 1)).contains("8 MiB"));
    }
}
