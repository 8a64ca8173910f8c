//! Splits a command that was typed as one line into its words, as Redis does.

use super::args::Words;

/// Returns the words of `line`, or `None` if a quote is not closed or a closing quote is followed
/// by anything but white space.
pub fn split(mut line: &[u8]) -> Option<Words> {
    let mut words = Words::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        words.push(take_word(&mut line)?.into());
    }
}

/// Takes one word from the start of `line`. Returns `None` if its quotes are malformed.
fn take_word(line: &mut &[u8]) -> Option<Vec<u8>> {
    let mut word = Vec::new();
    while let Some(&byte) = line.split_off_first().filter(|byte| !byte.is_ascii_whitespace()) {
        if byte == b'"' || byte == b'\'' {
            take_quoted(line, byte, &mut word)?;
            return line.first().is_none_or(u8::is_ascii_whitespace).then_some(word);
        }
        word.push(byte);
    }
    Some(word)
}

/// Appends the text up to the closing `quote` to `word`, and takes that quote too. Returns `None`
/// if the quote is never closed. Within single quotes, the only escape is `\'`.
fn take_quoted(line: &mut &[u8], quote: u8, word: &mut Vec<u8>) -> Option<()> {
    loop {
        let byte = *line.split_off_first()?;
        word.push(match byte {
            b'\\' if quote == b'"' || line.first() == Some(&quote) => take_escape(line)?,
            _ if byte == quote => return Some(()),
            _ => byte,
        });
    }
}

/// Takes the escape that follows a backslash, and returns the byte that the escape stands for.
/// Returns `None` at the end of the line.
fn take_escape(line: &mut &[u8]) -> Option<u8> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    if let [b'x', high, low, ref rest @ ..] = **line
        && let Some((high, low)) = digit(high).zip(digit(low))
    {
        *line = rest;
        return Some((high * 16 + low) as u8);
    }
    Some(match *line.split_off_first()? {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 8,
        b'a' => 7,
        other => other,
    })
}
