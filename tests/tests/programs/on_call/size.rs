//! What takes the memory, whether more would help, and how far a move has come.

use crate::doors::{DOORS, assert_has, cluster};
use crate::release::VERSION_0_3;
use crate::setup::{Cluster, assert_all_kept, node, number, server, subcommand};
use ringcache_tests::{Program, eventually};
use serde_json::Value;

fn usage(cluster: &Cluster) -> Value {
    cluster.client().get("/admin/usage").json()
}

#[test]
fn usage_counts_each_key_once_and_prints_keys_as_text() {
    let cluster = cluster("--copies 2");
    let mut redis = cluster.router.redis();
    cluster.client().until_synced();
    assert_eq!(subcommand(&cluster.router, "usage").1.stdout(), "group default: 0 keys in 0 B\n");
    for n in 0..200 {
        redis.call(&format!("SET user:{n}:name Tom; HSET page/{n} body {}", "x".repeat(2000)));
    }
    redis.call(&format!("SET \x1b[2Jlarge {}; SELECT 1; SET elsewhere v", "x".repeat(100_000)));
    let (counted, stats) = (usage(&cluster), cluster.client().get("/stats").json());
    assert_eq!(counted["keys"], 401);
    assert_eq!(
        counted["bytes"].as_u64(),
        stats["groups"]["default"]["used_bytes"].as_u64().map(|it| it / 2)
    );
    let printed = subcommand(&cluster.router, "usage").1.stdout();
    for part in ["401 keys in ", " 200  page/*\n", " 200  user:*\n", "KiB  \\u{1b}[2Jlarge\n"] {
        assert_has(&printed, part);
    }
    assert_has(subcommand(&cluster.router, "usage --group db1").1.stdout(), "1 key in ");
    let (status, mut refused) = subcommand(&cluster.router, "usage --group no&such");
    assert_eq!((status, refused.exit().1.ends_with("no such group: no&such")), (1, true));
}

#[test]
fn a_sample_of_a_large_group_is_close_and_finds_its_few_large_keys() {
    let cluster = Cluster::new(2, DOORS);
    let (mut client, mut redis) = (cluster.client(), cluster.router.redis());
    (0..30).for_each(|part| client.fill(part * 5000..(part + 1) * 5000, |_| "v".into()));
    (0..3).for_each(|n| drop(redis.call(&format!("SET report:{n} {}", "x".repeat(4 << 20)))));
    let (sampled, used) = (usage(&cluster), client.stat("used_bytes"));
    let figure = |name: &str| sampled[name].as_u64().unwrap();
    assert!(
        figure("sampled_keys") < 50_000 && figure("keys").abs_diff(150_000) < 7500,
        "{sampled}"
    );
    assert!(figure("bytes").abs_diff(used) < used / 20, "{sampled}");
    let first = &sampled["prefixes"][0];
    assert_eq!((first["prefix"].as_str(), first["keys"].as_u64()), (Some("report:"), Some(3)));
}

#[test]
fn usage_changes_no_order_of_use_counts_no_read_and_costs_an_absent_node_no_key() {
    let cluster = Cluster::of(vec![node("--capacity 100KiB")], "");
    let (mut client, value) = (cluster.client(), |_| "x".repeat(1000));
    (0..90).for_each(|n| client.fill(n..n + 1, value));
    assert_eq!((usage(&cluster)["keys"].as_u64(), client.stat("hits")), (Some(90), 0));
    client.fill(90..130, value);
    let is_kept = Vec::from_iter(client.values(0..90).iter().map(Option::is_some));
    assert!(!is_kept[0] && is_kept.is_sorted(), "{is_kept:?}");

    let cluster = Cluster::relayed(3, "");
    cluster.client().fill(0..300, number);
    cluster.cut(1);
    assert_has(subcommand(&cluster.router, "usage").1.log(), "node b has not answered");
    cluster.restore(1);
    assert_all_kept(&mut cluster.client(), 300);
}

/// Reads keys of which 3,000 fit into 1 MiB, and stores those that it misses. Returns the hit rate.
fn replay(cluster: &Cluster) -> f64 {
    let (mut redis, mut random, value) =
        (cluster.router.redis(), fastrand::Rng::with_seed(1), "x".repeat(300));
    let mut hits = 0;
    for _ in 0..1500 {
        let keys = [(); 40].map(|()| (50_000_f64.powf(random.f64()) as u32).to_string());
        let replies = redis.call(&keys.clone().map(|key| format!("GET {key}")).join("; "));
        let missed = keys.iter().zip(replies.split("; ")).filter(|(_, reply)| *reply == "$-1");
        let sets = Vec::from_iter(missed.map(|(key, _)| format!("SET {key} {value}")));
        hits += keys.len() - sets.len();
        redis.call(&[&sets[..], &["PING".into()]].concat().join("; "));
    }
    hits as f64 / 60_000.0
}

#[test]
fn the_estimates_of_any_router_match_clusters_of_the_other_sizes() {
    let of_size = |kib: u32| {
        Cluster::of(Vec::from([(); 2].map(|()| node(&format!("--capacity {kib}KiB")))), DOORS)
    };
    let mut cluster = of_size(512);
    let mut client = cluster.client();
    assert_eq!(
        (client.metric("hit_ratio_is_estimated"), client.metric("estimated_hit")),
        (0.0, 0.0)
    );
    assert_has(client.get("/admin/status").text(), "too little traffic");
    let own = replay(&cluster);
    cluster.restart_router();
    for (multiple, exact) in [
        (0.5, replay(&of_size(256))),
        (1.0, own),
        (2.0, replay(&of_size(1024))),
        (4.0, replay(&of_size(2048))),
    ] {
        let estimate =
            cluster.client().metric(&format!("estimated_hit_ratio{{capacity=\"{multiple}\"}}"));
        assert!((estimate - exact).abs() < 0.02, "{estimate} for {exact} at {multiple}");
    }
}

#[test]
fn the_progress_of_a_drain_is_the_share_of_its_entries_that_have_moved() {
    let cluster = Cluster::relayed(4, DOORS);
    let (mut client, mut redis) = (cluster.client(), cluster.router.redis());
    // The small group is read first.
    redis.call(&Vec::from_iter((0..400).map(|n| format!("SET k{n} v"))).join("; "));
    redis.call("SELECT 1");
    for part in 0..40 {
        let sets = (0..1000).map(|n| format!("SET k{part}-{n} {}", "x".repeat(100)));
        redis.call(&Vec::from_iter(sets).join("; "));
    }
    let to_move = client.get("/stats").json()["nodes"]["a"]["items"].as_f64().unwrap();
    cluster.relays[0].throttle(1_000_000);
    client.delete("/admin/nodes/a");
    let mut readings = Vec::new();
    eventually("the drain has ended", || {
        let listing = client.get("/admin/nodes").json();
        let moving = &listing["moving"];
        readings.extend(moving["done"].as_f64().zip(moving["entries"].as_f64()));
        listing["nodes"].as_array().unwrap().len() == 3
    });
    assert!(readings.iter().any(|(done, _)| (0.2..0.9).contains(done)), "{readings:?}");
    assert!(
        readings.iter().all(|(done, moved)| (done - moved / to_move).abs() < 0.05),
        "{readings:?}"
    );
}

#[test]
#[ignore = "builds the release from the repository's history"]
fn beside_a_released_node_usage_and_the_estimate_say_what_to_upgrade() {
    let cluster =
        Cluster::of(vec![node(""), Program::serve(&mut server(&VERSION_0_3.node(), ""))], "");
    cluster.client().get("/admin/usage").assert_refused(409, "node b is of version 0.3");
    assert_has(cluster.client().get("/admin/status").text(), "a node is of a version before 0.4");
}
