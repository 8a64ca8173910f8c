//! Helpers for the two protocols that are made of lines and words: those of Redis and memcached.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

/// Returns `line` without its trailing `\r\n` or `\n`.
pub fn without_line_end(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// Whether a line looks like the request line or the `Host` header of an HTTP request.
///
/// Any web page can make a browser send an HTTP request to any port, with cache commands in the
/// body. So a door must close the connection at such a line, before it reads that body.
pub fn is_from_http(line: &[u8]) -> bool {
    let has_method = line.first().is_some_and(u8::is_ascii_uppercase);
    let is_request_line =
        has_method && (line.ends_with(b" HTTP/1.1") || line.ends_with(b" HTTP/1.0"));
    is_request_line || line.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"host:"))
}

/// Parses a word as a decimal number. Returns `None` if the word is not a valid `T`.
#[inline]
pub fn number<T: FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

/// Returns the time since 1970 by the wall clock. Clients may give an expiry in this form.
pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
