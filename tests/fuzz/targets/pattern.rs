//! Glob patterns for keys.
#![no_main]

use ringcache_router::commands::Pattern;

libfuzzer_sys::fuzz_target!(|input: (&[u8], &[u8])| {
    let (text, key) = input;
    let matches = |text: &[u8]| Pattern::new(text).ok().map(|pattern| pattern.matches(key));
    // A star in front can only make it match more.
    if matches(text) == Some(true) {
        assert_ne!(matches(&[b"*", text].concat()), Some(false));
    }
    let escaped = Vec::from_iter(key.iter().flat_map(|&byte| [b'\\', byte]));
    assert_ne!(matches(&escaped), Some(false));
});
