//! Conditions on the parameters of a tool call. The agent writes those, so a parameter that is
//! missing or could be read in two ways meets every condition, and the call needs approval.

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// A test of one parameter. All of its parts must hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Condition {
    /// A JSON Pointer into the payload.
    pub parameter: String,
    /// A whole number, or a decimal in a string.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at_least: Option<Value>,
    /// Likewise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at_most: Option<Value>,
    /// It holds for these texts, in any case and with any spaces around them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub one_of: Option<Vec<String>>,
    /// It holds for all but exactly these values.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_one_of: Option<Vec<Value>>,
}

impl Condition {
    pub(super) fn check(&self) -> Result<(), &'static str> {
        let bounds = || self.at_least.iter().chain(&self.at_most);
        if !self.parameter.starts_with('/') {
            Err("`parameter` is a JSON Pointer, such as /arguments/amount")
        } else if bounds().any(|bound| number(bound).is_none()) {
            Err("a bound is a whole number, or a decimal in a string such as \"99.95\"")
        } else if bounds().next().is_none() && self.one_of.is_none() && self.not_one_of.is_none() {
            Err("a condition needs `at_least`, `at_most`, `one_of` or `not_one_of`")
        } else {
            Ok(())
        }
    }

    pub(super) fn holds(&self, payload: &Value) -> bool {
        let Some(value) = only_reading(payload, &self.parameter) else { return true };
        let compares = |bound: &Option<Value>, holds: fn(&f64, &f64) -> bool| {
            let both = number(value).zip(bound.as_ref().and_then(number));
            both.is_none_or(|(value, bound)| holds(&value, &bound))
        };
        let is_among = |texts: &Vec<String>| {
            value.as_str().is_none_or(|text| texts.iter().any(|one| folded(one) == folded(text)))
        };
        compares(&self.at_least, f64::ge)
            && compares(&self.at_most, f64::le)
            && self.one_of.as_ref().is_none_or(is_among)
            && self.not_one_of.as_ref().is_none_or(|values| !values.contains(value))
    }
}

/// What `pointer` names, unless a server that ignores the case of names could find something else.
fn only_reading<'a>(payload: &'a Value, pointer: &str) -> Option<&'a Value> {
    pointer.split('/').skip(1).try_fold(payload, |outer, token| {
        let name = folded(&token.replace("~1", "/").replace("~0", "~"));
        let keys = outer.as_object().into_iter().flat_map(|members| members.keys());
        let is_ambiguous = keys.filter(|key| folded(key) == name).count() > 1;
        outer.pointer(&format!("/{token}")).filter(|_| !is_ambiguous)
    })
}

fn folded(text: &str) -> String {
    text.trim().to_uppercase().to_lowercase()
}

/// A number, or a plain decimal in a string. To some readers `1.000` is a thousand and `010` is eight.
fn number(value: &Value) -> Option<f64> {
    let Value::String(text) = value else { return value.as_f64() };
    let digits = text.strip_prefix('-').unwrap_or(text);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, "0"));
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_plain = is_digits(whole)
        && is_digits(fraction)
        && (whole == "0" || (!whole.starts_with('0') && fraction.len() != 3));
    text.parse().ok().filter(|_| is_plain)
}
