//! Decodes the config file however an editor has saved it, and explains the errors that come from
//! characters which only look right.

use super::setting::Fault;
use ringcache_common::text::printable;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and turns every line ending into
/// `\n`. If the bytes are malformed, a fault is returned along with the text, so that the caller
/// can work out the fault's line.
pub fn decode(bytes: &[u8]) -> (String, Option<Fault>) {
    // Without a byte-order mark, UTF-16 shows by the zero byte in its first character.
    let guessed = match bytes {
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    let (text, encoding, is_malformed) = guessed.decode(bytes);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let cause = || format!("this is not valid {}: save the file as UTF-8", encoding.name());
    let fault = is_malformed.then(|| Fault::new(text.find('\u{fffd}').unwrap_or(0), cause()));
    (text, fault)
}

/// Turns a TOML syntax error into a fault, and names a lookalike character if the line has one.
pub fn syntax_fault(text: &str, error: &toml::de::Error) -> Fault {
    let offset = error.span().map_or(0, |span| span.start);
    let message = printable(error.message());
    let line = text.lines().nth(line_number(text, offset) - 1).unwrap_or_default();
    let without_comment = line.split('#').next().unwrap_or(line);
    match lookalike_in(without_comment) {
        Some(character) => {
            Fault::new(offset, format!("this line has {character}, so retype it ({message})"))
        }
        None => Fault::new(offset, message),
    }
}

/// Describes the first character of `text` that passes for an ASCII one or is invisible, as in "a
/// no-break space (U+00A0)". Text that is pasted from a web page or a document often has these.
pub fn lookalike_in(text: &str) -> Option<String> {
    text.chars().find_map(|character| {
        let name = match character {
            '\u{a0}' | '\u{2007}' | '\u{202f}' => "a no-break space",
            '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
                "an invisible character"
            }
            '\u{2010}'..='\u{2015}' | '\u{2212}' => "a typographic dash",
            '‘' | '’' | '“' | '”' | '„' => "a curly quote",
            _ if character.is_whitespace() && !character.is_ascii() => "an unusual space",
            _ => return None,
        };
        Some(format!("{name} (U+{:04X})", u32::from(character)))
    })
}

/// Returns the number of the line that contains the byte at `offset`. The first line is 1.
pub fn line_number(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}
