//! Time per op in a node's store, without HTTP.

use crate::heading;
use crate::servers::{SERVER_CORE, Stack};
use bytes::Bytes;
use ringcache_common::ids::BootId;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Condition, GroupName, Op, Outcome, Terms};
use ringcache_node::{Node, Now, Settings};
use serde_json::json;
use std::time::{Duration, Instant};

pub const START: Now = Now { ms: 0, wall_ns: 0 };

pub fn node(capacity: u64) -> Node {
    Node::new(Settings {
        capacity,
        max_value: u64::MAX,
        boot: BootId(1),
        hash_seed: ringcache_common::random_id(),
    })
}

pub fn op(key: Key, action: Action) -> Op {
    Op::new(GroupName::default(), key, action)
}

pub fn set(value: Bytes) -> Action {
    Action::Set { value, terms: Terms::default(), keeps_ttl: false, condition: Condition::Always }
}

/// Returns the mean and the longest time of an op.
fn time(
    node: &Node,
    action: Action,
    keys: impl ExactSizeIterator<Item = u64>,
) -> (Duration, Duration) {
    let (count, mut total, mut longest) = (keys.len() as u32, Duration::ZERO, Duration::ZERO);
    for key in keys {
        let op = op(Key::new(format!("{key:016}")).unwrap(), action.clone());
        let started = Instant::now();
        assert!(matches!(node.run_direct(op, START), Outcome::Found(_) | Outcome::Stored { .. }));
        let took = started.elapsed();
        (total, longest) = (total + took, longest.max(took));
    }
    (total / count, longest)
}

pub fn run() {
    heading("entries | insert, ns | read at random, ns | slowest insert, ms");
    let node = node(2 << 30);
    for millions in 1..=10u32 {
        let count = millions * 1_000_000;
        let (insert, slowest) = time(
            &node,
            set(Bytes::from_static(&[0; 32])),
            (count - 1_000_000..count).map(u64::from),
        );
        let (read, _) =
            time(&node, Action::GET, (0..1_000_000).map(|_| fastrand::u64(..u64::from(count))));
        println!(
            "| {millions} million | {} | {} | {:.1} |",
            insert.as_nanos(),
            read.as_nanos(),
            slowest.as_secs_f64() * 1e3
        );
    }
    drop(node);

    let stack = Stack::cluster(SERVER_CORE, 1, "--capacity 1GiB", "");
    let (mut client, expiry) = (stack.front().client(), Instant::now() + Duration::from_secs(15));
    let ttl = || format!("{}ms", (expiry - Instant::now()).as_millis());
    for start in (0..1_000_000).step_by(1000) {
        client.batch(
            (start..start + 1000)
                .map(|n| json!({"op": "set", "key": n.to_string(), "value": "v", "ttl": ttl()})),
        );
    }
    assert_eq!(client.stat("items"), 1_000_000);
    std::thread::sleep(expiry - Instant::now() - Duration::from_millis(100));
    let (mut direct, mut slowest) = (stack.processes[0].client(), Duration::ZERO);
    ringcache_tests::eventually("they are freed", || {
        for _ in 0..100 {
            let started = Instant::now();
            assert_eq!(client.value("other"), None);
            slowest = slowest.max(started.elapsed());
        }
        direct.stat("items") == 0
    });
    println!(
        "\nA million keys that expired together were freed in {:.2?}. The slowest request meanwhile took {slowest:.1?}.",
        expiry.elapsed()
    );
}
