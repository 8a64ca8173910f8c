//! Whatever a client sends gets a refusal or back-pressure, in bounded memory, while others are served.

use super::{DOORS, assert_has, cluster};
use crate::setup::{Cluster, node};
use ringcache_tests::{Client, Packet, Redis, in_parallel};
use std::io::BufRead;

const FLAGS: &str = "--max-in-flight 32MiB --max-value 1MiB --timeout 10s";

#[track_caller]
fn assert_unharmed(cluster: &Cluster) {
    assert_eq!(cluster.router.redis().call("SET other v; GET other"), "+OK; \"v\"");
    assert_eq!(cluster.router.memcached().call("get other·"), "VALUE other 0 1·v·END·");
    cluster.assert_router_kept_its_bound(32 << 20, 8);
}

fn first_line(mut client: Client, request: impl AsRef<[u8]>) -> String {
    let mut line = String::new();
    // The server may close before it has all been sent.
    let _ = client.send_raw(request);
    client.stream().unwrap().read_line(&mut line).unwrap();
    line
}

#[test]
fn huge_lengths_counts_and_lines_are_refused_before_they_end() {
    let cluster = cluster(FLAGS);
    let (redis, memcached, endless) =
        (|| cluster.router.redis().0, || cluster.router.memcached().0, "k ".repeat(2 << 20));
    assert_has(
        first_line(redis(), "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$2147483648\r\n"),
        "invalid bulk length",
    );
    assert_has(first_line(redis(), "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$100000000\r\n"), "--max-value");
    assert_has(first_line(redis(), "*1000000\r\n"), "too many arguments");
    assert_has(first_line(redis(), &endless[..100_000]), "too big inline request");
    assert_has(first_line(redis(), format!("*{}", "1".repeat(100))), "invalid multibulk length");
    assert_has(first_line(memcached(), "set k 0 0 2147483648\r\n"), "object too large");
    assert_has(first_line(memcached(), "set k 0 0 18446744073709551615\r\n"), "object too large");
    assert_has(first_line(memcached(), "set k 0 0 -1\r\n"), "bad command line format");
    assert_has(first_line(memcached(), "set k 0 0 1\r\nxyz\r\n"), "bad data chunk");
    assert_has(first_line(memcached(), &endless[..100_000]), "a line may have");
    assert_has(first_line(memcached(), format!("get {endless}")), "too many keys");
    let (mut binary, mut huge) =
        (cluster.router.memcached(), Packet::new(1, "k", &[0; 8], "").encode());
    huge[8] = 0x80;
    binary.0.send_raw(huge).unwrap();
    assert_eq!(binary.receive().status, 3);
    assert_unharmed(&cluster);
}

#[test]
fn after_a_refusal_the_connection_is_still_in_step() {
    let cluster = cluster(FLAGS);
    let (mut redis, keys) = (cluster.router.redis(), " k".repeat(1_100_000));
    for command in [
        format!("DEL{keys}"),
        format!("DEL{}", &keys[..800_000]),
        format!("SET k {}", "x".repeat(2 << 20)),
    ] {
        let reply = redis.call(&format!("{command}; PING"));
        assert!(reply.starts_with("-UN") && reply.ends_with("; +PONG"), "{reply}");
    }
    assert!(cluster.router.memcached().call(&format!("get{keys}·get k·")).ends_with("room·END·"));
    assert_unharmed(&cluster);
}

#[test]
fn large_commands_within_the_limits_work() {
    let cluster = cluster("--timeout 10s");
    let (mut redis, keys) =
        (cluster.router.redis(), String::from_iter((0..100_000).map(|n| format!(" k{n}"))));
    assert_eq!(
        redis.call(&format!("MSET{}", keys.replace(" k", " v k").split_off(2) + " v")),
        "+OK"
    );
    assert_eq!(redis.call(&format!("MGET{keys}")).matches("\"v\"").count(), 100_000);
    assert_eq!(
        cluster.router.memcached().call(&format!("get{keys}·")).matches("VALUE").count(),
        100_000
    );
    assert_eq!(redis.call(&format!("DEL{keys} k0")), ":100000");
}

#[test]
fn clients_that_never_read_are_held_back_and_then_dropped() {
    let cluster = cluster(&format!("{FLAGS} --client-timeout 2s"));
    let mut http = cluster.client();
    [("small", 100), ("medium", 60_000), ("large", 1_000_000)]
        .into_iter()
        .for_each(|(key, size)| http.set(key, "x".repeat(size)));
    in_parallel(6, |n| {
        let mut client =
            if n < 3 { cluster.router.redis().0 } else { cluster.router.memcached().0 };
        let requests = format!("get {}\r\n", ["small", "medium", "large"][n % 3]).repeat(10_000);
        assert!((0..10_000).any(|_| client.send_raw(&requests).is_err()), "it was never dropped");
    });
    assert_unharmed(&cluster);
}

#[test]
fn a_pipeline_may_read_more_than_the_budget_and_a_transaction_may_not() {
    let cluster = cluster(FLAGS);
    let (mut redis, mut http) = (cluster.router.redis(), cluster.client());
    [("large", 1 << 20), ("k", 4000)]
        .into_iter()
        .for_each(|(key, size)| http.set(key, "x".repeat(size)));
    assert!(!redis.call(&["GET large"; 100].join("; ")).contains('-'));
    let script = format!(
        "EVAL {} 0",
        "local t = {} for n = 1, 50000 do t[n] = 1 end return t".replace(' ', "\t")
    );
    for (start, command, count) in [("WATCH k; MULTI", "GET k", 20_000), ("MULTI", &script, 30)] {
        redis.call(start);
        (0..count / 10).for_each(|_| drop(redis.call(&[command; 10].join("; "))));
        assert_has(redis.command(&["EXEC"]).items().last().unwrap(), "--max-in-flight");
    }
    assert_unharmed(&cluster);
}

#[test]
fn an_endless_transaction_is_refused() {
    let cluster = cluster(FLAGS);
    let mut redis = cluster.router.redis();
    redis.call("MULTI");
    let sets = vec!["SET k v"; 1000].join("; ");
    assert!((0..1000).any(|_| redis.call(&sets).contains("--max-in-flight")));
    assert_has(
        redis.call("EXEC; GET k"),
        "-EXECABORT Transaction discarded because of previous errors.; $-1",
    );
    assert_unharmed(&cluster);
}

#[test]
fn keys_refuses_a_huge_database_and_a_hard_pattern_takes_no_longer() {
    let cluster = Cluster::of(vec![node("--capacity 256MiB")], &format!("{DOORS} {FLAGS}"));
    let mut redis = cluster.router.redis();
    redis.call(&format!("SET {} v", "a".repeat(4096)));
    assert_eq!(redis.call(&format!("KEYS {}b", "*a".repeat(500))), "*[]");
    for start in (0..1_000_000).step_by(500) {
        let pairs = (start..start + 500).flat_map(|n| [n.to_string(), String::new()]);
        assert_eq!(
            redis.command(&Vec::from_iter(["MSET".into()].into_iter().chain(pairs))).to_string(),
            "+OK"
        );
    }
    assert_has(redis.call("DBSIZE; KEYS *"), ":1000001; -UNSUPPORTED there are over 1000000 keys");
    assert_unharmed(&cluster);
}

#[test]
fn the_limits_on_connections_and_time_hold_on_every_port() {
    let cluster = cluster("--max-connections 2 --client-timeout 300ms --idle-timeout 1h");
    let mut halves = [cluster.router.redis().0, cluster.router.memcached().0];
    halves.iter_mut().for_each(|client| client.send_raw("get half").unwrap());
    assert_eq!(halves.map(|mut client| client.rest()), ["", ""]);
    let admitted = |_| {
        let mut redis: Option<Redis> = None;
        ringcache_tests::eventually("there is room", || {
            redis.insert(cluster.router.redis()).call("PING") == "+PONG"
        });
        redis
    };
    let _open = [0, 1].map(admitted);
    assert_has(
        first_line(cluster.router.redis().0, "PING\r\n"),
        "-ERR max number of clients reached",
    );
    assert_has(first_line(cluster.router.memcached().0, "mn\r\n"), "--max-connections");
}
