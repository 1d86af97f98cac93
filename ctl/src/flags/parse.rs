//! Parsers for the values of flags.

use jiff::{SignedDuration, Span, SpanRelativeTo};

pub fn duration(text: &str) -> Result<SignedDuration, &'static str> {
    let span: Option<Span> = text.trim().to_lowercase().parse().ok();
    span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok())
        .filter(|duration| duration.as_secs() > 0)
        .ok_or("write a time of at least a second with its unit, such as 90s, 30m, 2h, 7d or 1h30m")
}

/// An id goes into a URL, so it may hold nothing else.
pub fn session_id(text: &str) -> Result<String, &'static str> {
    if text.len() == 16 && text.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        Ok(text.to_ascii_lowercase())
    } else {
        Err("a session id is 16 hex digits; `drpctl ps` lists them")
    }
}

pub fn request_id(text: &str) -> Result<String, &'static str> {
    session_id(text.trim_start_matches("ep:receipt:"))
        .map_err(|_| "a request's id is 16 hex digits; `drpctl log` shows them")
}
