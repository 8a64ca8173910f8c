//! `SLOWLOG` and `/admin/slow`.

use crate::doors::{DOORS, assert_has, cluster};
use crate::round_trips::Counted;
use crate::setup::Cluster;
use ringcache_tests::{Redis, Signal, eventually};
use serde_json::{Value, json};

fn slow_requests(cluster: &Cluster) -> Vec<Value> {
    serde_json::from_value(cluster.client().get("/admin/slow").json()["requests"].take()).unwrap()
}

#[test]
fn a_slow_request_names_its_key_its_client_and_the_node_that_froze() {
    for door in ["redis", "memcached", "http"] {
        let cluster = cluster("--slow-after 300ms --timeout 1s --probe-interval 1h");
        let (mut http, mut redis) = (cluster.client(), cluster.router.redis());
        let (fast, slow) = (http.key_on(&["a"]), http.key_on(&["b"]));
        redis.call("CLIENT SETNAME web; SLOWLOG RESET");
        cluster.nodes[1].signal(Signal::SIGSTOP);
        match door {
            "redis" => drop(redis.call(&format!("MGET {fast} {slow} {fast}"))),
            "memcached" => drop(cluster.router.memcached().call(&format!("get {fast} {slow}·"))),
            _ => http.set(&slow, "secret"),
        }
        let requests = slow_requests(&cluster);
        let request = requests.iter().find(|it| it["key"] == slow).unwrap();
        assert_eq!((&request["protocol"], &request["nodes"][0]), (&json!(door), &json!("b")));
        assert!(request["duration_us"].as_u64().unwrap() >= 1_000_000, "{request}");
        let logged = redis.call("SLOWLOG GET");
        assert_has(&logged, &format!("\"{slow}\", "));
        assert_has(&logged, "\"(node b, ");
        assert_has(&logged, request["client"].as_str().unwrap());
        assert_eq!(
            logged.contains("\"... (2 more keys)\"") && logged.contains("\"web\""),
            door == "redis"
        );
    }
}

#[test]
fn the_list_is_bounded_and_never_has_a_value_a_script_or_a_password() {
    let cluster = cluster("--slow-after 0");
    let mut redis = cluster.router.redis();
    redis.call(
        "SET k secret; HSET h secret secret; AUTH secret; HELLO 2 AUTH a secret; ECHO secret",
    );
    redis.call("EVAL return\t'secret' 1 k secret; SMOVE a b secret; secret secret; CLIENT secret");
    redis.call(&format!("GET a\r\n\x1b{}z", "x".repeat(4000)));
    cluster.router.memcached().call("set m 0 0 6·secret·");
    cluster.client().batch([json!({"op": "set", "key": "k", "value": "secret"})]);
    let logged = redis.call("SLOWLOG GET -1");
    assert!(!logged.contains("secret") && logged.len() < 2000, "{logged}");
    for words in [r#"["SET", "k", "(node"#, r#"["EVAL", "k""#, r#"["SMOVE", "a""#, r#"["AUTH"]"#] {
        assert_has(&logged, words);
    }
    for words in [r#""a\r\n\u{1b}xx"#, "x…x", r#""(by memcached)""#, r#"["BATCH", "(by http)"]"#]
    {
        assert_has(&logged, words);
    }
    redis.call(&["GET k"; 300].join("; "));
    assert_eq!((redis.call("SLOWLOG LEN"), slow_requests(&cluster).len()), (":128".into(), 128));
    assert_eq!(redis.command(&["SLOWLOG", "GET"]).items().len(), 10);
    assert_has(redis.call("SLOWLOG GET -2"), "-ERR count should be");
    assert_eq!(redis.call("SLOWLOG RESET; SLOWLOG LEN"), "+OK; :1");
}

#[test]
fn nothing_is_listed_that_is_fast_or_is_no_cache_traffic() {
    let cluster = Cluster::new(1, &format!("{DOORS} --slow-after 1m"));
    cluster.router.redis().call("SET k v; GET k");
    assert_eq!(cluster.router.redis().call("SLOWLOG LEN; SLOWLOG GET"), ":0; *[]");
    let cluster = Cluster::new(1, "--slow-after 0");
    cluster.client().get("/admin/status");
    assert_eq!(slow_requests(&cluster), [] as [Value; 0]);
}

#[test]
fn a_request_is_listed_even_if_its_client_has_given_up() {
    let cluster = Counted::new(1, "", "--slow-after 0");
    let (mut http, mut redis) = (cluster.router.client(), cluster.router.redis());
    cluster.turnstile.close();
    http.send("GET", "/cache/by-http", &[], b"").unwrap();
    cluster.turnstile.until_holding(1);
    redis.0.send_raw(Redis::encode(&["GET", "by-redis"])).unwrap();
    cluster.turnstile.until_holding(2);
    drop((http, redis));
    cluster.turnstile.release();
    eventually("both are listed", || {
        cluster.router.client().get("/admin/slow").text().matches("\"key\":\"by-").count() == 2
    });
}
