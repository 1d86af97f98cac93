//! The JSON that EP signs: strict, and with no number but safe integers.

use serde::{Deserialize as _, Deserializer};
use serde_json::Value;

use crate::digest::Digest;
use crate::json;

const MAX_DEPTH: usize = 64;
const MAX_INTEGER: f64 = ((1_u64 << 53) - 1) as f64;

/// Parses text whose length the caller has limited.
pub fn parse(text: &str) -> Result<Value, String> {
    let value = json::parse_to_depth(text, MAX_DEPTH).map_err(|error| error.to_string())?;
    check(&value).map(|()| value)
}

/// Refuses a number that two readers might write differently.
pub fn check(value: &Value) -> Result<(), String> {
    match value {
        Value::Number(number) if !is_safe(value) => {
            Err(format!("the number {number} is not a safe integer; write it as a string"))
        }
        Value::Array(elements) => elements.iter().try_for_each(check),
        Value::Object(members) => members.values().try_for_each(check),
        _ => Ok(()),
    }
}

/// `value` with each such number as a string. `None` if it is nested deeper than `depth`.
pub(super) fn fit(value: &Value, depth: usize) -> Option<Value> {
    let inner = |value: &Value| fit(value, depth.checked_sub(1)?);
    match value {
        Value::Number(_) if !is_safe(value) => Some(json::canonical(value).into()),
        Value::Array(elements) => elements.iter().map(inner).collect(),
        Value::Object(members) => {
            members.iter().map(|(name, member)| Some((name.clone(), inner(member)?))).collect()
        }
        _ => Some(value.clone()),
    }
}

/// How many values it is made of.
pub(super) fn count(value: &Value) -> usize {
    1 + match value {
        Value::Array(elements) => elements.iter().map(count).sum(),
        Value::Object(members) => members.values().map(count).sum(),
        _ => 0,
    }
}

fn is_safe(number: &Value) -> bool {
    number.as_f64().is_some_and(|number| number.fract() == 0.0 && number.abs() <= MAX_INTEGER)
}

/// Reads a digest with or without its `sha256:`.
pub(super) fn digest<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Digest, D::Error> {
    let text = String::deserialize(deserializer)?;
    Digest::from_hex(&text).map_or_else(|| text.parse().map_err(serde::de::Error::custom), Ok)
}

/// Whether `name` can identify an approver, a role, a policy or a rule.
pub fn is_name(name: &str) -> bool {
    (1..=128).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:@+".contains(&byte))
}

/// What [`is_name`] asks, for a message.
pub const NAMES: &str = "a name has 1 to 128 ASCII letters, digits and `-_.:@+`";

/// The canonical form of `object` without some of its members.
pub(super) fn canonical_without(object: &Value, names: &[&str]) -> String {
    let members = object.as_object().into_iter().flatten();
    let kept = members.filter(|(name, _)| !names.contains(&name.as_str()));
    json::canonical(&kept.map(|(name, member)| (name.clone(), member.clone())).collect())
}
