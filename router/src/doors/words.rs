//! What the protocols that are made of lines have in common.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

/// A line without its end.
pub fn without_line_end(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// Whether a line is from an HTTP request. Any web page can have a browser send one to any port,
/// with commands in its body, so the connection must end before that is read.
pub fn is_from_http(line: &[u8]) -> bool {
    let has_method = line.first().is_some_and(u8::is_ascii_uppercase);
    let is_request_line =
        has_method && (line.ends_with(b" HTTP/1.1") || line.ends_with(b" HTTP/1.0"));
    is_request_line || line.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"host:"))
}

/// A word as a decimal number.
#[inline]
pub fn number<T: FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

/// The time since 1970, for expiry times that are given as dates.
pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
