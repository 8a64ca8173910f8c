//! Keys in paths, and the parameters and tags that go with them.
#![no_main]

use ringcache_common::key::{Key, escape};
use ringcache_common::server::command::{Tags, read_query};
use ringcache_common::wire::{Kind, Op};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(key) = Key::from_path(text) {
        let escaped = escape(key.as_bytes()).to_string();
        assert_eq!(Key::from_path(&escaped), Ok(key));
    }
    let mut op = Op::new(Kind::Set, Default::default(), "k".into());
    for refusal in
        [read_query(text, &mut op).err(), Tags::parse(text.as_bytes()).err()].iter().flatten()
    {
        assert!(!refusal.cause.contains(char::is_control));
    }
});
