//! Everything that `drpctl` prints passes through here, so text from a receipt, an agent or a file
//! name cannot control the terminal.

use std::fmt::{self, Display};
use std::io::{self, Write as _};

use anyhow::Result;
use drp_protocol::digest::Digest;
use drp_protocol::text::{is_deceptive, printable};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// The flag that every reporting command takes.
#[derive(clap::Args, Clone, Copy)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Format {
    /// Prints lines that are for a person, which with JSON go to standard error.
    pub fn tell<L: Display>(self, lines: impl IntoIterator<Item = L>) -> Result<()> {
        for text in lines {
            if self.json { aside(text) } else { line(text)? }
        }
        Ok(())
    }

    /// Prints `value` as JSON, or else `lines`.
    pub fn report<L: Display>(
        self,
        value: impl Serialize,
        lines: impl IntoIterator<Item = L>,
    ) -> Result<()> {
        if self.json { json(value) } else { lines.into_iter().try_for_each(line) }
    }
}

/// Standard output could not be written.
#[derive(Debug)]
pub struct Failed(pub io::Error);

impl Display for Failed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "cannot write the output: {}", self.0)
    }
}

impl std::error::Error for Failed {}

/// One line on standard output.
pub fn line(text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable(&text.to_string())).map_err(Failed)?)
}

/// One line on standard error. A failure to write it has nowhere to be reported.
pub fn aside(text: impl Display) {
    drop(writeln!(io::stderr(), "{}", printable(&text.to_string())));
}

/// A warning or error.
pub fn note(text: impl Display) {
    aside(format_args!("drpctl: {text}"));
}

/// One line of JSON on standard output.
pub fn json(value: impl Serialize) -> Result<()> {
    let mut escaped = String::new();
    for character in serde_json::to_string(&value)?.chars() {
        if is_deceptive(character) {
            escaped.extend(
                character.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")),
            );
        } else {
            escaped.push(character);
        }
    }
    line(escaped)
}

/// A bar on standard error, if that is a terminal. It is cleared afterwards.
pub fn progress(amount: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{wide_bar}} {amount}, {{eta}} left"));
    ProgressBar::no_length()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear)
}

/// The start of a receipt's id, for tables.
pub fn short(id: Digest) -> String {
    id.hex()[..12].to_owned()
}

/// A command as it would be typed.
pub fn command(words: &[String]) -> String {
    let is_plain = |word: &str| {
        !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "-_./=:,+@".contains(c))
    };
    // Inside quotes, fish takes a backslash for an escape.
    let escape = |character: char| match character {
        '\'' | '\\' => format!(r"'\{character}'"),
        _ => character.to_string(),
    };
    let quote = |word: &String| {
        if is_plain(word) {
            word.clone()
        } else {
            format!("'{}'", word.chars().map(escape).collect::<String>())
        }
    };
    words.iter().map(quote).collect::<Vec<_>>().join(" ")
}

/// "1 session", "2 sessions".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
