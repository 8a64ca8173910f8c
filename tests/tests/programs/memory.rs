//! `--capacity` means what it says.

use crate::setup::{Cluster, node};
use ringcache_tests::eventually;

#[test]
fn resident_memory_levels_off_near_the_capacity_as_the_mix_of_sizes_shifts() {
    const CAPACITY: usize = 24 << 20;
    let cluster = Cluster::of(vec![node("--capacity 24MiB")], "");
    let (mut client, node) = (cluster.client(), &cluster.nodes[0]);
    let assert_level = |mix: &str| {
        eventually(&format!("memory is level after {mix}"), || {
            node.resident() as usize <= CAPACITY * 115 / 100 + (16 << 20)
        });
        assert!(node.client().stat("used_bytes") as usize > CAPACITY * 9 / 10);
    };
    let tiny = 5 * CAPACITY / 92;
    client.fill(0..tiny, |_| "x".repeat(32));
    assert_level("tiny entries");

    // Scattered tiny entries stay hot, where they could pin memory that large ones cannot use.
    let hot = || {
        (tiny - 200_000..tiny)
            .step_by(50)
            .map(|n| serde_json::json!({"op": "get", "key": format!("key-{n}")}))
    };
    for n in 0..5 * CAPACITY / 300_000 {
        if n % 20 == 0 {
            assert!(client.batch(hot()).iter().all(|result| result["status"] == 200));
        }
        client.set(&format!("large-{n}"), vec![1; 100_000 + n * 7919 % 400_000]);
    }
    assert_level("large entries");
    client.fill(0..5 * CAPACITY / 1000, |n| "x".repeat(n * 7919 % 2000));
    assert_level("small entries again");
}
