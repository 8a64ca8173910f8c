//! An update that passes a limit says which, and writes nothing.

use super::{eval, tag_pages};
use crate::doors::{DOORS, assert_has, cluster};
use crate::setup::{Cluster, node};

#[test]
fn an_update_may_use_ten_thousand_keys_and_past_the_limit_writes_nothing() {
    let cluster = cluster("--timeout 20s");
    let mut redis = cluster.router.redis();
    let pairs = |count| String::from_iter((0..count).map(|n| format!(" k{n} v")));
    assert_eq!(redis.call(&format!("MSETNX{}; DBSIZE; FLUSHDB", pairs(10_000))), ":1; :10000; +OK");

    let (too_many, refusal) = (pairs(16_385), "one script or transaction may use 16384 at most");
    for commands in [
        format!("MSETNX{too_many}"),
        format!("MULTI; RENAME a b; MSET{too_many}; EXEC"),
        format!("EVAL redis.call('set',KEYS[1],1) 32770{too_many}"),
        format!("WATCH{too_many}"),
    ] {
        assert_has(redis.call(&commands), refusal);
    }
    assert_eq!(redis.call("DBSIZE"), ":0");
}

#[test]
fn the_limits_of_a_script_cover_all_its_runs_and_all_its_keys() {
    let cluster = cluster("--timeout 20s");
    let mut redis = cluster.router.redis();
    tag_pages(&mut redis, 1000);
    // One run is well within the limit, but it takes a run for each key.
    let slow_chain = "redis.call('set', 'begun', 1) for _ = 1, 300000 do end \
        local n = 0 for _ = 1, 900 do n = redis.call('get', 'page-' .. n + 1) end";
    assert_has(eval(&mut redis, slow_chain, "0"), "stopped at its limit of 750ms");
    let large = "for n = 1, 20 do redis.call('setrange', 'begun' .. n, 1000000, 'x') end";
    assert_has(eval(&mut redis, large, "0"), "the memory of this script");
    assert_eq!(redis.call("KEYS begun*"), "*[]");
}

#[test]
fn a_value_that_one_node_would_refuse_leaves_every_key_as_it_was() {
    let nodes = vec![node(""), node("--max-value 20KiB"), node("--capacity 64KiB")];
    let cluster = Cluster::of(nodes, &format!("{DOORS} --timeout 10s"));
    let [roomy, strict, small] = ["a", "b", "c"].map(|node| cluster.client().key_on(&[node]));
    let mut redis = cluster.router.redis();
    redis.call(&format!("SET {roomy} {}; SET {small} old", "x".repeat(100_000)));
    assert_has(redis.call(&format!("RENAME {roomy} {strict}")), "too large: the limit is 20");
    assert_has(redis.call(&format!("RENAME {roomy} {small}")), "--capacity");

    redis.call(&format!("SADD {strict} {}", "m".repeat(15_000)));
    let grow = "redis.call('del', KEYS[1]) return redis.call('sadd', KEYS[2], ('n'):rep(ARGV[1]))";
    assert_has(eval(&mut redis, grow, &format!("2 {roomy} {strict} 6000")), "too large");
    assert_eq!(
        redis.call(&format!("STRLEN {roomy}; GET {small}; SCARD {strict}")),
        r#":100000; "old"; :1"#
    );
    assert_eq!(eval(&mut redis, grow, &format!("2 {roomy} {strict} 5000")), ":1");
}
