//! The frames that a node takes.
#![no_main]

mod pieces;

use ringcache_node::{Decoder, Frame};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    pieces::compare(data, || {
        let mut decoder = Decoder::new(100);
        move |input| {
            decoder.parse(input).map(|frame| (format!("{frame:?}"), matches!(frame, Frame::Broken)))
        }
    });
});
