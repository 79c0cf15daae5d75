//! File names and trace contents come from other people, and may hold characters that a terminal would act on. This
//! module escapes such text before it appears in a message or a report.

use std::fmt::Write;

/// How a trace that a mount has recorded begins.
pub const RECORDING_HEADING: &str = "# Recorded by spritefs mount";

/// Spells out what a terminal would act on or hide: control characters, direction overrides and invalid UTF-8.
pub fn printable(text: impl AsRef<[u8]>) -> String {
    if let Some(plain) = str::from_utf8(text.as_ref()).ok().filter(|text| is_plain(text)) {
        return plain.into();
    }
    let mut shown = String::with_capacity(text.as_ref().len());
    for chunk in text.as_ref().utf8_chunks() {
        for character in chunk.valid().chars() {
            if acts_on_terminal(character) {
                character.encode_utf8(&mut [0; 4]).bytes().for_each(|byte| escape(byte, &mut shown));
            } else {
                shown.push(character);
            }
        }
        chunk.invalid().iter().for_each(|byte| escape(*byte, &mut shown));
    }
    shown
}

/// Whether it is printable ASCII, as most text is.
pub fn is_plain(text: &str) -> bool {
    text.bytes().fold(true, |is_plain, byte| is_plain & matches!(byte, b' '..=b'~'))
}

/// `text` in quotes for a message: printable, and cut short if it is long.
pub fn quoted(text: impl AsRef<[u8]>) -> String {
    const SHOWN_BYTES: usize = 120;
    let text = text.as_ref();
    let ellipsis = if text.len() > SHOWN_BYTES { "..." } else { "" };
    format!("\"{}{ellipsis}\"", printable(&text[..text.len().min(SHOWN_BYTES)]))
}

fn acts_on_terminal(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(byte: u8, shown: &mut String) {
    // Writing to a String cannot fail.
    let _ = write!(shown, "\\x{byte:02x}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_only_what_is_unsafe() {
        assert_eq!(printable("café 日本"), "café 日本");
        assert_eq!(printable("a\x1b[2J\n"), "a\\x1b[2J\\x0a");
        assert_eq!(printable(b"caf\xe9"), "caf\\xe9");
        assert_eq!(printable("\u{9b}\u{202e}"), "\\xc2\\x9b\\xe2\\x80\\xae");
    }
}
