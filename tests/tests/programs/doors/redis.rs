//! What the Redis port does besides agreeing with Redis.

use super::{assert_has, cluster};
use crate::setup::{Files, node, router};
use ringcache_tests::{Mock, Redis, Reply, free_address};
use std::collections::BTreeSet;

#[test]
fn what_broke_other_servers_and_proxies() {
    let cluster = cluster("--copies 2");
    let mut redis = cluster.router.redis();
    redis.0.send_raw("\r\nPING\r\n*0\r\nset 'a b' \"c\\x41\\n\"\nget \"a b\"\r\n").unwrap();
    assert_eq!(
        [(); 3].map(|()| redis.receive().unwrap().to_string()),
        ["+PONG", "+OK", "\"cA\n\""]
    );
    for value in ["v".into(), "v".repeat(1 << 20)] {
        assert_eq!(redis.call(&format!("SET p {value}; DEL p; GET p")), "+OK; :1; $-1");
    }
    assert_eq!(redis.call("GET; PING"), "-ERR wrong number of arguments for 'get' command; +PONG");
    assert_eq!(redis.call("SCAN _a"), "-ERR invalid cursor");
    assert!(
        redis
            .call("HELLO 3")
            .starts_with(r#"%["server", "redis", "version", "7.0.0", "proto", :3"#)
    );
    assert_eq!(redis.call("GET p; RESET; GET p"), "_; +RESET; $-1");
    assert_eq!(redis.call("QUIT") + &redis.0.rest(), "+OK");
}

#[test]
fn what_cannot_be_served_says_so_and_changes_nothing() {
    let cluster = cluster("--max-value 1KiB");
    let (mut redis, large) = (cluster.router.redis(), "x".repeat(1025));
    for (commands, cause) in [
        ("LPUSH a v", "no lists, streams or channels"),
        ("SUBSCRIBE a", "no lists, streams or channels"),
        (&format!("HSET a f {large}"), "--max-value"),
        (&format!("MSETNX a 1 b {large}"), "--max-value"),
        (&format!("MSET a 1 b {large}"), "--max-value"),
        (&format!("GETSET a {large}"), "--max-value"),
        ("SETRANGE a 500000000 x", "--max-value"),
        (&format!("SET {} v", "k".repeat(4097)), "the limit is 4096"),
        ("SELECT 16", "out of range"),
    ] {
        assert_has(redis.call(commands), cause);
        assert_eq!(redis.call("DBSIZE"), ":0", "{commands}");
    }
}

#[test]
fn a_watched_transaction_fails_if_anyone_changed_the_key_or_its_expiry() {
    let cluster = cluster("--copies 2");
    let (mut redis, mut other) = (cluster.router.redis(), cluster.router.redis());
    for (meanwhile, result) in [
        ("SET k 5", "*-1"),
        ("EXPIRE k 100", "*-1"),
        ("GET k", "*[:6]"),
        ("DEL k", "*-1"),
        ("SET l 1", "*[:1]"),
    ] {
        redis.call("WATCH k");
        other.call(meanwhile);
        assert_eq!(
            redis.call("MULTI; INCR k; EXEC"),
            format!("+OK; +QUEUED; {result}"),
            "{meanwhile}"
        );
    }
}

#[test]
fn databases_are_groups_with_their_ttl_and_origin() {
    let (files, origin) = (Files::new(), Mock::new(|request| (200, request.target)));
    let config = format!(
        "[groups.pages]\ndatabase = 2\nttl = '1000s'\norigin = 'http://{}/{{key}}'",
        origin.address
    );
    let cluster = cluster(&format!("--config {}", files.write("config.toml", config)));
    let (mut redis, mut http) = (cluster.router.redis(), cluster.client());
    redis.call("SET k 0; SELECT 1; SET k 1; SELECT 2; SET k 2");
    assert_eq!(
        ["/cache/k", "/groups/db1/k", "/groups/pages/k"].map(|path| http.get(path).body),
        [b"0", b"1", b"2"]
    );
    assert_eq!(http.get("/groups/db2/k").status, 404);
    assert!((850..=1000).contains(&redis.call("TTL k")[1..].parse().unwrap()));
    assert_eq!(redis.call("EXISTS a; GET a; MGET a b"), r#":0; "/a"; *["/a", "/b"]"#);
    assert_has(
        redis.call("INFO keyspace"),
        "db1:keys=1,expires=0,avg_ttl=0\r\ndb2:keys=3,expires=3,",
    );
    assert_eq!(
        redis.call("FLUSHDB; DBSIZE; SELECT 1; DBSIZE; FLUSHALL ASYNC; DBSIZE"),
        "+OK; :0; +OK; :1; +OK; :0"
    );
}

#[test]
fn a_scan_lists_every_key_across_a_join_and_a_crash_and_on_any_connection() {
    let (mut cluster, joiner) = (cluster("--copies 2"), node(""));
    let mut http = cluster.client();
    http.fill(0..3000, |_| "v".into());
    let mut redis = cluster.router.redis();
    assert_eq!(
        (redis.call("DBSIZE"), redis.command(&["KEYS", "*"]).items().len()),
        (":3000".into(), 3000)
    );
    let (mut cursor, mut seen) = ("0".to_owned(), BTreeSet::new());
    for step in 0.. {
        let page =
            cluster.router.redis().command(&["SCAN", &cursor, "COUNT", "200", "TYPE", "string"]);
        seen.extend(page.items()[1].items().iter().map(Reply::to_string));
        cursor = page.items()[0].text().parse::<u64>().unwrap().to_string();
        match step {
            _ if cursor == "0" && step > 6 => break,
            _ if cursor == "0" => panic!("it ended before the faults"),
            3 => {
                http.post(
                    "/admin/nodes",
                    format!(r#"{{"name": "d", "address": "{}"}}"#, joiner.address),
                );
                http.until_state("d", "up");
                http.until_synced();
            }
            6 => cluster.nodes[0].kill(),
            _ => {}
        }
    }
    assert_eq!(seen.len(), 3000);
}

#[test]
fn a_scan_lists_a_copy_whose_primary_loses_the_key_meanwhile() {
    let cluster = cluster("--copies 2");
    cluster.client().fill(0..600, |_| "v".into());
    let (mut redis, mut loser) = (cluster.router.redis(), cluster.nodes[2].client());
    let (mut cursor, mut listed, mut has_lost) = ("0".to_owned(), Vec::new(), false);
    loop {
        let page = redis.command(&["SCAN", &cursor, "COUNT", "20"]);
        listed.extend(page.items()[1].items().iter().map(Reply::to_string));
        cursor = page.items()[0].text().into();
        if cursor == "0" {
            break;
        } else if listed.len() > 250 && !std::mem::replace(&mut has_lost, true) {
            // As eviction would, after the first node's turn and before that of the last.
            (0..600).for_each(|n| drop(loser.delete(&format!("/cache/key-{n}"))));
        }
    }
    assert_eq!(loser.stat("items"), 0);
    assert_eq!((listed.len(), BTreeSet::from_iter(&listed).len()), (600, 600));
}

#[test]
fn a_router_that_has_reached_no_node_does_not_say_that_there_are_no_keys() {
    let flags = "--redis-port 0 --keep-running --startup-timeout 100ms";
    let router = router(&format!("{} {flags}", free_address()));
    for command in ["SCAN 0", "KEYS *", "DBSIZE"] {
        assert_has(router.redis().call(command), "no node is available");
    }
}

#[test]
fn tokens_open_the_keys_and_only_the_admin_token_empties() {
    let files = Files::new();
    let [token, admin] = ["token-of-sixteen-bytes", "admin-of-sixteen-bytes"];
    let cluster = cluster(&format!(
        "--token-file {} --admin-token-file {}",
        files.write("t", token),
        files.write("a", admin)
    ));
    let mut redis = cluster.router.redis();
    for command in ["GET k", "PING", "HELLO 3", "INFO", "MULTI"] {
        assert!(redis.call(command).starts_with("-NOAUTH"), "{command}");
    }
    assert_has(redis.call("AUTH wrong"), "-WRONGPASS");
    assert_has(redis.call(&format!("AUTH {token}; SET k v; FLUSHDB")), "+OK; +OK; -NOPERM");
    assert_has(redis.call("RESET; GET k"), "-NOAUTH");
    assert_has(
        redis.call(&format!("HELLO 3 AUTH anyone {admin}; GET k; FLUSHALL; GET k")),
        r#""v"; +OK; _"#,
    );

    let mut stranger = cluster.router.redis();
    stranger.0.send_raw(Redis::encode(&["AUTH", &"x".repeat(20_000)])).unwrap();
    assert_has(stranger.0.rest(), "unauthenticated bulk length");
}

#[test]
fn the_router_describes_itself_with_true_figures() {
    let cluster = cluster("--copies 2");
    let mut redis = cluster.router.redis();
    redis.call(
        "SET a 1; GET a; GET b; CLIENT SETNAME me; CLIENT SETINFO lib-name x; FUNCTION FLUSH",
    );
    let info = redis.call("INFO");
    let port = format!("tcp_port:{}\r", cluster.router.door("redis").port());
    for line in [
        "redis_version:7.0.0\r",
        "ringcache_version:",
        "keyspace_hits:1\r",
        "keyspace_misses:1\r",
        "db0:keys=1,",
        &port,
    ] {
        assert_has(&info, line);
    }
    assert_eq!(
        redis.call("CONFIG GET maxmem*y; CLIENT GETNAME"),
        r#"*["maxmemory", "201326592", "maxmemory-policy", "allkeys-lru"]; "me""#
    );
    assert_has(redis.call("COMMAND INFO mset"), r#"*[*["mset", :-3, *[+write], :1, :-1, :2"#);
    let count = redis.command(&["COMMAND"]).items().len();
    assert_eq!(
        (redis.call("COMMAND COUNT"), redis.command(&["COMMAND", "DOCS"]).items().len()),
        (format!(":{count}"), 2 * count)
    );
}

#[test]
fn the_redis_crate_works_with_its_defaults_and_in_resp3() {
    use redis::TypedCommands;
    let cluster = cluster("");
    for path in ["", "/1?protocol=resp3"] {
        let client =
            redis::Client::open(format!("redis://{}{path}", cluster.router.door("redis"))).unwrap();
        let mut redis = client.get_connection().unwrap();
        redis.set_ex("k", 41, 100).unwrap();
        let (sum,): (i64,) =
            redis::transaction(&mut redis, &["k"], |redis, pipe| pipe.incr("k", 1).query(redis))
                .unwrap();
        let read: i64 = redis::Script::new("return redis.call('get', KEYS[1])")
            .key("k")
            .invoke(&mut redis)
            .unwrap();
        assert_eq!((sum, read, redis.get("none").unwrap()), (42, 42, None));
        assert_eq!(redis.scan::<String>().unwrap().map(Result::unwrap).collect::<Vec<_>>(), ["k"]);
    }
}
