//! Wording for logs and errors.

use ringcache_common::text::printable;

/// "1 node", "2 nodes".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A key as printable text. One of over `most` bytes is shown by its two ends.
pub fn shortened_key(key: &[u8], most: usize) -> String {
    if key.len() <= most {
        return printable(key);
    }
    let (start, end) = (printable(&key[..most * 2 / 3]), printable(&key[key.len() - most / 3..]));
    // A cut may have split a character.
    format!("{}…{}", start.trim_end_matches('\u{fffd}'), end.trim_start_matches('\u{fffd}'))
}
