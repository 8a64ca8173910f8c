//! `--copies`.

use crate::load::Load;
use crate::setup::{Cluster, assert_all_kept, node, number};
use ringcache_tests::{Signal, eventually, in_parallel};

#[test]
fn copies_agree_on_value_tag_and_expiry_after_contention() {
    let cluster = Cluster::new(4, "--copies 3");
    in_parallel(8, |thread| {
        let mut client = cluster.client();
        for round in 0..100 {
            client.set(&format!("plain?ttl={}h", 1 + thread), format!("{thread}:{round}"));
            assert_eq!(client.post("/cache/counter?incr=1&ttl=1h", "").status, 200);
            let tag = client.get("/cache/swapped").headers.remove("etag");
            let condition = tag.as_ref().map_or(("if-none-match", "*"), |tag| ("if-match", tag));
            assert!([200, 412].contains(
                &client.call("POST", "/cache/swapped", &[condition], number(round)).status
            ));
            client.set("deleted", "v");
            client.delete("/cache/deleted");
        }
    });
    assert_eq!(cluster.client().value("counter").as_deref(), Some("800"));
    for (key, count) in [("plain", 3), ("counter", 3), ("swapped", 3), ("deleted", 0)] {
        let reads = cluster
            .nodes
            .iter()
            .map(|node| node.client().get(&format!("/cache/{key}")))
            .filter(|read| read.status == 200);
        let hours =
            |seconds: &str| seconds.parse::<u32>().ok().map(|seconds| seconds.div_ceil(3600));
        let copies: Vec<_> = reads
            .map(|read| {
                (
                    read.body.clone(),
                    read.header("etag").to_owned(),
                    hours(read.header("x-cache-ttl")),
                )
            })
            .collect();
        assert!(
            copies.len() == count && copies.iter().all(|copy| *copy == copies[0]),
            "{key}: {copies:?}"
        );
    }
}

#[test]
fn one_crash_after_another_under_load_fails_nothing_and_loses_nothing() {
    let mut cluster = Cluster::new(4, "--copies 2");
    let mut client = cluster.client();
    client.fill(0..20_000, number);
    let load = Load::on(&[cluster.router.address]);
    cluster.nodes[0].kill();
    cluster.router.until_logged("node a was ejected");
    client.until_synced();
    cluster.nodes[1].signal(Signal::SIGSTOP);
    cluster.router.until_logged("node b was ejected");
    assert_eq!(load.finish(), Default::default());
    assert_all_kept(&mut client, 20_000);
}

#[test]
fn a_rolling_restart_of_every_node_under_load_fails_nothing_and_loses_nothing() {
    let mut cluster = Cluster::new(3, "--copies 2");
    let mut client = cluster.client();
    client.fill(0..5000, number);
    let load = Load::on(&[cluster.router.address]);
    for (at, name) in ["a", "b", "c"].into_iter().enumerate() {
        cluster.nodes[at].signal(Signal::SIGTERM);
        assert_eq!(cluster.nodes[at].exit().0, 0);
        cluster.restart_node(at);
        cluster.router.until_logged(&format!("node {name} restarted"));
        client.until_state(name, "up");
    }
    assert_eq!(load.finish(), Default::default());
    assert_all_kept(&mut client, 5000);
}

#[test]
fn a_hot_key_stays_warm_on_the_owner_that_serves_none_of_its_reads() {
    let mut cluster =
        Cluster::of(vec![node("--capacity 50KiB"), node("--capacity 50KiB")], "--copies 2");
    let mut client = cluster.client();
    let hot = client.key_on(&["a"]);
    client.set(&hot, "v");
    for round in 0..50 {
        client.fill(round * 100..(round + 1) * 100, number);
        assert!(client.value(&hot).is_some());
    }
    assert!(cluster.nodes[1].client().stat("evictions") > 3000);
    cluster.nodes[0].kill();
    assert_eq!(client.value(&hot).as_deref(), Some("v"));
}

#[test]
fn an_owner_that_cannot_hold_a_value_drops_its_old_one() {
    let cluster = Cluster::of(vec![node(""), node("--max-value 1KiB")], "--copies 2");
    let mut client = cluster.client();
    let key = client.key_on(&["a"]);
    for size in [2000, 1 << 20] {
        client.set(&key, "old");
        client.set(&key, vec![0; size]);
        assert_eq!(cluster.nodes[1].client().value(&key), None);
    }
}

#[test]
fn with_fewer_nodes_than_copies_it_serves_and_says_so_once() {
    let mut cluster = Cluster::new(3, "--copies 3");
    for at in 0..2 {
        cluster.nodes[at].kill();
        eventually("it is ejected", || cluster.ejections() > at as f64);
        cluster.client().fill(0..100, number);
    }
    cluster.router.until_logged("node b was ejected");
    assert_eq!(cluster.router.log().matches("fewer live nodes").count(), 1);
}

#[test]
fn synced_is_false_from_the_moment_that_a_node_has_restarted() {
    let mut cluster = Cluster::new(3, "--copies 2 --probe-interval 1h");
    let mut client = cluster.client();
    client.fill(0..5000, number);
    for at in 0..3 {
        cluster.restart_node(at);
        ringcache_tests::eventually("all are up and synced", || {
            let listing = client.get("/admin/nodes").json();
            let nodes = listing["nodes"].as_array().unwrap();
            listing["synced"] == true && nodes.iter().all(|node| node["state"] == "up")
        });
    }
    assert_all_kept(&mut client, 5000);
}

/// The frozen node may have added the increment and will never say, and its copy has the old sum.
#[test]
fn an_increment_in_flight_to_a_node_that_freezes_is_in_doubt() {
    let cluster = Cluster::new(3, "--copies 2 --probe-interval 1h");
    let mut client = cluster.client();
    let key = client.key_on(&["a"]);
    client.set(&key, "10");
    // A cluster with copies changes its view just after its start. A node that froze before it had
    // that view would never be sent the increment, which would then safely run on the next owner.
    client.until_synced();
    cluster.nodes[0].signal(ringcache_tests::Signal::SIGSTOP);
    client
        .post(&format!("/cache/{key}?incr=1"), "")
        .assert_refused(503, "may or may not have happened");
    assert_eq!(client.value(&key).as_deref(), Some("10"));
}
