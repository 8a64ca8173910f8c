//! A router or a node fails between the holds of an update and its writes.

use super::TRANSFER;
use crate::doors::assert_has;
use crate::round_trips::Counted;
use ringcache_tests::{Redis, eventually};

/// Begins a transfer between a key on node `a` and one on node `b`, and stops its writes on their way.
fn begin_transfer(cluster: &Counted) -> (Redis, [String; 2]) {
    let keys = ["a", "b"].map(|node| cluster.router.client().key_on(&[node]));
    let mut redis = cluster.router.redis();
    eventually("the accounts are kept", || {
        redis.call(&format!("MSET {} 10 {} 10; EXISTS {0} {1}", keys[0], keys[1])) == "+OK; :2"
    });
    cluster.turnstile.close();
    redis.0.send_raw(Redis::encode(&["EVAL", TRANSFER, "2", &keys[0], &keys[1], "1"])).unwrap();
    cluster.turnstile.pass(2);
    cluster.turnstile.until_holding(2);
    (redis, keys)
}

#[test]
fn the_holds_of_a_dead_router_lapse_and_a_protected_group_is_emptied() {
    for (flags, values) in [("", r#"*["9", "10"]"#), ("--protect-indexes", "*[$-1, $-1]")] {
        let mut cluster = Counted::new(2, "", flags);
        let (_client, [a, b]) = begin_transfer(&cluster);
        cluster.turnstile.deliver_only_to(cluster.nodes[0].address);
        cluster.restart_router();
        let mut redis = cluster.router.redis();
        redis.call(&format!("GET {b}"));
        assert_eq!(redis.call(&format!("MGET {a} {b}")), values);
        if !flags.is_empty() {
            cluster.router.until_logged("an update of several keys was left unfinished on node b");
        }
    }
}

#[test]
fn a_client_is_told_that_an_update_may_have_happened_when_a_node_dies_during_its_writes() {
    let mut cluster = Counted::new(2, "", "");
    let (mut client, [a, _]) = begin_transfer(&cluster);
    cluster.nodes[1].kill();
    cluster.turnstile.deliver_only_to(cluster.nodes[0].address);
    assert_has(
        client.receive().unwrap(),
        "-UNAVAILABLE the update of several keys may or may not have happened",
    );
    assert_eq!(client.call(&format!("GET {a}")), "\"9\"");
}

#[test]
fn a_large_value_that_takes_longer_than_the_term_of_a_hold_is_no_failure() {
    let cluster = Counted::new(1, "", "");
    let mut redis = cluster.router.redis();
    cluster.turnstile.close();
    redis
        .0
        .send_raw(Redis::encode(&["MSETNX", "small", "1", "large", &"x".repeat(100_000)]))
        .unwrap();
    // The holds, the small write, and two seconds' worth of renewals.
    (0..9).for_each(|_| cluster.turnstile.pass_small_batches());
    cluster.turnstile.release();
    assert_eq!(redis.receive().unwrap().to_string() + &redis.call("STRLEN large"), ":1:100000");
}

#[test]
fn a_write_that_comes_after_its_hold_has_lapsed_undoes_no_later_one() {
    let cluster = Counted::new(2, "", "");
    let (mut client, [a, b]) = begin_transfer(&cluster);
    let list = crate::setup::named(cluster.nodes.iter().map(|node| node.address));
    let direct = crate::setup::router(&format!("{list} --redis-port 0"));
    assert_eq!(direct.redis().call(&format!("MSET {a} 1 {b} 2")), "+OK");
    cluster.turnstile.release();
    assert_has(client.receive().unwrap(), "may or may not have happened");
    assert_eq!(direct.redis().call(&format!("MGET {a} {b}")), r#"*["1", "2"]"#);
}
