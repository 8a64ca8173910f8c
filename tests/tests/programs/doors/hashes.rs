//! Hashes, through every door and through changes of the cluster.

use super::{DOORS, assert_has, cluster};
use crate::release::VERSION_0_2;
use crate::setup::{Cluster, Etcd, Files, node, node_in_place_of, server, three_nodes};
use ringcache_tests::{Program, Redis, eventually, in_parallel};
use serde_json::json;

const WRONG_TYPE: &str = "-WRONGTYPE Operation against a key holding the wrong kind of value";

#[test]
fn fields_keep_their_order_and_the_last_delete_removes_the_key() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    assert_eq!(
        redis.call("HSET h b 1 a 2; EXPIRE h 99; HINCRBY h b 4; HSET h c 3 a 7; HGETALL h; TTL h"),
        r#":2; :1; :5; :1; *["b", "5", "a", "7", "c", "3"]; :99"#
    );
    assert_eq!(redis.call("GET h; INCR h; GETDEL h; APPEND h x"), [WRONG_TYPE; 4].join("; "));
    assert_eq!(redis.call("TYPE h; MGET h; HDEL h a b c d; EXISTS h"), "+hash; *[$-1]; :3; :0");
    assert_eq!(redis.call("SET h v; HGET h a"), format!("+OK; {WRONG_TYPE}"));
}

#[test]
fn a_scan_knows_the_kinds() {
    let cluster = cluster("--copies 2");
    let mut redis = cluster.router.redis();
    redis.call("HSET h f v; SET s v");
    for (kind, keys) in [("hash", r#""h""#), ("STRING", r#""s""#), ("list", "")] {
        assert_eq!(
            redis.call(&format!("SCAN 0 COUNT 99 TYPE {kind}")),
            format!(r#"*["0", *[{keys}]]"#)
        );
    }
    assert_eq!(redis.call("DBSIZE"), ":2");
}

#[test]
fn random_fields_are_distinct_unless_the_count_is_negative() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    redis.call("HSET h a A b B c C");
    let mut pairs = |count: &str| {
        let reply = redis.command(&["HRANDFIELD", "h", count, "WITHVALUES"]);
        let pair =
            |pair: &[ringcache_tests::Reply]| format!("{}{}", pair[0].text(), pair[1].text());
        let mut pairs = Vec::from_iter(reply.items().chunks(2).map(pair));
        let count = pairs.len();
        pairs.sort();
        pairs.dedup();
        (count, pairs)
    };
    assert_eq!(pairs("-300"), (300, ["aA", "bB", "cC"].map(String::from).into()));
    (0..20).map(|_| pairs("2")).for_each(|(count, pairs)| assert_eq!((count, pairs.len()), (2, 2)));
}

#[test]
fn over_http_a_hash_is_a_conflict_until_it_is_replaced_or_deleted() {
    let cluster = Cluster::new(1, DOORS);
    let (mut redis, mut http) = (cluster.router.redis(), cluster.client());
    redis.call("HSET a f 1; HSET b f 1");
    for mut client in [cluster.client(), cluster.nodes[0].client()] {
        client.get("/cache/a").assert_refused(409, "holds a hash");
        client.post("/cache/a?incr=1", "").assert_refused(409, "holds a hash");
    }
    let results = http.batch([json!({"op": "get", "key": "a"}), json!({"op": "incr", "key": "b"})]);
    assert_eq!([&results[0]["status"], &results[1]["status"]], [409, 409]);
    http.set("a", "v");
    assert_eq!(http.delete("/cache/b").status, 200);
    assert_eq!(redis.call("GET a; EXISTS b"), r#""v"; :0"#);
}

#[test]
fn to_memcached_clients_a_hash_is_a_miss() {
    let cluster = cluster("--copies 2");
    let (mut redis, mut memcached) = (cluster.router.redis(), cluster.router.memcached());
    redis.call("HSET h f 1");
    for (command, reply) in [
        ("get h·", "END·"),
        ("gat 5 h·", "END·"),
        ("gat -1 h·", "END·"),
        ("mg h v·", "EN·"),
        ("touch h 5·", "NOT_FOUND·"),
        ("touch h -1·", "NOT_FOUND·"),
        ("incr h 1·", "NOT_FOUND·"),
        ("cas h 0 0 1 1·x·", "NOT_FOUND·"),
        ("append h 0 0 1·x·", "NOT_STORED·"),
        ("replace h 0 0 1·x·", "NOT_STORED·"),
        ("lru_crawler metadump all·", "END·"),
    ] {
        assert_eq!(memcached.call(command), reply, "{command}");
        assert_eq!(redis.call("HGET h f; TTL h"), r#""1"; :-1"#, "{command}");
    }
    assert_eq!(memcached.call("add h 0 0 1·x·get h·"), "STORED·VALUE h 0 1·x·END·");
}

#[test]
fn an_origin_is_not_asked_for_a_hash_and_an_expired_one_is_not_served_stale() {
    let (files, nowhere) = (Files::new(), ringcache_tests::free_address());
    let config =
        format!("[groups.default]\norigin = 'http://{nowhere}/{{key}}'\nstale_if_error = '1h'");
    let cluster = cluster(&format!("--config {}", files.write("c.toml", config)));
    let (mut redis, mut http) = (cluster.router.redis(), cluster.client());
    assert_eq!(redis.call("HSET h f v; GET h"), format!(":1; {WRONG_TYPE}"));
    http.get("/cache/h").assert_refused(409, "holds a hash");
    redis.call("PEXPIRE h 1");
    eventually("it has expired", || redis.call("EXISTS h") == ":0");
    http.get("/cache/h").assert_refused(502, "origin");
}

#[test]
fn a_reply_that_repeats_fields_has_a_limit() {
    let cluster = cluster("--timeout 5s");
    let mut redis = cluster.router.redis();
    assert_eq!(
        redis.call(&format!("HSET large a {}; HSET small a 1", "x".repeat(9 << 20))),
        ":1; :1"
    );
    for endless in ["HMGET large a a", "HRANDFIELD large -2 WITHVALUES", "HRANDFIELD small -99999"]
    {
        assert_has(redis.call(endless), "-UNSUPPORTED");
    }
}

#[test]
fn a_transactions_short_replies_keep_no_large_hash_alive() {
    let cluster = cluster("--timeout 5s --max-in-flight 16MiB");
    let mut redis = cluster.router.redis();
    redis.call(&format!("HSET h large {}", "x".repeat(1 << 20)));
    let replies = redis.call(&format!("MULTI; {}EXEC", "HINCRBY h n 1; HGET h n; ".repeat(50)));
    assert!(replies.ends_with(r#":50, "50"]"#), "{replies}");
}

/// Twelve clients each count in a field of their own, set new fields, and count in a shared one.
fn assert_no_edit_is_lost(routers: [&Program; 2]) {
    let doors = routers.map(|router| router.door("redis"));
    in_parallel(12, |client| {
        let mut redis = Redis::new(doors[client % 2]);
        for n in 1..=40 {
            let replies = redis
                .call(&format!("HINCRBY h c{client} 1; HSET h f{client}-{n} v; HINCRBY h all 1"));
            assert!(replies.starts_with(&format!(":{n}; :1; :")), "{replies}");
        }
    });
    assert_eq!(routers[0].redis().call("HGET h all; HLEN h"), r#""480"; :493"#);
}

#[test]
fn edits_through_two_routers_lose_nothing() {
    let cluster = cluster("--timeout 5s");
    assert_no_edit_is_lost([&cluster.router, &cluster.second_router()]);
}

#[test]
#[ignore = "needs etcd"]
fn nor_do_they_with_copies_on_etcd() {
    let (etcd, (_nodes, list)) = (Etcd::start(), three_nodes());
    let routers = [(); 2].map(|()| etcd.router(&format!("{list} {DOORS} --copies 2 --timeout 5s")));
    routers.iter().for_each(|router| router.client().until_synced());
    assert_no_edit_is_lost(routers.each_ref());
}

#[test]
fn hashes_stay_hashes_through_a_restart_a_join_and_a_crash() {
    let files = Files::new();
    let state = |name| format!("--state-file {}", files.path(name));
    let mut cluster =
        Cluster::of(vec![node(&state("a"))], &format!("{DOORS} --copies 2 --keep-running"));
    let (mut redis, mut http) = (cluster.router.redis(), cluster.client());
    let each = |command: fn(usize) -> String| Vec::from_iter((0..100).map(command)).join("; ");
    redis.call(&each(|n| format!("HSET h{n} f {n}")));
    let mut assert_kept =
        || assert_eq!(redis.call(&each(|n| format!("HGET h{n} f"))), each(|n| format!("\"{n}\"")));

    cluster.nodes[0].stop();
    cluster.nodes[0] = node_in_place_of(&cluster.nodes[0], &state("a"));
    cluster.router.until_logged("node a restarted");
    http.until_synced();
    assert_kept();

    let second = node("");
    http.post("/admin/nodes", json!({"name": "b", "address": second.address}).to_string());
    http.until_state("b", "up");
    http.until_synced();
    cluster.nodes[0].kill();
    assert_kept();
}

#[test]
#[ignore = "builds the release from the repository's history"]
fn with_a_released_node_no_hash_is_stored_or_listed() {
    let old = Program::serve(&mut server(&VERSION_0_2.node(), ""));
    let cluster = Cluster::of(vec![node(""), old], &format!("{DOORS} --timeout 5s"));
    let mut redis = cluster.router.redis();
    cluster.client().fill(0..100, |_| "v".into());
    let refusal = "-UNSUPPORTED node b is of version 0.2, and cannot keep hashes: upgrade it";
    for n in 0..20 {
        assert_eq!(redis.call(&format!("HSET h{n} f v; HGET h{n} f")), format!("{refusal}; $-1"));
        assert_eq!(
            redis.call(&format!("HGET key-{n} f; RENAME key-{n} k{n}")),
            format!("{WRONG_TYPE}; +OK")
        );
    }
    assert_has(redis.call("EVAL return(redis.call('hset',KEYS[1],1,2)) 1 h"), refusal);
    assert_eq!(redis.call("SCAN 0 COUNT 999 TYPE hash"), r#"*["0", *[]]"#);
}

#[test]
#[ignore = "builds the release from the repository's history, and needs etcd"]
fn to_a_released_router_a_hash_is_a_miss_and_none_is_stored_beside_it() {
    let (etcd, (_nodes, list)) = (Etcd::start(), three_nodes());
    let flags = format!("{list} {DOORS} --timeout 5s");
    let new = etcd.router(&flags);
    let mut redis = new.redis();
    assert_eq!(redis.call("HSET h f 1; HSET gone f 1"), ":1; :1");
    let flags = format!("{flags} --etcd {}", etcd.program.address);
    let mut old = Program::serve(&mut server(&VERSION_0_2.router(), &flags));
    assert_eq!(
        old.redis().call("GET h; STRLEN h; GETEX gone EX 5; APPEND gone x"),
        "$-1; :0; $-1; :1"
    );
    assert_eq!((old.client().value("h"), &*old.memcached().call("get h·")), (None, "END·"));
    eventually("it is seen", || {
        redis.call("HSET h f 1").contains("router of this cluster is of version 0.2")
    });
    assert_eq!(redis.call("HGET h f; GET gone"), r#""1"; "x""#);
    old.stop();
    eventually("hashes are taken", || redis.call("HSET h f 2") == ":0");
}
