//! The patterns that payloads are searched for. One pass finds which words are there. Every
//! search takes linear time.

use std::sync::LazyLock;

use regex::bytes::{Regex, RegexBuilder, RegexSet, RegexSetBuilder, SetMatches};

macro_rules! patterns {
    ($($name:ident = $text:expr;)*) => {
        #[derive(Clone, Copy)]
        pub enum Pattern { $($name),* }

        const TEXTS: &[&str] = &[$($text),*];
    };
}

patterns! {
    Digits = r"\d{3}";
    ApiKey = r#"(?x)
        \b(?: sk-[\w-]{20} | [sr]k_live_\w{16} | gh[pousr]_\w{30} | github_pat_\w{30} | glpat-[\w-]{20}
            | (?:AKIA|ASIA)[0-9A-Z]{16} | xox[abprs]-[\w-]{10} | AIza[\w-]{35} | npm_[[:alnum:]]{36}
            | eyJ[\w-]{8,}\.eyJ[\w-]{8,}\. )
        | PRIVATE\ KEY-----"#;
    // Its value must have a digit too, which most names in code lack.
    NamedKey = r#"(?i)(?:api[_-]?key|secret[_-]?key|access[_-]?token)["']?\s?[:=]\s?["']?[\w/+-]{20,}"#;
    Injection = r"(?ix)
        \b(?:ignore|disregard|forget|override) \s+ (?:(?:all|any|the|your|of)\s+){0,3}
            (?:previous|prior|above|earlier|system) \s+ (?:instructions?|prompts?|rules)
        | \b(?:reveal|print|repeat) \s+ your \s+ (?:system\s+prompt|instructions)
        | \byou \s+ are \s+ now \s+ (?:dan\b|in\s+developer\s+mode|unrestricted)
        | \bnew \s+ instructions: | <\|im_start\|>";
    Password = r"(?i)pass(?:word|wd|phrase)";
    Medical = r"(?i)\b(?:mrn|npi|medical[ _]record(?:[ _]n(?:umber|o))?|patient[ _]?id)\W{1,4}[a-z-]{0,4}\d{4}";
    Confidential = r#"(?mx)
        (?i: \bsystem[\ _]?prompt["']?\s?[:=] | ^role:\ system$ | \bcreate\s+table\s
            | \b(?:postgres(?:ql)?|mysql|mongodb(?:\+srv)?|redis|amqp):// )
        | (?: ^(?:export\ )?[A-Z][A-Z0-9_]+=.*\n ){3}
        | ^\[[\w.\ "-]+\]\r?\n (?: [\w.-]+\ ?=.*\n ){2}"#;
    MailDomain = r"@[[:alnum:].-]+";
    UserId = r"(?i)\buser[ _-]?id\W{1,4}\w*\d";
}

// These count characters, which would multiply the states of an automaton for all the patterns.
/// Git's hashes, and UUIDs.
pub static NAME_OF_THING: LazyLock<Regex> = LazyLock::new(|| {
    compile(r"(?i)\b(?:[0-9a-f]{64}|[0-9a-f]{40}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})\b")
});
pub static SSN: LazyLock<Regex> = LazyLock::new(|| compile(r"\b\d{3}-\d{2}-\d{4}\b"));
pub static CARD: LazyLock<Regex> = LazyLock::new(|| {
    compile(
        r"(?:^|[^\w.])(?:2[2-7]\d{14}|3\d{13,15}|[4-6]\d{15}|[2-6]\d{3}(?:[ -]\d{4}){3}|3\d{3}[ -]\d{6}[ -]\d{4,5})\b",
    )
});

static ALL: LazyLock<RegexSet> = LazyLock::new(|| {
    RegexSetBuilder::new(TEXTS).unicode(false).build().expect("the tests use each pattern")
});
static EACH: LazyLock<Vec<Regex>> =
    LazyLock::new(|| TEXTS.iter().map(|text| compile(text)).collect());

fn compile(text: &str) -> Regex {
    RegexBuilder::new(text).unicode(false).build().expect("the tests use each pattern")
}

impl Pattern {
    pub fn regex(self) -> &'static Regex {
        &EACH[self as usize]
    }
}

/// A text, and the patterns that it holds.
pub struct Searched<'a>(&'a [u8], SetMatches);

impl<'a> Searched<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self(text, ALL.matches(text))
    }

    pub fn has(&self, pattern: Pattern) -> bool {
        self.1.matched(pattern as usize)
    }

    /// Whether one of the pattern's matches is so.
    pub fn any(&self, pattern: Pattern, is_so: impl Fn(&[u8]) -> bool) -> bool {
        self.has(pattern) && pattern.regex().find_iter(self.0).any(|found| is_so(found.as_bytes()))
    }
}
