//! The memory bounds of a node and a router hold with collections of every size.

use super::{KINDS, SET};
use crate::doors::DOORS;
use crate::doors::pacing::{assert_bound_holds, cluster_with_a_small_budget};
use crate::setup::{Cluster, node};
use ringcache_tests::eventually;

#[test]
fn a_node_keeps_its_bound_as_collections_grow_side_by_side_and_give_way_to_strings() {
    const CAPACITY: u64 = 16 << 20;
    let cluster = Cluster::of(vec![node("--capacity 16MiB")], &format!("{DOORS} --timeout 30s"));
    let (mut redis, node) = (cluster.router.redis(), &cluster.nodes[0]);
    let assert_level = |mix: &str| {
        eventually(&format!("memory is level after {mix}"), || {
            node.resident() <= CAPACITY * 115 / 100 + (16 << 20)
        });
        assert!(
            (CAPACITY * 7 / 10..=CAPACITY).contains(&node.client().stat("used_bytes")),
            "{mix}"
        );
    };
    for (size, keys) in [(10, 200_000), (500, 1500), (20_000, 30)] {
        let at_a_time = size.min(250);
        for first in (0..size).step_by(at_a_time) {
            let add =
                |n: usize| KINDS[n % 3].adding(&format!("{size}-{n}"), first..first + at_a_time);
            for some in Vec::from_iter((0..keys).map(add)).chunks(1000) {
                assert!(!redis.call(&some.join("; ")).contains('-'));
            }
        }
        assert_level(&format!("collections of {size}"));
    }
    // Every other one stays, where its leaves could pin the memory around them.
    for round in 0..40 {
        redis.call(&format!(
            "EXISTS{}",
            String::from_iter((0..30).step_by(2).map(|n| format!(" 20000-{n}")))
        ));
        cluster.client().fill(round * 1000..(round + 1) * 1000, |_| "x".repeat(500));
    }
    assert_level("strings");
}

#[test]
fn replies_with_a_whole_large_set_keep_the_routers_bound() {
    let cluster = cluster_with_a_small_budget();
    SET.fill(&mut cluster.router.redis(), 0..150_000);
    for request in [
        "SMEMBERS set",
        "SUNION set none",
        "SRANDMEMBER set 99999",
        "SSCAN set 0 COUNT 999999 MATCH *",
    ] {
        assert_bound_holds(&cluster, 40, &format!("{request}\r\n"));
    }
}

#[test]
fn memory_usage_gives_what_a_large_collection_is_charged() {
    let cluster = Cluster::new(1, DOORS);
    let mut redis = cluster.router.redis();
    for kind in KINDS {
        kind.fill(&mut redis, 0..20_000);
        let usage: f64 = redis.call(&format!("MEMORY USAGE {}", kind.name))[1..].parse().unwrap();
        assert!((usage / cluster.nodes[0].client().stat("used_bytes") as f64 - 1.0).abs() < 0.03);
        redis.call(&format!("DEL {}", kind.name));
    }
}

#[test]
fn a_collection_that_comes_whole_needs_room_for_its_index() {
    let cluster = Cluster::of(vec![node("--capacity 512KiB")], &format!("{DOORS} --timeout 5s"));
    let members = String::from_iter((0..40_000).map(|n| format!(" {n:06}")));
    let mut redis = cluster.router.redis();
    let replies = redis.call(&format!("MULTI; SADD set{members}; EXPIRE set 999; EXEC"));
    assert!(replies.contains("--capacity"), "{replies}");
    assert_eq!(redis.call("EXISTS set"), ":0");
}
