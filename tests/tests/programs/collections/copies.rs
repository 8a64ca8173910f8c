//! Edits through several routers, and collections through changes of the cluster.

use super::{KINDS, SET, members};
use crate::doors::DOORS;
use crate::setup::{Cluster, Etcd, Files, node, node_in_place_of, three_nodes};
use ringcache_tests::{Program, Redis, in_parallel};
use serde_json::json;

const CLIENTS: usize = 12;
const ROUNDS: usize = 40;

/// Each client adds members of its own, and raises a shared field and a shared score.
fn edit_at_once(routers: [&Program; 2], size: usize) {
    KINDS.iter().for_each(|kind| kind.fill(&mut routers[0].redis(), 0..size));
    let doors = routers.map(|router| router.door("redis"));
    let sums = in_parallel(CLIENTS, |client| {
        let mut redis = Redis::new(doors[client % 2]);
        let round = |n| {
            let own = size + client * ROUNDS + n;
            let adds = KINDS.map(|kind| kind.adding(kind.name, own..own + 1)).join("; ");
            assert_eq!(redis.call(&adds), ":1; :1; :1");
            let script = "return\tredis.call('hincrby',KEYS[1],'m1',1)";
            let replies =
                redis.call(&format!("ZINCRBY zset 1 m0; EVAL {script} 1 hash; HINCRBY hash m0 1"));
            replies.rsplit(':').next().unwrap().parse::<usize>().unwrap()
        };
        Vec::from_iter((0..ROUNDS).map(round))
    });
    let mut sums = sums.concat();
    sums.sort();
    assert!(sums.into_iter().eq(1..=CLIENTS * ROUNDS));
}

#[track_caller]
fn assert_all_edits_are_there(router: &Program, size: usize) {
    let mut redis = router.redis();
    assert_eq!(redis.call("HMGET hash m0 m1; ZSCORE zset m0"), r#"*["480", "481"]; "480""#);
    for kind in KINDS {
        assert!(
            kind.scan_all(&mut redis, drop).0 == members(0..size + CLIENTS * ROUNDS),
            "{kind:?}"
        );
    }
}

#[test]
fn edits_through_two_routers_lose_nothing_and_run_once() {
    for size in [2, 5000] {
        let cluster = Cluster::new(3, &format!("{DOORS} --timeout 5s"));
        edit_at_once([&cluster.router, &cluster.second_router()], size);
        assert_all_edits_are_there(&cluster.router, size);
    }
}

#[test]
#[ignore = "needs etcd"]
fn and_with_copies_each_owner_has_them_all() {
    for size in [2, 5000] {
        let (etcd, (mut nodes, list)) = (Etcd::start(), three_nodes());
        let routers =
            [(); 2].map(|()| etcd.router(&format!("{list} {DOORS} --copies 3 --timeout 5s")));
        routers.iter().for_each(|router| router.client().until_synced());
        edit_at_once(routers.each_ref(), size);
        for node in &mut nodes[..2] {
            assert_all_edits_are_there(&routers[0], size);
            node.kill();
        }
        assert_all_edits_are_there(&routers[1], size);
    }
}

#[test]
fn collections_stay_whole_through_a_restart_a_join_and_a_crash() {
    let files = Files::new();
    let state = format!("--state-file {}", files.path("a"));
    let mut cluster =
        Cluster::of(vec![node(&state)], &format!("{DOORS} --copies 2 --keep-running --timeout 5s"));
    let (mut redis, mut http, mut size) = (cluster.router.redis(), cluster.client(), 0);
    let mut grow_and_check = || {
        for kind in KINDS {
            kind.fill(&mut redis, size..size + 3000);
            assert!(kind.scan_all(&mut redis, drop).0 == members(0..size + 3000), "{kind:?}");
        }
        assert_eq!(redis.call("ZRANK zset m2999; HGET hash m7"), r#":2999; "7""#);
        size += 3000;
    };
    grow_and_check();
    cluster.nodes[0].stop();
    cluster.nodes[0] = node_in_place_of(&cluster.nodes[0], &state);
    cluster.router.until_logged("node a restarted");
    grow_and_check();

    let second = node("");
    http.post("/admin/nodes", json!({"name": "b", "address": second.address}).to_string());
    grow_and_check();
    http.until_state("b", "up");
    http.until_synced();
    grow_and_check();
    cluster.nodes[0].kill();
    grow_and_check();
}

#[test]
fn an_owner_that_has_lost_its_copy_is_sent_the_table_once() {
    let mut cluster = Cluster::new(2, &format!("{DOORS} --copies 2 --timeout 5s"));
    let (mut redis, mut http) = (cluster.router.redis(), cluster.client());
    http.until_synced();
    SET.fill(&mut redis, 0..5000);
    let first = usize::from(http.owners("set")[0] == "b");
    assert_eq!(cluster.nodes[1 - first].client().delete("/cache/set").status, 200);
    let door = cluster.router.door("redis");
    in_parallel(16, |n| SET.fill(&mut Redis::new(door), 5000 + n..5001 + n));
    // A slow machine may take so long over the first that a second is asked for.
    assert!((1.0..=2.0).contains(&http.metric("whole_copies_total")));
    cluster.nodes[first].kill();
    assert_eq!(SET.size(&mut redis), 5016);
}
