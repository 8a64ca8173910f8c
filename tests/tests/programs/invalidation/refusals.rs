//! A refused write of an index empties its group, at every door. Other refusals cost nothing.

use super::{PAGES, cache_all_pages, cached_pages, losses, protected};
use crate::setup::{Cluster, Files};
use ringcache_tests::{Program, in_parallel};
use serde_json::json;

/// Sends a request of the door that `request` starts with, and returns the reply.
fn send(router: &Program, request: &str) -> String {
    let request =
        request.replace("HUGE", &"x".repeat(2 << 20)).replace("LARGE", &"x".repeat(60_000));
    match request.split_once(": ").unwrap() {
        ("redis", commands) => router.redis().call(commands),
        ("memcached", commands) => router.memcached().call(commands),
        ("batch", ttl) => {
            let mut set = json!({"op": "set", "key": "k", "value": "x".repeat(200_000)});
            if ttl != "no ttl" {
                set["ttl"] = ttl.into();
            }
            router.client().batch([set])[0].to_string()
        }
        (_, path) => router.client().post(path, "x".repeat(200_000)).text().into(),
    }
}

fn cluster_with_small_values(files: &Files) -> Cluster {
    let config = files.write("c.toml", "[groups.default]\nindex_keys = ['gen*']");
    Cluster::new(1, &protected(&format!("--max-value 100KiB --timeout 10s --config {config}")))
}

#[test]
fn each_refused_write_that_may_be_of_an_index_empties_the_group_before_the_next_command() {
    let requests = [
        "redis: HSET h a LARGE; HSET h b LARGE",
        "redis: HSET h f HUGE",
        "redis: MULTI; HSET h a LARGE; HSET h b LARGE; EXEC",
        "redis: MULTI; HSET h f v; LPUSH list v; EXEC",
        "redis: SADD set HUGE",
        "redis: ZADD set 1 LARGE; ZADD set 2 LARGE2",
        "redis: ZRANGESTORE a b 0 1",
        "redis: EVAL redis.call('lpush',KEYS[2],'page') 2 a b",
        "redis: EVAL redis.call('lpush',KEYS[1],'page') 1 list",
        "redis: SET generation HUGE EX 99",
        "memcached: set list 0 0 2097152·HUGE·",
        "memcached: set list 0 0 60000·LARGE·append list 0 0 60000·LARGE·",
        "memcached: add list 0 0 2097152·HUGE·",
        "memcached: append list 0 99 2097152·HUGE·",
        "memcached: cas generation 0 99 2097152 1·HUGE·",
        "http: /cache/list",
        "batch: no ttl",
    ];
    let files = Files::new();
    for request in requests {
        let cluster = cluster_with_small_values(&files);
        let mut redis = cluster.router.redis();
        cache_all_pages(&mut redis);
        let reply = send(&cluster.router, request);
        assert_eq!(cached_pages(&mut redis), 0, "{request} got {reply}");
        assert_eq!(losses(&cluster.router, "write_refused"), 1.0, "{request}");
    }
}

#[test]
fn no_other_refusal_does() {
    let cluster = cluster_with_small_values(&Files::new());
    let mut redis = cluster.router.redis();
    cache_all_pages(&mut redis);
    for (request, cause) in [
        ("redis: SET k HUGE EX 99", "--max-value"),
        ("redis: SETEX k 99 LARGELARGE", "--max-value"),
        ("redis: HSET page-1 f v", "WRONGTYPE"),
        ("redis: INCR page-1", "not an integer"),
        ("redis: HSET h f", "wrong number"),
        ("redis: LLEN list", "UNSUPPORTED"),
        ("redis: PUBLISH channel news", "UNSUPPORTED"),
        ("redis: EVAL error('own') 1 k", "own"),
        ("memcached: set k 0 99 2097152·HUGE·", "too large"),
        ("memcached: add k 0 99 2097152·HUGE·", "too large"),
        ("http: /cache/k?ttl=99s", "--max-value"),
        ("http: /cache/k?ttl=soon", "ttl"),
        ("batch: 99s", "--max-value"),
    ] {
        let reply = send(&cluster.router, request);
        assert!(reply.contains(cause), "{request} got {reply}");
        assert_eq!(cached_pages(&mut redis), PAGES, "{request}");
    }
}

#[test]
fn a_storm_of_refusals_fails_no_other_command_and_changes_the_view_once_a_second() {
    let cluster = Cluster::new(3, &protected("--timeout 10s"));
    let began = std::time::Instant::now();
    in_parallel(4, |_| {
        let mut redis = cluster.router.redis();
        for _ in 0..300 {
            assert!(redis.call("ZRANGESTORE a b 0 1; SET page v EX 99").ends_with("; +OK"));
        }
    });
    let emptyings = losses(&cluster.router, "");
    assert!((1.0..=began.elapsed().as_secs_f64() + 1.0).contains(&emptyings), "{emptyings}");
}

#[test]
fn a_client_that_has_not_signed_in_empties_nothing() {
    let files = Files::new();
    let cluster =
        Cluster::new(1, &protected(&format!("--token-file {}", files.write("t", "secret"))));
    let mut redis = cluster.router.redis();
    redis.call("AUTH secret");
    cache_all_pages(&mut redis);
    assert!(cluster.router.redis().call("ZRANGESTORE a b 0 1").starts_with('-'));
    assert_eq!(cached_pages(&mut redis), PAGES);
}
