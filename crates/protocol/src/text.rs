//! Text as people save it, and text made safe to show.

/// Bytes that are not text in any encoding that can be told from them.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// Not UTF-8, and not marked as anything else.
    #[error("line {line} is not UTF-8 (byte 0x{byte:02x}); save the file as UTF-8")]
    NotUtf8 {
        /// The line of the first bad byte.
        line: usize,
        /// That byte.
        byte: u8,
    },
    /// UTF-16 or UTF-32 that is cut off or damaged, or binary data.
    #[error("it holds a NUL byte, or is damaged UTF-16 or UTF-32; save it as plain UTF-8 text")]
    NotText,
}

/// Decodes UTF-8, or UTF-16 or UTF-32 of either byte order, and drops a byte-order mark. Line
/// endings and everything else stay as they are.
pub fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let text = match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => utf8(rest)?,
        [0xff, 0xfe, 0, 0, rest @ ..] => utf32(rest, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, rest @ ..] => utf32(rest, u32::from_be_bytes)?,
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        // With no mark, a first character of ASCII still shows the byte order.
        [1..=127, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0, 1..=127, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    if text.contains('\0') { Err(DecodeError::NotText) } else { Ok(text) }
}

fn utf8(bytes: &[u8]) -> Result<String, DecodeError> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let (good, bad) = bytes.split_at(error.valid_up_to());
        DecodeError::NotUtf8 {
            line: good.split(|&byte| byte == b'\n').count(),
            byte: bad.first().copied().unwrap_or(0),
        }
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, DecodeError> {
    let (units, []) = bytes.as_chunks() else { return Err(DecodeError::NotText) };
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
    text.map_err(|_| DecodeError::NotText)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, DecodeError> {
    let (units, []) = bytes.as_chunks() else { return Err(DecodeError::NotText) };
    units.iter().map(|&bytes| char::from_u32(unit(bytes)).ok_or(DecodeError::NotText)).collect()
}

/// Whether a character can move the cursor, reorder the text around it, or hide from a reader.
pub fn is_deceptive(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{ad}'
                | '\u{34f}'
                | '\u{61c}'
                | '\u{115f}'..='\u{1160}'
                | '\u{17b4}'..='\u{17b5}'
                | '\u{180b}'..='\u{180f}'
                | '\u{200b}'..='\u{200f}'
                | '\u{2028}'..='\u{202e}'
                | '\u{2060}'..='\u{206f}'
                | '\u{3164}'
                | '\u{fe00}'..='\u{fe0f}'
                | '\u{feff}'
                | '\u{ffa0}'
                | '\u{fff0}'..='\u{fffb}'
                | '\u{1bca0}'..='\u{1bca3}'
                | '\u{1d173}'..='\u{1d17a}'
                | '\u{e0000}'..='\u{e0fff}'
        )
}

/// One line for a terminal, with deceptive characters spelled out as escapes.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if is_deceptive(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// The [`printable`] start of some input, for an error message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(200) {
        Some((end, _)) => printable(&text[..end]) + "...",
        None => printable(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "Résumé 🙂\r\n";
        for marked in [text.to_owned(), format!("\u{feff}{text}")] {
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [marked.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), text);
            }
        }
        let wide = format!("\u{feff}{text}");
        let wide: Vec<u8> = wide.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect();
        assert_eq!(decode(&wide).unwrap(), text);
    }

    #[test]
    fn a_code_page_is_not_guessed() {
        assert_eq!(decode(b"one\ncaf\xe9"), Err(DecodeError::NotUtf8 { line: 2, byte: 0xe9 }));
        assert_eq!(decode(b"\xff\xfea\0b"), Err(DecodeError::NotText));
        assert_eq!(decode(b"\x7fELF\0\0"), Err(DecodeError::NotText));
    }

    #[test]
    fn escapes_and_hidden_characters_are_spelled_out() {
        assert_eq!(printable("é\x1b[2J\r\u{202e}\u{e0041}"), r"é\u{1b}[2J\r\u{202e}\u{e0041}");
    }
}
