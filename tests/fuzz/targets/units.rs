//! Sizes and durations.
#![no_main]

use ringcache_common::units::{MAX_DURATION, format_size, parse_duration, parse_size};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(size) = parse_size(text) {
        assert_eq!(parse_size(format_size(size).trim_end_matches(" bytes")), Ok(size));
    }
    if let Ok(duration) = parse_duration(text) {
        assert!(duration.as_millis() > 0 && duration <= MAX_DURATION);
    }
});
