//! What a payload holds, as far as patterns can tell. This is a heuristic: it finds what is written
//! plainly, and nothing that is encoded or split up.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use regex::bytes::Regex;
use serde_json::Value;

use super::patterns::{CARD, NAME_OF_THING, Pattern, SSN, Searched};
use super::risk::Signal;
pub use super::sensitivity::Sensitivity;

/// The most domains that one action may be sent to.
pub const MAX_DOMAINS: usize = 64;

/// What was found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scan {
    /// The patterns that the payload matches.
    pub signals: Vec<Signal>,
    /// The highest level.
    pub sensitivity: Sensitivity,
    /// The domains of the strings that are URLs, and of the mail addresses under a name such as `to`.
    /// It has one more than [`MAX_DOMAINS`] at most.
    pub domains: BTreeSet<String>,
}

/// Scans the names and values of a payload. The `internal` names are in lower case.
pub fn scan(payload: &Value, internal: &[String]) -> Scan {
    let (mut whole, mut domains) = (String::new(), BTreeSet::new());
    flatten("", payload, &mut whole, &mut domains);
    let text = Searched::new(whole.as_bytes());
    // Names of things are no secrets, and nor is any part of one.
    let bare = match long_tokens(whole.as_bytes()).next() {
        Some(_) => NAME_OF_THING.replace_all(whole.as_bytes(), &b"#"[..]),
        None => whole.as_bytes().into(),
    };
    let has_number = |shape: &LazyLock<Regex>, is_valid: fn(&[u8]) -> bool| {
        text.has(Pattern::Digits) && shape.find_iter(&bare).any(|found| is_valid(found.as_bytes()))
    };

    let found = [
        (Signal::Ssn, has_number(&SSN, is_issued_ssn)),
        (Signal::CreditCard, has_number(&CARD, passes_luhn)),
        (
            Signal::ApiKey,
            text.has(Pattern::ApiKey)
                || text.any(Pattern::NamedKey, |key| key.iter().any(u8::is_ascii_digit)),
        ),
        (Signal::HighEntropy, long_tokens(&bare).any(looks_random)),
        (Signal::PromptInjection, text.has(Pattern::Injection)),
        (Signal::PasswordKeyword, text.has(Pattern::Password)),
    ];
    let names_own = || {
        let lower = if internal.is_empty() { String::new() } else { whole.to_ascii_lowercase() };
        internal.iter().any(|name| lower.contains(name))
    };
    let sensitivity =
        if found[..3].iter().any(|&(_, is_found)| is_found) || text.has(Pattern::Medical) {
            Sensitivity::Restricted
        } else if text.has(Pattern::Confidential)
            || text.any(Pattern::MailDomain, |at| {
                mail_domain(at).is_some_and(|domain| is_own(&domain, internal))
            })
        {
            Sensitivity::Confidential
        } else if text.has(Pattern::UserId) || names_own() {
            Sensitivity::Internal
        } else {
            Sensitivity::Public
        };
    let signals = found.into_iter().filter_map(|(signal, is_found)| is_found.then_some(signal));
    Scan { signals: signals.collect(), sensitivity, domains }
}

/// Whether a domain is this host, or the user's own.
pub fn is_internal(domain: &str, internal: &[String]) -> bool {
    ["localhost", "127.0.0.1", "[::1]"].contains(&domain) || is_own(domain, internal)
}

fn is_own(domain: &str, internal: &[String]) -> bool {
    let is_within = |own: &str| {
        domain.strip_suffix(own).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    };
    internal.iter().any(|own| own.contains('.') && is_within(own))
}

/// The host of a URL, if `text` is one.
pub fn domain_of(text: &str) -> Option<String> {
    let (scheme, rest) = text.trim().split_once("://").filter(|_| !text.trim().contains('\n'))?;
    scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'+').then_some(())?;
    let authority = rest.split(['/', '\\', '?', '#']).next()?.rsplit('@').next()?;
    as_domain(
        authority
            .rsplit_once(':')
            .filter(|(_, port)| !port.ends_with(']'))
            .map_or(authority, |(host, _)| host),
    )
}

/// A host in the form in which it is compared and logged.
pub fn as_domain(host: &str) -> Option<String> {
    let host = host.trim_end_matches('.').to_lowercase();
    let is_plain = |character: char| character.is_alphanumeric() || "-._[]:%".contains(character);
    ((1..=253).contains(&host.len()) && host.chars().all(is_plain)).then_some(host)
}

/// Writes each member as `name: value` on a line. `name` is that of the nearest member.
fn flatten(name: &str, value: &Value, text: &mut String, domains: &mut BTreeSet<String>) {
    match value {
        Value::Object(members) => {
            for (name, member) in members {
                text.extend([name, ": "]);
                flatten(name, member, text, domains);
            }
        }
        Value::Array(items) => items.iter().for_each(|item| flatten(name, item, text, domains)),
        Value::String(string) => {
            // A value of several lines may be a file, whose first line begins a line too.
            text.extend([if string.contains('\n') { "\n" } else { "" }, string, "\n"]);
            let mut add =
                |domain: String| domains.extend((domains.len() <= MAX_DOMAINS).then_some(domain));
            if let Some(domain) = domain_of(string) {
                add(domain);
            } else if string.contains('@') && names_recipients(name) {
                Pattern::MailDomain
                    .regex()
                    .find_iter(string.as_bytes())
                    .filter_map(|at| mail_domain(at.as_bytes()))
                    .for_each(add);
            }
        }
        other => text.extend([&other.to_string(), "\n"]),
    }
}

fn names_recipients(name: &str) -> bool {
    let name = name[..name.floor_char_boundary(64)].to_ascii_lowercase();
    ["", "to", "cc", "bcc"].contains(&name.as_str())
        || ["recipient", "mail", "address", "attendee", "invitee"]
            .iter()
            .any(|word| name.contains(word))
}

fn mail_domain(at: &[u8]) -> Option<String> {
    as_domain(str::from_utf8(at.strip_prefix(b"@")?).ok()?)
}

fn is_issued_ssn(number: &[u8]) -> bool {
    !matches!(
        number,
        [b'9', ..]
            | [b'0', b'0', b'0', ..]
            | [b'6', b'6', b'6', ..]
            | [_, _, _, _, b'0', b'0', ..]
            | [.., b'0', b'0', b'0', b'0']
    )
}

fn passes_luhn(number: &[u8]) -> bool {
    let digits = number.iter().rev().filter_map(|&byte| char::from(byte).to_digit(10));
    let weighed = digits.zip([1, 2].into_iter().cycle()).map(|(digit, weight)| digit * weight);
    weighed.map(|product| product / 10 + product % 10).sum::<u32>() % 10 == 0
}

fn long_tokens(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_outside =
        |byte: &u8| !(byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'+' | b'/' | b'-'));
    text.split(is_outside).filter(|token| token.len() >= 32)
}

/// Random text has many different characters, and often changes between capitals, small letters and
/// digits. Paths and identifiers have the first, but not the second.
fn looks_random(token: &[u8]) -> bool {
    let kind = |byte: u8| (byte.is_ascii_uppercase(), byte.is_ascii_digit());
    let changes = token.windows(2).filter(|pair| kind(pair[0]) != kind(pair[1])).count();
    let different = token.iter().fold(0_u128, |seen, &byte| seen | 1 << (byte % 128)).count_ones();
    different >= 20 && 100 * changes >= 45 * token.len()
}
