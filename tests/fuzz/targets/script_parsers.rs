//! What the targets for the parsers of scripts have in common.

use ringcache_router::doors::redis::evaluate;

/// Runs `script`, which must return true unless it is stopped. Its two arguments are the parts of
/// `data`, whose first byte says where it is split.
pub fn check(script: &str, data: &[u8]) {
    let Some((&split, rest)) = data.split_first() else { return };
    let (first, second) = rest.split_at(usize::from(split).min(rest.len()));
    assert_ne!(evaluate(script.as_bytes(), &[first, second]), Some(false));
}
