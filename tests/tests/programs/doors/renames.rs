//! `RENAME` and `COPY`.

use super::{DOORS, cluster};
use crate::setup::Cluster;
use ringcache_tests::{Redis, in_parallel};

#[test]
fn the_new_key_gets_the_kind_the_flags_and_the_expiry() {
    let cluster = cluster("--copies 2");
    let (mut redis, mut memcached) = (cluster.router.redis(), cluster.router.memcached());
    assert_eq!(
        redis.call("HSET a f v; EXPIRE a 99; SET b old; RENAME a b; EXISTS a; HGET b f; TTL b"),
        r#":1; :1; +OK; +OK; :0; "v"; :99"#
    );
    memcached.call("set s 7 0 1·x·");
    assert_eq!(
        redis.call("COPY s b; RENAMENX s b; COPY s b REPLACE; TTL b; COPY s s DB 1; RENAME a b"),
        ":0; :0; :1; :-1; :1; -ERR no such key"
    );
    assert_eq!(memcached.call("get b s·"), "VALUE b 7 1·x·VALUE s 7 1·x·END·");
    assert_eq!(
        redis.call("MULTI; RENAME s t; SET u 1; EXEC; GET t"),
        r#"+OK; +QUEUED; +QUEUED; *[+OK, +OK]; "x""#
    );
}

#[test]
fn counts_that_arrive_during_a_rename_are_not_lost() {
    let cluster = cluster("--timeout 5s");
    let door = cluster.router.door("redis");
    in_parallel(5, |client| {
        let mut redis = Redis::new(door);
        for n in 0..200 {
            redis.call(&if client == 0 {
                format!("RENAME count {n}")
            } else {
                "INCR count".into()
            });
        }
    });
    let keys = String::from_iter((0..200).map(|n| format!(" {n}")));
    let counts =
        cluster.router.redis().command(&Vec::from_iter(format!("MGET count{keys}").split(' ')));
    let number =
        |count: &ringcache_tests::Reply| count.to_string().trim_matches('"').parse().unwrap_or(0);
    assert_eq!(counts.items().iter().map(number).sum::<u32>(), 800);
}

#[test]
fn a_key_that_was_renamed_while_its_node_was_out_does_not_come_back() {
    let cluster = Cluster::relayed(3, DOORS);
    let (mut redis, key) = (cluster.router.redis(), cluster.client().key_on(&["a"]));
    redis.call(&format!("HSET {key} f v"));
    cluster.cut(0);
    assert_eq!(redis.call(&format!("RENAME {key} new")), "-ERR no such key");
    cluster.restore(0);
    assert_eq!(redis.call(&format!("EXISTS {key}")), ":0");
}
