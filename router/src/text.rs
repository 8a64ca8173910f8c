//! Formats counts and keys for logs, errors and reports.

use ringcache_common::text::printable;

/// Returns `count` with `noun` in the singular or the plural, as in "1 node" and "2 nodes".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Returns `key` as printable text. A key longer than `max_bytes` is shown as its start and its
/// end, with "…" between them.
pub fn shortened_key(key: &[u8], max_bytes: usize) -> String {
    if key.len() <= max_bytes {
        return printable(key);
    }
    let start = printable(&key[..max_bytes * 2 / 3]);
    let end = printable(&key[key.len() - max_bytes / 3..]);
    // A cut through a multi-byte character leaves a replacement character, which is dropped.
    format!("{}…{}", start.trim_end_matches('\u{fffd}'), end.trim_start_matches('\u{fffd}'))
}
