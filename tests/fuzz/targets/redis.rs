//! RESP and inline commands.
#![no_main]

mod pieces;

use ringcache_router::doors::redis::{Parsed, Parser, Words};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    pieces::compare(data, || {
        let (mut parser, mut words) = (Parser::new(100), Words::new());
        move |input| {
            Some(match parser.parse(input, &mut words, data.len().is_multiple_of(2))? {
                Parsed::Request(_) => (format!("{:?}", std::mem::take(&mut words)), false),
                Parsed::Refused(refusal) => {
                    (format!("{refusal:?} {:?}", std::mem::take(&mut words)), false)
                }
                Parsed::Broken(refusal) => (format!("{refusal:?}"), true),
            })
        }
    });
});
