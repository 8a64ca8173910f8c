//! Node addresses and origin URLs.
#![no_main]

use ringcache_router::address::NodeSpec;
use ringcache_router::origin_url::OriginUrl;

libfuzzer_sys::fuzz_target!(|input: (&str, &[u8])| {
    let (text, key) = input;
    for node in NodeSpec::parse_list(text).into_iter().flatten() {
        assert_eq!(format!("{}={}", node.name, node.address).parse(), Ok(node));
    }
    if let Ok(origin) = text.parse::<OriginUrl>()
        && let Ok(url) = origin.for_key(key)
    {
        let (server, rest) = url.split_at(origin.server().len());
        assert!(server.eq_ignore_ascii_case(origin.server()) && rest.starts_with(['/', '?']));
    }
});
