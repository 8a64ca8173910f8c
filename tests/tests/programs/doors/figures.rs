//! What exporters and other tools read from the Redis and memcached ports.

use super::{assert_has, cluster, figure};
use crate::setup::number;
use std::collections::{BTreeMap, BTreeSet};

#[test]
fn info_counts_connections_and_the_keys_that_expire() {
    for copies in [1, 2] {
        let cluster = cluster(&format!("--copies {copies}"));
        cluster.client().until_synced();
        let mut redis = cluster.router.redis();
        redis.call("SET a v EX 1000; SET b v EX 9; SET b v EX 3000; SET c v EX 5; PERSIST c");
        redis.call("SET d v EX 7; DEL d; SET e v");
        let info = redis.call("INFO");
        assert_has(&info, "db0:keys=4,expires=2,avg_ttl=");
        assert!((1_940_000..=2_000_000).contains(&figure(&info, "avg_ttl=")), "{info}");
        let later = cluster.router.redis().call("INFO stats");
        assert_eq!([&info, &later].map(|info| figure(info, "total_connections_received:")), [2, 3]);
    }
}

#[test]
fn memory_usage_is_close_to_what_a_node_counts() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    for (size, expiry) in [(1, ""), (100, " EX 100"), (5000, ""), (100_000, "")] {
        redis.call(&format!("SET key {}{expiry}", "x".repeat(size)));
        let usage = figure(&redis.call("MEMORY USAGE key SAMPLES 0"), ":");
        let counted = cluster.client().stat("used_bytes");
        assert!(usage.abs_diff(counted) <= 3 + counted / 32, "{usage} for {counted}");
    }
    assert_eq!(redis.call("MEMORY USAGE none; MEMORY USAGE key x"), "$-1; -ERR syntax error");
}

#[test]
fn what_redis_would_do_is_never_refused_with_err() {
    let mut cluster = cluster("--keep-running --max-value 1KiB");
    let mut redis = cluster.router.redis();
    let code = |reply: String| reply.split(' ').next().unwrap().to_owned();
    let (long_key, large) =
        (format!("DEL {}", "k".repeat(5000)), format!("SET k {}", "x".repeat(2000)));
    for command in [
        "LLEN s",
        "SETBIT k 1 1",
        "ZDIFFSTORE a 1 b",
        "FUNCTION LIST",
        "EVAL redis.call('select',1) 2 a b",
        &long_key,
        &large,
    ] {
        assert_eq!(code(redis.call(command)), "-UNSUPPORTED", "{command}");
    }
    for command in
        ["NOSUCH", "CLIENT TRACKING on", "CONFIG SET a b", "CLUSTER INFO", "SCRIPT NOSUCH", "GET"]
    {
        assert_eq!(code(redis.call(command)), "-ERR", "{command}");
    }
    cluster.nodes.clear();
    assert_eq!(code(redis.call("DEL k")), "-UNAVAILABLE");
}

#[test]
fn stats_counts_each_kind_of_command_as_memcached_does() {
    let cluster = cluster("");
    let mut memcached = cluster.router.memcached();
    let tag = figure(&memcached.call("set k 0 0 1·1·gets k·"), "VALUE k 0 1 ");
    let commands = format!(
        "cas k 0 0 1 {tag}·2·cas k 0 0 1 {tag}·3·cas x 0 0 1 1·4·add k 0 0 1·5·incr k 1·incr k 1·incr x 1·\
        decr k 1·decr x 1·touch k 9·touch x 9·gat 9 k·delete k·delete k·delete k·flush_all·"
    );
    memcached.call(&commands);
    let stats = cluster.router.memcached().call("stats·");
    let expected = "cmd_set 5, cmd_touch 3, cmd_flush 1, cas_hits 1, cas_badval 1, cas_misses 1, \
        incr_hits 2, incr_misses 1, decr_hits 1, decr_misses 1, touch_hits 2, touch_misses 1, \
        delete_hits 1, delete_misses 2, total_connections 2";
    expected.split(", ").for_each(|line| assert_has(&stats, &format!("STAT {line}·")));
    // A `·` takes two bytes, as does the end of a line.
    let sent = format!("set k 0 0 1·1·gets k·mn·{commands}mn·stats·mn·").len();
    assert_eq!(figure(&stats, "bytes_read ") as usize, sent);
}

#[test]
fn metadump_lists_every_key_with_its_expiry_and_then_ends() {
    let cluster = cluster("");
    cluster.client().fill(0..2000, number);
    let mut memcached = cluster.router.memcached();
    memcached.call("set a/b% 0 4000000000 1·v·");
    let dump = memcached.call("lru_crawler metadump all·version·");
    let (lines, rest) = dump.split_once("END·").unwrap();
    assert!(rest.starts_with("VERSION"), "{rest}");
    let fields = lines.lines().map(|line| Vec::from_iter(line.split([' ', '='])));
    let mut expiries =
        BTreeMap::from_iter(fields.map(|line| (line[1], line[3].parse::<i64>().unwrap())));
    assert!(expiries.remove("a%2Fb%25").unwrap().abs_diff(4_000_000_000) <= 1);
    assert_eq!((expiries.len(), BTreeSet::from_iter(expiries.into_values())), (2000, [-1].into()));
    assert_eq!(memcached.call("lru_crawler metadump 2·lru_crawler enable·"), "END·ERROR·");
}

#[test]
fn a_cas_with_no_number_is_no_command() {
    assert_eq!(cluster("").router.memcached().call("cas k 0 0 1·v·get k·"), "ERROR·END·");
}
