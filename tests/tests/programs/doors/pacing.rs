//! Long replies count against `--max-in-flight` while they are built. A client that needs much memory
//! for a moment is slowed down, and one that needs no value is sent none.

use super::{DOORS, cluster};
use crate::setup::Cluster;
use ringcache_tests::{Redis, Reply, eventually, in_parallel};
use std::io::BufRead;

const BUDGET: u64 = 32 << 20;

pub fn cluster_with_a_small_budget() -> Cluster {
    cluster(&format!("--max-in-flight {BUDGET} --timeout 30s"))
}

/// So many clients send `requests` at once, and then read only the start of the first reply.
#[track_caller]
pub fn assert_bound_holds(cluster: &Cluster, clients: usize, requests: &str) {
    let mut stalled = Vec::from_iter((0..clients).map(|_| cluster.router.redis()));
    stalled.iter_mut().for_each(|redis| assert_eq!(redis.call("PING"), "+PONG"));
    stalled.iter_mut().for_each(|redis| redis.0.send_raw(requests).unwrap());
    let first_line = |redis: &mut Redis| {
        let mut line = String::new();
        redis.0.stream().unwrap().read_line(&mut line).unwrap();
        line
    };
    let (served, refused): (Vec<_>, Vec<_>) =
        stalled.iter_mut().map(first_line).partition(|line| line.starts_with('*'));
    // The later replies of pipelines may have taken the room of every first one.
    let serves_a_later_one = |redis: &mut Redis| {
        (1..requests.lines().count()).any(|_| first_line(redis).starts_with('*'))
    };
    assert!(!served.is_empty() || stalled.iter_mut().any(serves_a_later_one), "{refused:?}");
    assert!(refused.iter().all(|line| line.contains("--max-in-flight")), "{refused:?}");
    assert_eq!(cluster.router.redis().call("SET other v; GET other"), "+OK; \"v\"");
    cluster.assert_router_kept_its_bound(BUDGET, clients as u64);
    drop(stalled);
    eventually("nothing is in flight", || cluster.client().metric("in_flight_bytes") == 0.0);
}

#[test]
fn replies_with_many_fields_keep_the_routers_bound() {
    let cluster = cluster_with_a_small_budget();
    let mut redis = cluster.router.redis();
    for first in (0..65_536).step_by(8192) {
        let fields = String::from_iter((first..first + 8192).map(|n| format!(" {n} v")));
        assert_eq!(redis.call(&format!("HSET many{fields}")), ":8192");
    }
    assert_eq!(redis.call("HSET one f v"), ":1");
    for request in ["HGETALL many", "HKEYS many", "HSCAN many 0", "HRANDFIELD one -65536"] {
        assert_bound_holds(&cluster, 100, &format!("{request}\r\n"));
    }
}

#[test]
fn pipelines_of_scripts_with_long_replies_keep_the_routers_bound() {
    let mut cluster = cluster_with_a_small_budget();
    cluster.has_run_scripts = true;
    let script = "local list = {} for n = 1, 4000 do list[n] = n end return list";
    let loaded = cluster.router.redis().command(&["SCRIPT", "LOAD", script]);
    let requests =
        String::from_iter((0..300).map(|n| format!("EVALSHA {} 1 k{n}\r\n", loaded.text())));
    assert_bound_holds(&cluster, 8, &requests);
}

#[test]
fn pipelines_of_commands_with_many_keys_keep_the_routers_bound() {
    let cluster = cluster_with_a_small_budget();
    let keys = String::from_iter((0..250).map(|n| format!(" {}", n % 10)));
    assert_bound_holds(&cluster, 32, &format!("MGET{keys}\r\n").repeat(200));
}

#[test]
fn one_client_that_works_on_more_large_hashes_than_fit_is_paced() {
    const HASHES: usize = 200;
    let cluster = cluster_with_a_small_budget();
    let (mut redis, large) = (cluster.router.redis(), "x".repeat(500_000));
    (0..HASHES).for_each(|n| assert_eq!(redis.call(&format!("HSET h{n} large {large}")), ":1"));
    let on_each = |command: &str| {
        Vec::from_iter((0..HASHES).map(|n| command.replace("KEY", &format!("h{n}")))).join("; ")
    };
    assert_eq!(redis.call(&on_each("HINCRBY KEY n 1")), [":1"; HASHES].join("; "));
    for (command, reply) in [("TTL KEY", ":-1"), ("HGET KEY n", "\"1\""), ("HINCRBY KEY n 1", ":2")]
    {
        redis.call(&format!("MULTI; {}", on_each(command)));
        let replies = redis.command(&["EXEC"]);
        assert_eq!(Vec::from_iter(replies.items().iter().map(Reply::to_string)), [reply; HASHES]);
    }
    cluster.assert_router_kept_its_bound(BUDGET, 1);
}

#[test]
fn commands_that_do_not_need_the_value_leave_it_on_the_node() {
    const SIZE: usize = 8 << 20;
    let cluster = Cluster::relayed(1, &format!("{DOORS} --timeout 30s"));
    cluster.client().set("k", vec![b'x'; SIZE]);
    let before = cluster.relays[0].bytes_carried();
    let replies =
        in_parallel(64, |_| cluster.router.redis().call("EXISTS k; TYPE k; STRLEN k; TTL k"));
    assert_eq!(replies, vec![format!(":1; +string; :{SIZE}; :-1"); 64]);
    let mut redis = cluster.router.redis();
    for (commands, replies) in [
        ("EXPIRE k 99 NX; TTL k; EXPIRE k 9 GT", ":1; :99; :0"),
        ("PERSIST k; PERSIST k; PTTL k", ":1; :0; :-1"),
        ("WATCH k; UNWATCH", "+OK; +OK"),
        ("MULTI; TTL k; EXEC", "+OK; +QUEUED; *[:-1]"),
    ] {
        assert_eq!(redis.call(commands), replies);
    }
    assert!(cluster.relays[0].bytes_carried() - before < SIZE / 8);
}
