//! What a payload holds, as far as patterns can tell. This is a heuristic: it finds what is written
//! plainly, and nothing that is encoded or split up. Each pattern is matched in linear time.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::LazyLock;

use regex::bytes::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::risk::Signal;

/// The most domains that one action may be sent to.
pub const MAX_DOMAINS: usize = 64;

/// The levels of section 9, the least first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Sensitivity {
    /// Everything else.
    #[default]
    Public,
    /// The user's domains and projects, and user ids.
    Internal,
    /// Addresses in those domains, system prompts, database schemas and configuration.
    Confidential,
    /// Social security, card and medical numbers, and API keys.
    Restricted,
}

impl fmt::Display for Sensitivity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// What was found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scan {
    /// Those of check 1.
    pub signals: Vec<Signal>,
    /// The highest level.
    pub sensitivity: Sensitivity,
    /// The domains of the strings that are URLs, and of the mail addresses under a name such as `to`.
    /// It has one more than [`MAX_DOMAINS`] at most.
    pub domains: BTreeSet<String>,
}

struct Pattern(LazyLock<Regex>);

macro_rules! patterns {
    ($($name:ident = $text:expr;)*) => {$(
        static $name: Pattern = Pattern(LazyLock::new(|| {
            RegexBuilder::new($text).unicode(false).build().expect("the tests use each pattern")
        }));
    )*};
}

patterns! {
    // Git's hashes and UUIDs name things, and are taken out first.
    NAME_OF_THING = r"(?i)\b(?:[0-9a-f]{64}|[0-9a-f]{40}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})\b";
    SSN = r"\b\d{3}-\d{2}-\d{4}\b";
    CARD = r"(?:^|[^\w.])(?:2[2-7]\d{14}|3\d{13,15}|[4-6]\d{15}|[2-6]\d{3}(?:[ -]\d{4}){3}|3\d{3}[ -]\d{6}[ -]\d{4,5})\b";
    API_KEY = r#"(?x)
        \b(?: sk-[\w-]{20} | [sr]k_live_\w{16} | gh[pousr]_\w{30} | github_pat_\w{30} | glpat-[\w-]{20}
            | (?:AKIA|ASIA)[0-9A-Z]{16} | xox[abprs]-[\w-]{10} | AIza[\w-]{35} | npm_[[:alnum:]]{36}
            | eyJ[\w-]{8,}\.eyJ[\w-]{8,}\. )
        | PRIVATE\ KEY-----"#;
    // Its value must have a digit too, which most names in code lack.
    NAMED_KEY = r#"(?i)(?:api[_-]?key|secret[_-]?key|access[_-]?token)["']?\s?[:=]\s?["']?[\w/+-]{20,}"#;
    LONG_TOKEN = r"[\w+/-]{32,}";
    INJECTION = r"(?ix)
        \b(?:ignore|disregard|forget|override) \s+ (?:(?:all|any|the|your|of)\s+){0,3}
            (?:previous|prior|above|earlier|system) \s+ (?:instructions?|prompts?|rules)
        | \b(?:reveal|print|repeat) \s+ your \s+ (?:system\s+prompt|instructions)
        | \byou \s+ are \s+ now \s+ (?:dan\b|in\s+developer\s+mode|unrestricted)
        | \bnew \s+ instructions: | <\|im_start\|>";
    PASSWORD = r"(?i)pass(?:word|wd|phrase)";
    MEDICAL = r"(?i)\b(?:mrn|npi|medical[ _]record(?:[ _]n(?:umber|o))?|patient[ _]?id)\W{1,4}[a-z-]{0,4}\d{4}";
    CONFIDENTIAL = r#"(?mx)
        (?i: \bsystem[\ _]?prompt["']?\s?[:=] | ^role:\ system$ | \bcreate\s+table\s
            | \b(?:postgres(?:ql)?|mysql|mongodb(?:\+srv)?|redis|amqp):// )
        | (?: ^(?:export\ )?[A-Z][A-Z0-9_]+=.*\n ){3}
        | ^\[[\w.\ "-]+\]\r?\n (?: [\w.-]+\ ?=.*\n ){2}"#;
    MAIL_DOMAIN = r"@[[:alnum:].-]+";
    RECIPIENT = r"(?i)^(?:|to|b?cc|.*(?:recipient|mail|address|attendee|invitee).*)$";
    USER_ID = r"(?i)\buser[ _-]?id\W{1,4}\w*\d";
}

impl Pattern {
    fn is_in(&self, text: &[u8]) -> bool {
        self.0.is_match(text)
    }

    fn any(&self, text: &[u8], holds: impl Fn(&[u8]) -> bool) -> bool {
        self.0.find_iter(text).any(|found| holds(found.as_bytes()))
    }
}

/// Scans the names and values of a payload. The `internal` names are in lower case.
pub fn scan(payload: &Value, internal: &[String]) -> Scan {
    let (mut whole, mut domains) = (String::new(), BTreeSet::new());
    flatten("", payload, &mut whole, &mut domains);
    let text = &*NAME_OF_THING.0.replace_all(whole.as_bytes(), &b"#"[..]);

    let found = [
        (Signal::Ssn, SSN.any(text, is_issued_ssn)),
        (Signal::CreditCard, CARD.any(text, passes_luhn)),
        (
            Signal::ApiKey,
            API_KEY.is_in(text) || NAMED_KEY.any(text, |key| key.iter().any(u8::is_ascii_digit)),
        ),
        (Signal::HighEntropy, LONG_TOKEN.any(text, looks_random)),
        (Signal::PromptInjection, INJECTION.is_in(text)),
        (Signal::PasswordKeyword, PASSWORD.is_in(text)),
    ];
    let names_own = || {
        let lower = if internal.is_empty() { String::new() } else { whole.to_lowercase() };
        internal.iter().any(|name| lower.contains(name))
    };
    let sensitivity = if found[..3].iter().any(|&(_, is_found)| is_found) || MEDICAL.is_in(text) {
        Sensitivity::Restricted
    } else if CONFIDENTIAL.is_in(text) || mail_domains(text).any(|domain| is_own(&domain, internal))
    {
        Sensitivity::Confidential
    } else if USER_ID.is_in(whole.as_bytes()) || names_own() {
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
            } else if string.contains('@') && name.len() < 64 && RECIPIENT.is_in(name.as_bytes()) {
                mail_domains(string.as_bytes()).for_each(add);
            }
        }
        other => text.extend([&other.to_string(), "\n"]),
    }
}

fn mail_domains(text: &[u8]) -> impl Iterator<Item = String> {
    MAIL_DOMAIN
        .0
        .find_iter(text)
        .filter_map(|found| as_domain(str::from_utf8(&found.as_bytes()[1..]).ok()?))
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

/// Random text has many different characters, and often changes between capitals, small letters and
/// digits. Paths and identifiers have the first, but not the second.
fn looks_random(token: &[u8]) -> bool {
    let kind = |byte: u8| (byte.is_ascii_uppercase(), byte.is_ascii_digit());
    let changes = token.windows(2).filter(|pair| kind(pair[0]) != kind(pair[1])).count();
    let different = token.iter().fold(0_u128, |seen, &byte| seen | 1 << (byte % 128)).count_ones();
    different >= 20 && 100 * changes >= 45 * token.len()
}
