//! Reading a file of JSON values one at a time, however large it is and however they are laid out.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read as _};
use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use drp_protocol::text;
use indicatif::ProgressBar;

/// The largest file that is converted from UTF-16 or UTF-32, which is done in memory.
const MAX_CONVERTED: u64 = 32 << 20;

/// The text of each object or array in a file. It stops after the first error.
pub struct Documents {
    source: Option<Box<dyn BufRead>>,
    limit: usize,
}

impl Documents {
    /// No value may be longer than `limit` bytes. `progress` follows the bytes that are read.
    pub fn open(path: &Path, limit: usize, progress: &ProgressBar) -> Result<Self> {
        let open = || -> Result<Box<dyn BufRead>> {
            let file = File::open(path)?;
            progress.set_length(file.metadata()?.len());
            let mut reader = BufReader::with_capacity(1 << 16, progress.wrap_read(file));
            match reader.fill_buf()? {
                [0xef, 0xbb, 0xbf, ..] => reader.consume(3),
                [0xff | 0xfe | 0, ..] | [_, 0, ..] => {
                    let mut bytes = Vec::new();
                    reader.take(MAX_CONVERTED + 1).read_to_end(&mut bytes)?;
                    ensure!(bytes.len() as u64 <= MAX_CONVERTED, "a file this large must be UTF-8");
                    return Ok(Box::new(Cursor::new(text::decode(&bytes)?)));
                }
                _ => {}
            }
            Ok(Box::new(reader))
        };
        let source = open().with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { source: Some(source), limit })
    }
}

impl Iterator for Documents {
    type Item = io::Result<String>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = read_one(self.source.as_mut()?, self.limit).transpose();
        self.source.take_if(|_| !matches!(next, Some(Ok(_))));
        next
    }
}

/// Follows brackets and strings, and leaves all else to the parser.
#[derive(Default)]
struct Scanner {
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
    /// Whether an object has closed, with only spaces since.
    is_after_object: bool,
}

impl Scanner {
    /// Says whether `byte` ends the value.
    fn take(&mut self, byte: u8) -> bool {
        let is_after_object = self.is_after_object;
        self.is_after_object =
            !self.is_in_string && (byte == b'}' || (is_after_object && byte.is_ascii_whitespace()));
        match byte {
            // The next value has begun, so this one lacks its end.
            b'{' if is_after_object => return true,
            _ if std::mem::take(&mut self.is_escaped) => {}
            b'"' => self.is_in_string = !self.is_in_string,
            b'\\' => self.is_escaped = self.is_in_string,
            // No string holds a line break, so the value is damaged, and ends here.
            b'\n' if self.is_in_string => return true,
            _ if self.is_in_string => {}
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => {
                self.depth = self.depth.saturating_sub(1);
                return self.depth == 0;
            }
            _ => return byte == b'\n' && self.depth == 0,
        }
        false
    }
}

fn read_one(source: &mut dyn BufRead, limit: usize) -> io::Result<Option<String>> {
    let invalid = |message: String| io::Error::new(ErrorKind::InvalidData, message);
    let (mut text, mut scanner) = (Vec::new(), Scanner::default());
    loop {
        let buffer = source.fill_buf()?;
        if buffer.is_empty() && text.is_empty() {
            return Ok(None);
        } else if buffer.is_empty() {
            return Err(io::Error::new(
                ErrorKind::UnexpectedEof,
                "it ends in the middle of a value",
            ));
        }
        let rest = if text.is_empty() { buffer.trim_ascii_start() } else { buffer };
        let end = rest.iter().position(|&byte| scanner.take(byte));
        let taken = end.map_or(rest, |end| &rest[..=end]);
        text.extend_from_slice(taken);
        let used = buffer.len() - rest.len() + taken.len();
        source.consume(used);
        if text.len() > limit {
            return Err(invalid(format!(
                "a value is larger than the limit of {} MiB",
                limit >> 20
            )));
        } else if end.is_some() {
            return String::from_utf8(text)
                .map(Some)
                .map_err(|_| invalid("it is not UTF-8".into()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(text: &'static str) -> Vec<Result<String, ErrorKind>> {
        let source = BufReader::with_capacity(3, text.as_bytes());
        let documents = Documents { source: Some(Box::new(source)), limit: 40 };
        documents.map(|document| document.map_err(|error| error.kind())).collect()
    }

    #[test]
    fn values_are_found_however_they_are_laid_out() {
        let values = [r#"{"a":"}\"\\"}"#, "{\r\n \"b\": [{}]\r\n}", "[1]", "words\n"];
        let text = " {\"a\":\"}\\\"\\\\\"}\r\n\r\n{\r\n \"b\": [{}]\r\n}[1]\rwords\n \n";
        assert_eq!(split(text), values.map(|value| Ok(value.to_owned())));
    }

    #[test]
    fn a_value_that_is_cut_off_or_too_long_is_the_last() {
        assert_eq!(split("{}\n{\"a\":"), [Ok("{}".into()), Err(ErrorKind::UnexpectedEof)]);
        let long = "[1111111111111111111111111111111111111111111]\n{}";
        assert_eq!(split(long), [Err(ErrorKind::InvalidData)]);
    }
}
