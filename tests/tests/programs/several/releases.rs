//! Beside a node or a router of version 0.3, which knows no holds.

use super::{TRANSFER, eval};
use crate::doors::{DOORS, assert_has};
use crate::release::VERSION_0_3;
use crate::setup::{Cluster, Etcd, node, server, three_nodes};
use ringcache_tests::{Program, Redis, eventually};

/// What version 0.3 has served still works, and the rest is refused for `program`.
fn assert_works_as_released(redis: &mut Redis, program: &str) {
    let refusal = format!(
        "-UNSUPPORTED {program} is of version 0.3, and cannot update several keys in one step: upgrade it"
    );
    assert_eq!(
        redis.call("HSET a f v; EXPIRE a 99; RENAME a b; COPY b c; RENAMENX b c; RENAME c c"),
        ":1; :1; +OK; :1; :0; +OK"
    );
    assert_eq!(
        redis.call("EXISTS a; HGET c f; TTL c; RENAME a b"),
        r#":0; "v"; :99; -ERR no such key"#
    );
    let opaque = "EVAL return\tredis.call(unpack(ARGV)) 1 n incr";
    assert_eq!(redis.call(&format!("{opaque} other")), refusal);
    assert_eq!(redis.call(&format!("{opaque} n; EVAL return\t1 0")), ":1; :1");
    assert!(redis.call(&format!("MULTI; RENAME c d; {opaque} n; EXEC")).ends_with("*[+OK, :2]"));
    assert_eq!(eval(redis, TRANSFER, "2 x y 1"), refusal);
    for commands in ["MSETNX x 1 y 2", "WATCH x y", "UNWATCH; MULTI; SET x 1; RENAME x y; EXEC"] {
        assert_has(redis.call(commands), &refusal);
    }
    assert_eq!(redis.call("EXISTS x y other"), ":0");
}

#[test]
#[ignore = "builds the release from the repository's history"]
fn beside_a_released_node_renames_work_and_lose_no_key_in_a_race() {
    let old = Program::serve(&mut server(&VERSION_0_3.node(), ""));
    let cluster = Cluster::of(vec![node(""), old], &format!("{DOORS} --timeout 5s"));
    assert_works_as_released(&mut cluster.router.redis(), "node b");
    let second = cluster.second_router();
    let mut clients = [cluster.router.redis(), second.redis()];
    for _ in 0..200 {
        for rival in ["RENAME a b", "DEL a"] {
            clients[0].call("SET a v; SET b old");
            clients[0].0.send_raw("RENAME a b\r\n").unwrap();
            let (theirs, ours) =
                (clients[1].call(rival), clients[0].receive().unwrap().to_string());
            let value = if ours == "+OK" || theirs == "+OK" { "v" } else { "old" };
            assert_eq!(
                clients[0].call("MGET a b"),
                format!("*[$-1, \"{value}\"]"),
                "{ours}; {theirs}"
            );
        }
    }
}

#[test]
#[ignore = "builds the release from the repository's history, and needs etcd"]
fn beside_a_released_router_several_keys_are_refused_until_it_has_gone() {
    let (etcd, (_nodes, list)) = (Etcd::start(), three_nodes());
    let flags = format!("{list} {DOORS} --timeout 5s");
    let new = etcd.router(&flags);
    let flags = format!("{flags} --etcd {}", etcd.program.address);
    let (mut old, mut redis) =
        (Program::serve(&mut server(&VERSION_0_3.router(), &flags)), new.redis());
    eventually("it is seen", || redis.call("MSETNX p 1 q 1").starts_with('-'));
    assert_works_as_released(&mut redis, "a router of this cluster");
    old.stop();
    eventually("transfers are taken", || eval(&mut redis, TRANSFER, "2 x y 1") == ":1");
}
