//! A node's store on a clock that the test moves.

use bytes::Bytes;
use ringcache_common::wire::{Code, Kind, Op};
use ringcache_node::{Node, Now, Settings};

#[test]
fn expired_entries_give_way_before_live_ones() {
    let node = Node::new(Settings { capacity: 4 << 20, max_value: 1000, boot: 1, hash_seed: 1 });
    let set = |key: String, ttl_ms, ms| {
        let op = Op {
            value: vec![0; 200].into(),
            ttl_ms,
            ..Op::new(Kind::Set, Bytes::new(), key.into())
        };
        assert_eq!(node.run_direct(op, Now { ms, wall_ns: 0 }).code(), Code::Ok);
    };
    for n in (0..).take_while(|_| node.stats().used_bytes < (4 << 20) * 94 / 100) {
        set(format!("live-{n}"), 0, 0);
    }
    // No sweep runs, as if it had fallen behind.
    (0..100_000).for_each(|n| set(format!("brief-{n}"), 5, n / 100));
    assert_eq!(node.stats().evictions, 0);
}
