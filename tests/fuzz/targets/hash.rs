//! The bytes of a hash. Whatever can be read is written back with the same fields.
#![no_main]

use ringcache_common::budget::Budget;
use ringcache_router::data::Limits;
use ringcache_router::doors::redis::Fields;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(mut fields) = Fields::decode(bytes) else { return };
    fields.set_one(b"name", bytes);
    let limits = Limits { max_queue: 1, max_value: 1 << 30, budget: Budget::new(1 << 30) };
    let Ok(encoded) = fields.encode(&limits) else { return };
    let again = Fields::decode(&encoded).unwrap();
    assert_eq!((again.get(b"name"), &again), (Some(bytes), &fields));
});
