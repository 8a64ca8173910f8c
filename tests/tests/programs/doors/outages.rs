//! The promise holds through the other doors, also for commands that find nothing.

use super::{DOORS, assert_has};
use crate::release::VERSION_0_1;
use crate::setup::{Cluster, Etcd, ROUTER, named, node, server, three_nodes};
use ringcache_tests::{Program, Signal, eventually};

#[test]
fn a_command_that_finds_nothing_while_the_node_is_out_keeps_the_old_value_from_returning() {
    let cluster = Cluster::relayed(3, DOORS);
    let (mut http, mut redis, mut memcached) =
        (cluster.client(), cluster.router.redis(), cluster.router.memcached());
    let on_redis = [
        "EXPIRE K 5",
        "EXPIRE K 5 XX",
        "PERSIST K",
        "SET K v XX",
        "GETEX K EX 5",
        "GETDEL K",
        "DEL K",
        "EVAL if(redis.call('get',KEYS[1]))then(redis.call)('del',KEYS[1])end 1 K",
    ];
    let on_memcached = [
        "touch K 5·",
        "gat 5 K·",
        "replace K 0 0 1·x·",
        "append K 0 0 1·x·",
        "incr K 1·",
        "cas K 0 0 1 1·x·",
        "mg K T5·",
        "md K C1·",
    ];
    let keys = Vec::from_iter(
        (0..).map(|n| format!("k{n}")).filter(|key| http.owners(key) == ["a"]).take(18),
    );
    keys.iter().for_each(|key| http.set(key, "1"));
    cluster.cut(0);
    for (command, key) in on_redis.iter().zip(&keys) {
        assert!(!redis.call(&command.replace(" K", &format!(" {key}"))).starts_with('-'));
    }
    on_memcached
        .iter()
        .zip(&keys[8..])
        .for_each(|(command, key)| drop(memcached.call(&command.replace('K', key))));
    assert_eq!(http.call("PATCH", &format!("/cache/{}?ttl=5s", keys[16]), &[], "").status, 404);
    assert_eq!(redis.call(&format!("GET {0}; TTL {0}", keys[17])), "$-1; :-2");
    cluster.restore(0);
    assert_eq!(Vec::from_iter(keys.iter().filter(|key| http.value(key).is_some())), [&keys[17]]);
}

#[test]
fn a_key_that_could_not_be_listed_never_comes_back() {
    let cluster = Cluster::relayed(3, DOORS);
    let (mut http, mut redis) = (cluster.client(), cluster.router.redis());
    http.fill(0..300, |_| "v".into());
    cluster.cut(0);
    let listed = redis.command(&["KEYS", "*"]);
    assert!((100..300).contains(&listed.items().len()));
    listed.items().iter().for_each(|key| drop(redis.command(&["DEL", key.text()])));
    cluster.restore(0);
    assert_eq!(http.values(0..300), vec![None; 300]);
}

#[test]
fn a_node_forgets_only_the_group_that_was_listed_and_the_log_says_so() {
    let cluster = Cluster::relayed(3, DOORS);
    let mut redis = cluster.router.redis();
    let pairs = String::from_iter((0..300).map(|n| format!(" k{n} v")));
    redis.call(&format!("SELECT 1; MSET{pairs}; SELECT 0; MSET{pairs}"));
    cluster.cut(0);
    let listed = redis.command(&["KEYS", "*"]).items().len();
    cluster.restore(0);
    assert!(listed < 300);
    assert_eq!(redis.call("DBSIZE; SELECT 1; DBSIZE"), format!(":{listed}; +OK; :300"));
    cluster.router.until_logged("node a forgets group default: its keys were listed");
}

#[test]
fn the_log_says_why_a_node_returns_empty() {
    let mut cluster = Cluster::relayed(3, "");
    cluster.client().fill(0..300, |_| "v".into());
    cluster.cut(0);
    cluster.client().set("k", "v");
    cluster.restart_router();
    cluster.restore(0);
    cluster.router.until_logged("node a starts empty: ");
}

#[test]
fn a_get_of_many_keys_with_no_node_to_reach_gets_one_error() {
    let cluster = Cluster::new(2, &format!("{DOORS} --keep-running --timeout 200ms"));
    cluster.nodes.iter().for_each(|node| node.signal(Signal::SIGSTOP));
    let keys = String::from_iter((0..100_000).map(|n| format!(" k{n}")));
    let reply = cluster.router.memcached().call(&format!("get{keys}·"));
    assert!(reply.starts_with("SERVER_ERROR") && reply.matches('·').count() == 1, "{reply}");
    assert_has(cluster.router.redis().call(&format!("MGET{keys}")), "-UNAVAILABLE");
}

#[test]
#[ignore = "needs etcd"]
fn keys_of_a_node_that_cannot_be_ejected_fail_together() {
    let (mut etcd, (mut nodes, list)) = (Etcd::start(), three_nodes());
    let router = etcd.router(&format!("{list} {DOORS}"));
    etcd.program.kill();
    nodes[0].kill();
    // One after another, a third of these would take several times a test's deadline.
    let keys = String::from_iter((0..1000).map(|n| format!(" k{n}")));
    for command in ["MGET", "DEL"] {
        assert_has(router.redis().call(&format!("{command}{keys}")), "-UNAVAILABLE");
    }
}

#[test]
#[ignore = "builds the release from the repository's history"]
fn what_a_released_node_would_get_wrong_is_refused_and_its_link_is_http() {
    let cluster = Cluster::of(
        vec![node(""), Program::serve(&mut server(&VERSION_0_1.node(), ""))],
        &format!("{DOORS} --copies 2 --timeout 5s"),
    );
    let (mut redis, mut memcached) = (cluster.router.redis(), cluster.router.memcached());
    assert_eq!(redis.call("SET k 1 EX 100; INCR k; GET k"), "+OK; :2; \"2\"");
    for command in ["EXPIRE k 5", "APPEND k 1", "SET k 1 KEEPTTL", "SCAN 0"] {
        assert_has(redis.call(command), "node b is of version 0.1");
    }
    assert_eq!(
        memcached.call("set k 5 0 1·x·get k·").split_once(": "),
        Some(("SERVER_ERROR node b is of version 0.1, and cannot keep flags", "upgrade it·END·"))
    );
    cluster.client().fill(0..100, |_| "v".into());
    assert_eq!(cluster.router.log().matches("go by /link/v1/").count(), 1);
}

#[test]
#[ignore = "builds the release from the repository's history, and needs etcd"]
fn flags_are_refused_while_a_released_router_shares_the_cluster() {
    let (etcd, (nodes, _)) = (Etcd::start(), three_nodes());
    let flags = format!(
        "{} --etcd {} --timeout 5s",
        named(nodes.iter().map(|node| node.address)),
        etcd.program.address
    );
    let mut old = Program::serve(&mut server(&VERSION_0_1.router(), &flags));
    let new = Program::serve(&mut server(ROUTER, &format!("{flags} {DOORS}")));
    assert_has(
        new.memcached().call("set k 5 0 1·x·"),
        "a router of this cluster is of version 0.1",
    );
    old.signal(Signal::SIGTERM);
    old.exit();
    eventually("flags are taken", || new.memcached().call("set k 5 0 1·x·") == "STORED·");
}
