//! Keys in paths, and the parameters and tags that go with them.
#![no_main]

use ringcache_common::http::conditions::Tags;
use ringcache_common::http::keys::Parameters;
use ringcache_common::key::{Key, escape};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(key) = Key::from_path(text) {
        let escaped = escape(key.as_bytes()).to_string();
        assert_eq!(Key::from_path(&escaped), Ok(key));
    }
    for refusal in
        [Parameters::parse(text).err(), Tags::parse(text.as_bytes()).err()].iter().flatten()
    {
        assert!(!refusal.cause.contains(char::is_control));
    }
});
