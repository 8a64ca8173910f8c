//! A node's store on a clock that the test moves.

use ringcache_common::ids::BootId;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Condition, GroupName, Op, Outcome, Terms};
use ringcache_node::{Node, Now, Settings};
use std::time::Duration;

#[test]
fn expired_entries_give_way_before_live_ones() {
    let node =
        Node::new(Settings { capacity: 4 << 20, max_value: 1000, boot: BootId(1), hash_seed: 1 });
    let set = |key: String, ttl, ms| {
        let terms = Terms { ttl, ..Terms::default() };
        let action = Action::Set {
            value: vec![0; 200].into(),
            terms,
            keeps_ttl: false,
            condition: Condition::Always,
        };
        let op = Op::new(GroupName::default(), Key::new(key).unwrap(), action);
        assert!(matches!(node.run_direct(op, Now { ms, wall_ns: 0 }), Outcome::Stored { .. }));
    };
    let stats = || node.stats(Now { ms: 0, wall_ns: 0 });
    for n in (0..).take_while(|_| stats().used_bytes < (4 << 20) * 94 / 100) {
        set(format!("live-{n}"), None, 0);
    }
    // No sweep runs, as if it had fallen behind.
    (0..100_000).for_each(|n| set(format!("brief-{n}"), Some(Duration::from_millis(5)), n / 100));
    assert_eq!(stats().evictions, 0);
}
