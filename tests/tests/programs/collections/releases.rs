//! Collections beside the nodes and routers of version 0.3, which know only hashes and edit them whole.

use super::{HASH, SET, SORTED_SET, members};
use crate::doors::{DOORS, assert_has};
use crate::release::VERSION_0_3;
use crate::setup::{Cluster, Etcd, Files, node, node_in_place_of, router, server, three_nodes};
use ringcache_tests::{Program, eventually};

#[test]
#[ignore = "builds the release from the repository's history"]
fn beside_a_released_node_hashes_keep_their_limits_and_sets_are_refused() {
    let old = Program::serve(&mut server(&VERSION_0_3.node(), ""));
    let mut cluster = Cluster::of(vec![node(""), old], &format!("{DOORS} --copies 2 --timeout 5s"));
    let (mut redis, mut http) = (cluster.router.redis(), cluster.client());
    http.until_synced();
    let refusal = "node b is of version 0.3, and cannot keep sets or sorted sets: upgrade it";
    for key in [http.key_on(&["a", "b"]), http.key_on(&["b", "a"])] {
        for command in ["SADD KEY m", "ZADD KEY 1 m", "EVAL redis.call('sadd',KEYS[1],1) 1 KEY"] {
            assert_eq!(
                redis.call(
                    &command
                        .replace("KEY ", &format!("{key} "))
                        .replace("1 KEY", &format!("1 {key}"))
                ),
                format!("-UNSUPPORTED {refusal}")
            );
        }
        assert_eq!(redis.call(&HASH.adding(&key, 0..3000)), ":3000");
        let edits = format!(
            "HINCRBY {key} m5 1; EXPIRE {key} 999; HDEL {key} m6; HGET {key} m5; HLEN {key}"
        );
        assert_eq!(redis.call(&edits), r#":6; :1; :1; "6"; :2999"#);
    }
    HASH.fill(&mut redis, 0..65_536);
    assert_has(redis.call("HSET hash one more"), "while a node or a router of version 0.3 runs");
    assert_eq!(redis.call("SCAN 0 COUNT 99 TYPE set"), r#"*["0", *[]]"#);
    cluster.nodes[0].kill();
    assert_eq!(HASH.size(&mut redis), 65_536);
}

#[test]
#[ignore = "builds the release from the repository's history, and needs etcd"]
fn a_released_router_edits_the_same_hashes_and_takes_a_set_for_a_miss() {
    let (etcd, (_nodes, list)) = (Etcd::start(), three_nodes());
    let flags = format!("{list} {DOORS} --timeout 5s");
    let new = etcd.router(&flags);
    let mut redis = new.redis();
    [HASH, SET, SORTED_SET].iter().for_each(|kind| kind.fill(&mut redis, 0..3000));
    let flags = format!("{flags} --etcd {}", etcd.program.address);
    let mut old = Program::serve(&mut server(&VERSION_0_3.router(), &flags));
    assert_eq!(
        old.redis().call("GET set; TYPE zset; HGETALL set; HINCRBY hash m7 1"),
        "$-1; +none; *[]; :8"
    );
    assert_eq!((old.client().value("set"), &*old.memcached().call("get zset·")), (None, "END·"));
    eventually("it is seen", || {
        redis.call("SADD other m").contains("router of this cluster is of version 0.3")
    });
    assert_eq!(redis.call("HINCRBY hash m7 1; SISMEMBER set m7"), ":9; :1");
    assert_eq!(old.redis().call("HGET hash m7; HLEN hash"), r#""9"; :3000"#);
    old.stop();
    eventually("sets are taken", || redis.call("SADD set new") == ":1");
}

#[test]
#[ignore = "builds the release from the repository's history"]
fn the_state_file_of_a_full_released_node_opens_whole_and_one_with_a_set_is_not_read_by_it() {
    let files = Files::new();
    let flags = format!("--state-file {} --capacity 1MiB", files.path("state"));
    let mut node = Program::serve(&mut server(&VERSION_0_3.node(), &flags));
    let router = router(&format!("{} {DOORS} --keep-running --timeout 5s", node.address));
    let mut redis = router.redis();
    (0..40).for_each(|n| assert_eq!(redis.call(&HASH.adding(&format!("h{n}"), 0..3000)), ":3000"));
    HASH.fill(&mut redis, 0..3000);
    let items = node.client().stat("items");
    node.stop();
    node = node_in_place_of(&node, &flags);
    assert!(items < 40 && node.client().stat("items") == items);
    router.until_logged("restarted from its state file");
    assert_eq!(HASH.scan_all(&mut redis, drop).0, members(0..3000));

    eventually("sets are taken", || redis.call("SADD set m") == ":1");
    node.stop();
    let old = Program::serve(&mut server(&VERSION_0_3.node(), &flags));
    old.until_logged("format 3, which is newer");
}
