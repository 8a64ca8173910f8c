//! Reads the headers in which an origin says how long its answer may be cached, and how long to
//! wait before asking again after an error.

use crate::net::Lifetime;
use actix_web::http::header::{self, HeaderMap, HeaderName, HttpDate};
use std::time::{Duration, SystemTime};

/// Any higher number of seconds in a header is read as this number, as RFC 9111 asks.
const MAX_SECONDS: u64 = 1 << 31;

/// Returns how much longer a shared cache may keep a response, according to its `Cache-Control` and
/// `Age`. `no-cache` counts as `no-store`, since the router never revalidates a value.
pub fn lifetime(headers: &HeaderMap) -> Lifetime {
    let lines = headers.get_all(header::CACHE_CONTROL);
    let lines: Vec<_> = lines.map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    let list = lines.join(",").to_ascii_lowercase();
    let directives: Vec<_> = list.split(',').map(split_directive).collect();
    let find = |wanted| directives.iter().find(|(name, _)| *name == wanted);
    if ["no-store", "no-cache", "private"].into_iter().any(|name| find(name).is_some()) {
        return Lifetime::DoNotStore;
    }
    let Some((_, max_age)) = find("s-maxage").or_else(|| find("max-age")) else {
        return Lifetime::Unstated;
    };
    let age = text(headers, header::AGE).and_then(seconds).unwrap_or_default();
    // A `max-age` that is not a number counts as 0, so the response is not stored.
    match seconds(max_age).unwrap_or_default().saturating_sub(age) {
        Duration::ZERO => Lifetime::DoNotStore,
        left => Lifetime::For(left),
    }
}

/// Returns the wait that `Retry-After` asks for, as a number of seconds or as a date. Returns
/// `None` if the header is missing or malformed, or if its date has passed.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let date = |name| Some(SystemTime::from(text(headers, name)?.parse::<HttpDate>().ok()?));
    seconds(text(headers, header::RETRY_AFTER)?).or_else(|| {
        // The origin's clock may differ from this machine's, so measure from its `Date` if
        // possible.
        let now = date(header::DATE).unwrap_or_else(SystemTime::now);
        date(header::RETRY_AFTER)?.duration_since(now).ok()
    })
}

fn split_directive(directive: &str) -> (&str, &str) {
    let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
    (name.trim(), value.trim().trim_matches('"'))
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    Some(headers.get(name)?.to_str().ok()?.trim())
}

/// Parses a whole number of seconds, up to [`MAX_SECONDS`]. Returns `None` for anything but digits.
fn seconds(digits: &str) -> Option<Duration> {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| Duration::from_secs(digits.parse().unwrap_or(u64::MAX).min(MAX_SECONDS)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(lines: &str) -> HeaderMap {
        let mut headers = HeaderMap::new();
        for (name, value) in lines.lines().filter_map(|line| line.split_once(": ")) {
            headers.append(name.parse().unwrap(), value.parse().unwrap());
        }
        headers
    }

    #[test]
    fn the_lifetime_is_that_of_a_shared_cache() {
        let lasts = |seconds| Lifetime::For(Duration::from_secs(seconds));
        let cases = [
            ("", Lifetime::Unstated),
            ("cache-control: public", Lifetime::Unstated),
            ("cache-control: Max-Age=\"60\"", lasts(60)),
            ("cache-control: max-age=60\ncache-control: s-maxage=5", lasts(5)),
            ("cache-control: max-age=60\nage: 45", lasts(15)),
            ("cache-control: max-age=99999999999999999999999", lasts(1 << 31)),
            ("cache-control: max-age=60\nage: 60", Lifetime::DoNotStore),
            ("cache-control: max-age=0", Lifetime::DoNotStore),
            ("cache-control: max-age=-1", Lifetime::DoNotStore),
            ("cache-control: s-maxage=60, private", Lifetime::DoNotStore),
        ];
        for (lines, expected) in cases {
            assert_eq!(lifetime(&headers(lines)), expected, "{lines}");
        }
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let dated =
            "date: Sun, 06 Nov 1994 08:49:37 GMT\nretry-after: Sun, 06 Nov 1994 08:50:07 GMT";
        let waits = ["retry-after: 7", dated, "retry-after: soon"]
            .map(|lines| retry_after(&headers(lines)));
        assert_eq!(waits, [Some(7), Some(30), None].map(|wait| wait.map(Duration::from_secs)));
    }
}
