//! `INFO commandstats`, `INFO errorstats`, the refused commands, and counters that never fall.

use crate::doors::{assert_has, cluster, figure, real_redis};
use crate::setup::{Cluster, Files, subcommand};
use ringcache_tests::{Redis, Signal};
use std::collections::BTreeMap;

const MIXED_COMMANDS: &str = "SET k v; GET k; get k; GET; INCR k; HGET k f; SET k v EX x; NOSUCH; \
    CLIENT SETNAME a; client id; MULTI; GET k; EXEC; EXEC; EVALSHA 1 0; PING; MGET a b";

/// Both sections, without the times.
fn counts_after_mixed_commands(mut redis: Redis) -> Vec<String> {
    redis.call(MIXED_COMMANDS);
    let info = redis.command(&["INFO", "commandstats", "errorstats"]);
    let without_times =
        |line: &str| Vec::from_iter(line.split(',').filter(|it| !it.starts_with("usec"))).join(",");
    let mut lines = Vec::from_iter(info.text().lines().map(without_times));
    lines.sort();
    lines
}

#[test]
fn calls_and_errors_are_counted_by_name() {
    let cluster = cluster("");
    let counts = counts_after_mixed_commands(cluster.router.redis()).join("\n");
    for line in [
        "cmdstat_get:calls=3,rejected_calls=1,failed_calls=0",
        "cmdstat_set:calls=2,rejected_calls=0,failed_calls=1",
        "cmdstat_client|setname:calls=1,",
        "errorstat_ERR:count=5",
        "errorstat_WRONGTYPE:count=1",
    ] {
        assert_has(&counts, line);
    }
    let mut redis = cluster.router.redis();
    assert!(figure(&redis.call("INFO all"), "cmdstat_get:calls=3,usec=") > 0);
    assert!(!redis.call("INFO").contains("cmdstat") && redis.call("INFO").contains("errorstat_"));
    for n in 0..300 {
        redis.command(&["EVAL", "return {err = ARGV[1]}", "0", &format!("CODE{n} x")]);
    }
    redis.command(&["EVAL", "return {err = 'a:b\\r\\nrole:slave'}", "0"]);
    let info = redis.call("INFO");
    assert_eq!((info.matches("errorstat_").count(), info.contains("role:slave")), (128, false));
    assert_eq!(figure(&info, "total_error_replies:"), 308);
}

#[test]
#[ignore = "needs redis-server"]
fn those_counts_are_the_ones_that_redis_gives() {
    let (cluster, redis) = (cluster(""), real_redis());
    assert_eq!(
        counts_after_mixed_commands(cluster.router.redis()),
        counts_after_mixed_commands(Redis::new(redis.address))
    );
}

fn refusals(cluster: &Cluster) -> BTreeMap<String, u64> {
    let metrics = cluster.client().get("/metrics");
    let count = |line: &str| {
        let (name, count) =
            line.strip_prefix("ringcache_refused_commands_total{command=\"")?.split_once("\"} ")?;
        Some((name.into(), count.parse().unwrap()))
    };
    metrics.text().lines().filter_map(count).collect()
}

#[test]
fn refusals_are_counted_by_a_bounded_set_of_names_and_the_first_of_each_is_logged() {
    let cluster = cluster("--max-value 1KiB");
    let (mut redis, large) = (cluster.router.redis(), "x".repeat(2000));
    redis.call(&format!(
        "LPUSH a secret; lpush a b; JSON.GET a; CLIENT MAINT_NOTIFICATIONS on; SET k {large}"
    ));
    redis.call(
        "EVAL redis.call('llen','a') 0; GET; SET s v; HGET s f; 0123456789abcdef0123456789abcdef",
    );
    cluster
        .router
        .memcached()
        .call(&format!("watch·set k 0 0·secret·stats cachedump 1 1·set k 0 0 2000·{large}·"));
    let expected = "client|maint_notifications 1, eval 1, json.get 1, lpush 2, other 2, set 3, stats|cachedump 1, watch 1";
    let counted =
        Vec::from_iter(refusals(&cluster).iter().map(|(name, count)| format!("{name} {count}")));
    assert_eq!(counted.join(", "), expected);

    (0..500).for_each(|n| drop(redis.call(&format!("junk{n}"))));
    redis.call("XADD a");
    let counts = refusals(&cluster);
    assert_eq!((counts["xadd"], counts.values().sum::<u64>()), (1, 513));
    assert!(counts.len() < 75, "{counts:?}");
    cluster.router.until_logged("'xadd'");
    let log = cluster.router.log();
    assert_eq!(log.matches("refused the ").count(), counts.len());
    assert!(!log.contains("secret") && !log.contains("0123456789abcdef"), "{log}");
}

#[test]
fn every_subcommand_that_is_served_is_counted_and_not_taken_for_a_refusal() {
    let cluster = cluster("");
    let subcommands = "client getname, client id, client info, client kill, client list, client setinfo, \
        client setname, command count, command docs, command info, command list, config get, function flush, \
        memory usage, script exists, script flush, script kill, script load, slowlog get, slowlog len, slowlog reset";
    let mut redis = cluster.router.redis();
    assert!(!redis.call(&subcommands.replace(',', ";")).contains("unknown subcommand"));
    let info = redis.call("INFO commandstats");
    subcommands
        .split(", ")
        .for_each(|it| assert_has(&info, &format!("cmdstat_{}:", it.replace(' ', "|"))));
    assert_eq!(refusals(&cluster), [("other".into(), 0)].into());
}

#[test]
fn a_client_that_has_not_signed_in_adds_no_label() {
    let files = Files::new();
    let cluster = cluster(&format!("--token-file {}", files.write("token", "sesame")));
    cluster.router.redis().call("sesame; LPUSH a b");
    cluster.router.memcached().call("sesame·");
    let metrics =
        cluster.client().call("GET", "/metrics", &[("authorization", "Bearer sesame")], "");
    assert_eq!(metrics.text().matches("\nringcache_refused_commands_total").count(), 1);
}

/// The hits and the misses, as each of the four places gives them.
fn hits_and_misses(cluster: &Cluster) -> [[u64; 2]; 4] {
    let (info, stats) =
        (cluster.router.redis().call("INFO"), cluster.router.memcached().call("stats·"));
    let mut http = cluster.client();
    [
        ["keyspace_hits:", "keyspace_misses:"].map(|name| figure(&info, name)),
        ["get_hits ", "get_misses "].map(|name| figure(&stats, name)),
        ["hits_total", "misses_total"].map(|name| http.metric(name) as u64),
        ["hits", "misses"].map(|name| http.stat(name)),
    ]
}

#[test]
fn no_counter_falls_or_jumps_whatever_becomes_of_a_node() {
    let mut cluster = cluster("");
    let mut client = cluster.client();
    client.fill(0..90, |_| "v".into());
    client.values(0..100);
    assert_eq!(hits_and_misses(&cluster), [[90, 10]; 4]);
    cluster.nodes[0].signal(Signal::SIGSTOP);
    assert_eq!(hits_and_misses(&cluster), [[90, 10]; 4]);
    cluster.nodes[0].signal(Signal::SIGCONT);
    client.until_state("a", "up");
    assert_eq!(subcommand(&cluster.router, "drain b").0, 0);
    assert_eq!(hits_and_misses(&cluster), [[90, 10]; 4]);
    assert_eq!(subcommand(&cluster.router, &format!("add b={}", cluster.nodes[1].address)).0, 0);
    client.values(0..100);
    assert_eq!(hits_and_misses(&cluster), [[180, 20]; 4]);
    cluster.restart_node(2);
    client.until_state("c", "up");
    client.values(100..110);
    assert_eq!(hits_and_misses(&cluster), [[180, 30]; 4]);

    // Prometheus takes whatever a restarted program starts from as new.
    cluster.restart_router();
    cluster.client().values(100..105);
    assert_eq!(hits_and_misses(&cluster), [[0, 5]; 4]);
}

#[test]
fn reads_that_travel_as_one_op_count_for_each_client() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    redis.call("SET k v");
    redis.call(&["GET k; GET k; GET none"; 50].join("; "));
    assert_eq!(hits_and_misses(&cluster), [[100, 50]; 4]);
    let ops: u64 = cluster.nodes.iter().map(|node| node.client().stat("hits")).sum();
    assert!(ops < 100, "{ops}");
}
