//! Any text as a script, with its `#!lua` line.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let _ = ringcache_router::doors::redis::evaluate(data, &[data]);
});
