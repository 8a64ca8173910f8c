//! The text, meta and binary dialects.
#![no_main]

mod pieces;

use ringcache_router::doors::memcached::Parser;

/// What is left until a Unix time depends on when it was read.
fn without_times(description: &str) -> String {
    description
        .split("In(")
        .map(|part| part.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.'))
        .collect()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    pieces::compare(data, || {
        let mut parser = Parser::new(20);
        move |input| {
            let request = parser.parse(input, data.len().is_multiple_of(2))?;
            Some((without_times(&format!("{request:?}")), request.closes()))
        }
    });
});
