//! The headers in which an origin says how long to keep its answer, or to leave it alone.

use crate::net::Lifetime;
use actix_web::http::header::{self, HeaderMap, HeaderName, HttpDate};
use std::time::{Duration, SystemTime};

/// RFC 9111 has caches treat any higher number of seconds as this one.
const MAX_SECONDS: u64 = 1 << 31;

/// What `Cache-Control` and `Age` allow a shared cache.
pub fn lifetime(headers: &HeaderMap) -> Lifetime {
    let lines = headers.get_all(header::CACHE_CONTROL);
    let lines: Vec<_> = lines.map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    let list = lines.join(",").to_ascii_lowercase();
    let directives: Vec<_> = list.split(',').map(split_directive).collect();
    let find = |wanted| directives.iter().find(|(name, _)| *name == wanted);
    if ["no-store", "no-cache", "private"].into_iter().any(|name| find(name).is_some()) {
        return Lifetime::DoNotStore;
    }
    let Some((_, most)) = find("s-maxage").or_else(|| find("max-age")) else {
        return Lifetime::Unstated;
    };
    let age = text(headers, header::AGE).and_then(seconds).unwrap_or_default();
    // A lifetime that cannot be read counts as over.
    match seconds(most).unwrap_or_default().saturating_sub(age) {
        Duration::ZERO => Lifetime::DoNotStore,
        left => Lifetime::For(left),
    }
}

/// `Retry-After`, which is a number of seconds or a date.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let date = |name| Some(SystemTime::from(text(headers, name)?.parse::<HttpDate>().ok()?));
    seconds(text(headers, header::RETRY_AFTER)?).or_else(|| {
        // By the origin's own clock, where it gives that.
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
