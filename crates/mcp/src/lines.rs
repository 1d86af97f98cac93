//! Reading and writing lines, within a size limit.

use std::io::{self, BufRead, Read as _, Write};

/// How much is kept of each end of a line that is too long.
const END: usize = 300;

/// The next line that is not blank. A line over `limit` is an error that holds only its two ends.
pub fn next(reader: &mut impl BufRead, limit: usize) -> Option<Result<Vec<u8>, Vec<u8>>> {
    loop {
        let line = next_or_blank(reader, limit)?;
        if !line.as_ref().is_ok_and(|line| line.trim_ascii().is_empty()) {
            return Some(line);
        }
    }
}

pub fn next_or_blank(reader: &mut impl BufRead, limit: usize) -> Option<Result<Vec<u8>, Vec<u8>>> {
    let mut more = |line: &mut Vec<u8>, most: usize| {
        reader.by_ref().take(most as u64).read_until(b'\n', line).is_ok_and(|length| length > 0)
    };
    let mut line = Vec::new();
    more(&mut line, limit + 1).then_some(())?;
    if line.pop_if(|last| *last == b'\n').is_some() || line.len() <= limit {
        return Some(Ok(line));
    }
    loop {
        line.drain(END.min(line.len())..line.len().saturating_sub(END).max(END.min(line.len())));
        if line.ends_with(b"\n") || !more(&mut line, 1 << 16) {
            return Some(Err(line));
        }
    }
}

pub fn write(writer: &mut impl Write, mut message: Vec<u8>) -> io::Result<()> {
    message.push(b'\n');
    writer.write_all(&message).and_then(|()| writer.flush())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_that_is_too_long_leaves_its_ends_and_the_next_is_whole() {
        let text = format!("{}\n\r\n<{}>\nlast", "a".repeat(1000), "b".repeat(200_000));
        let mut reader = text.as_bytes();
        let lines = Vec::from_iter(std::iter::from_fn(|| next(&mut reader, 1000)));
        let ends = format!("<{}>\n", "b".repeat(2 * END - 3));
        assert_eq!(lines, [Ok(vec![b'a'; 1000]), Err(ends.into()), Ok("last".into())]);
    }
}
